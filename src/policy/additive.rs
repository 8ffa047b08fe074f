//! Rules of files with `additive: true`, which add to each other where the first match would hide the
//! others. A user with two roles then gets what both give, in whatever order they are included.

use super::{
    command_fields::CommandRule,
    request::{CommandRequest, unless_guarded},
    rules::Rules,
};
use rpc::proto::Confinement;

impl CommandRequest<'_> {
    /// The confinement of a command that `rule` permits.
    pub fn confinement_by(&self, rule: &CommandRule, rules: &Rules) -> Option<Confinement> {
        let mut all = rule.confine.clone()?;
        all.writable_by_rules.clone_from(&rules.writable_by_rules);
        if !rule.is_additive {
            return Some(all);
        }
        let descriptions = self.descriptions();
        // Any other rule that matches would have kept those behind it from deciding.
        let next = |after: &&CommandRule| {
            let next = rules.policy.next_match(after, &descriptions);
            unless_guarded(next, rules, &descriptions).filter(|next| next.is_additive)
        };
        for later in std::iter::successors(next(&rule), next) {
            let Confinement { read, list, write, capabilities, sockets, .. } =
                later.confine.as_ref()?;
            let lists = [
                &mut all.read,
                &mut all.list,
                &mut all.write,
                &mut all.capabilities,
                &mut all.sockets,
            ];
            for (list, more) in lists.into_iter().zip([read, list, write, capabilities, sockets]) {
                list.extend_from_slice(more);
                list.sort();
                list.dedup();
            }
        }
        Some(all)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::RuleSources;
    use command::delegation::Delegation;
    use rpc::proto::{Exec, InheritedDelegation, Login, inherited_delegation::Starts};

    /// What `/opt/tool` may read, if each of these rules is in a file of its own.
    fn readable(files: &[&str], delegated_by: Option<&str>) -> Option<String> {
        let dir = tempfile::tempdir().unwrap();
        let file = |(number, text): (usize, &&str)| {
            let (is_additive, rule) = (text.starts_with('+'), text.trim_start_matches('+'));
            let text = format!("version: 2\nadditive: {is_additive}\nrules: [{{{rule}}}]");
            std::fs::write(dir.path().join(format!("{number}.yaml")), text).unwrap();
        };
        files.iter().enumerate().for_each(file);
        let main = dir.path().join("main");
        std::fs::write(&main, "version: 2\ninclude: '*.yaml'").unwrap();
        let rules = Rules::load(&main, &mut RuleSources::on_disk()).unwrap();
        let exec = &Exec { command: "/opt/tool".into(), run_as: Some(0), ..Exec::default() };
        let login = &Login::default();
        let request = CommandRequest { groups: Some(&[]), ..CommandRequest::of(login, exec) };
        let parent = delegated_by.map_or(Delegation::None, |rule| {
            let (starts, rule) = (Starts::Anything.into(), rule.into());
            (&InheritedDelegation { starts, rule, ..Default::default() }).into()
        });
        let verdict = request.judge(&rules, &parent, false).verdict;
        assert!(verdict.allows());
        verdict.confinement.map(|confinement| confinement.read.concat())
    }

    #[test]
    fn only_additive_rules_add_and_only_up_to_any_other_rule_that_matches() {
        let (a, b) = ("+action: allow, confine: {read: /a}", "+action: allow, confine: {read: /b}");
        let approve = "+match: {env: {A: x}}, action: approve, approvers: [g]";
        for (files, expected) in [
            (&[a, b][..], Some("/a/b")),
            (&[b, a, b], Some("/a/b")),
            (&[a, "match: {user: other}, action: deny", b], Some("/a/b")),
            (&[a, "+action: allow"], None),
            (&[&a[1..], b], Some("/a")),
            (&[a, &b[1..]], Some("/a")),
            (&[a, "action: allow", b], Some("/a")),
            (&[a, "+action: deny", b], Some("/a")),
            (&[a, approve, b], Some("/a")),
        ] {
            assert_eq!(readable(files, None).as_deref(), expected, "{files:?}");
        }
        assert_eq!(readable(&[a], Some("parent")), None);
        assert_eq!(readable(&[&a[1..]], Some("parent")).as_deref(), Some("/a"));
    }
}
