//! `action: approve`. Such a rule is loaded as an allow rule with `approvers`, and denies its
//! command unless the daemon says that it has been approved.
//!
//! An allow rule matches narrowly, so by itself it would let a user pass on to a later, wider rule,
//! for example by setting a variable. Each approve rule therefore also has a guard: a deny rule
//! with the same conditions, which applies if the command would otherwise need no approval.

use super::{
    command_fields::{CommandField, CommandRule},
    named_lists::NamedLists,
    pattern::refuse_typography,
    rule::{Action, Rule},
    yaml::Node,
};
use base::error::Result;
use std::collections::HashMap;

pub const ACTION: &str = "approve";
const MAX_APPROVERS: usize = 32;

pub(super) fn is_action(word: &str) -> bool {
    word.trim().eq_ignore_ascii_case(ACTION)
}

/// The groups of an approve rule. Any other rule has none. `lists` is `None` in version 1.
pub(super) fn parse_approvers(
    rule: &Node,
    action: &Node,
    lists: Option<&NamedLists>,
) -> Result<Vec<String>> {
    let (node, lists) = match (is_action(action.text()?), rule.get("approvers"), lists) {
        (false, None, _) => return Ok(Vec::new()),
        (false, Some(node), _) => return Err(node.error("`approvers` needs `action: approve`")),
        (true, _, None) => {
            return Err(action.error("`approve` needs `version: 2`; see `sessionctl migrate`"));
        }
        (true, None, _) => {
            return Err(action.error("`approve` needs `approvers`, the groups that may approve"));
        }
        (true, Some(node), Some(lists)) => (node, lists),
    };
    let groups = lists.expand(node)?;
    if !(1..=MAX_APPROVERS).contains(&groups.len()) {
        return Err(node.error(format!("`approvers` takes from 1 to {MAX_APPROVERS} groups")));
    }
    let name = |text: &str| {
        refuse_typography(text)?;
        if text.is_empty()
            || text.starts_with(['%', '~', '!'])
            || text.contains(['*', '?', '[', ','])
        {
            bail!("`{text}` is not the plain name of one group");
        }
        Ok(text.to_owned())
    };
    groups.iter().map(|group| group.read(name)).collect()
}

/// What an approved command starts is recognized by the rule's name, so that must be unique.
pub(super) fn check_names(rules: &[CommandRule]) -> Result<()> {
    let mut first_of_name = HashMap::new();
    for rule in rules.iter().filter(|rule| rule.starts.is_some() || rule.needs_approval()) {
        if let Some(other) = first_of_name.insert(&rule.name, rule)
            && (other.needs_approval() || rule.needs_approval())
        {
            return Err(rule.locate(error!(
                "two rules are named `{}`; an approve rule needs a name of its own",
                rule.name
            )));
        }
    }
    Ok(())
}

/// The guard of an approve rule. It leaves out the implied conditions, and those on what a user can
/// change without changing the command.
pub(super) fn guard(rule: &CommandRule) -> Option<CommandRule> {
    let mut guard = rule.needs_approval().then(|| rule.clone())?;
    guard
        .conditions
        .retain(|one| one.field != CommandField::AsOther && !one.is_beside_the_command());
    Some(Rule { action: Action::Deny, starts: None, confine: None, ..guard })
}

#[cfg(test)]
mod tests {
    use crate::request::{CommandRequest, parse};
    use rpc::proto::{Alias, Exec, Login, Variable};
    use testing::words;

    #[test]
    fn no_later_rule_permits_another_form_of_the_command() {
        let rules = parse(
            "version: 2\ndefault_action: allow\nrules:
- {name: ask, match: {command: /opt/rm, args: /srv/x, reason: '*'}, action: Approve, approvers: [a, b]}",
        )
        .unwrap();
        let plain = Exec {
            command: "/opt/rm".into(),
            args: words("/srv/x"),
            cwd: "/srv".into(),
            reason: "why".into(),
            ..Exec::default()
        };
        let variable = Variable { name: "A".into(), by_user: true, ..Variable::default() };
        let aliases = vec![Alias::new(&plain.command, &plain.args)];
        for (exec, expected) in [
            (plain.clone(), [false, true]),
            (Exec { args: words("/srv/y"), ..plain.clone() }, [true, true]),
            (Exec { args: words("./x"), ..plain.clone() }, [false, false]),
            (Exec { reason: String::new(), ..plain.clone() }, [false, false]),
            (Exec { env: vec![variable], ..plain.clone() }, [false, false]),
            (Exec { as_other: true, ..plain.clone() }, [false, false]),
            (Exec { command: "/opt/script".into(), aliases, ..plain.clone() }, [false, false]),
        ] {
            let verdicts = [false, true].map(|is| {
                CommandRequest::of(&Login::default(), &exec)
                    .judge(&rules, &Default::default(), is)
                    .verdict
            });
            assert_eq!(verdicts.each_ref().map(|one| one.allows()), expected, "{exec:?}");
        }
    }

    #[test]
    fn what_would_be_misread_is_refused() {
        for (rules, cause) in [
            ("{action: approve}", "needs `approvers`"),
            ("{action: allow, approvers: a}", "needs `action: approve`"),
            ("{action: approve, approvers: []}", "from 1 to 32 groups"),
            ("{action: approve, approvers: '%a'}", "plain name"),
            ("{action: approve, approvers: '*'}", "plain name"),
            ("{action: approve, approvers: a, match: {command: ''}}", "not a login"),
            (
                "{name: n, action: allow, starts: anything}, {name: n, action: approve, approvers: a}",
                "a name of its own",
            ),
        ] {
            let error = parse(&format!("version: 2\nrules: [{rules}]")).unwrap_err();
            assert!(error.line == Some(2) && error.message.contains(cause), "{rules}: {error}");
        }
        let error = parse("rules: [{action: approve, approvers: a}]").unwrap_err();
        assert!(error.message.contains("needs `version: 2`"));
        assert!(parse("version: 2\ndefault_action: approve").is_err());
    }
}
