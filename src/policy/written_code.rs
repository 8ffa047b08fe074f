//! Withdraws the trust in code that comes from one of the directories in `written_dirs`.

use super::{
    command_fields::{CommandField, CommandRule},
    request::CommandRequest,
    rules::Rules,
};
use host::{paths, trust};
use rpc::proto::Exec;

impl CommandRequest<'_> {
    /// The exec as it has to be judged, if a rule lets this user write where its code comes from.
    pub fn if_written(&self, rules: &Rules) -> Option<Exec> {
        let why = |places: &[Vec<u8>]| {
            let places = Vec::from_iter(places.iter().map(|place| paths::from_bytes(place)));
            rules.writers.iter().find_map(|(index, dirs)| {
                let (dir, rule) = (trust::written_dir(&places, dirs)?, &rules.policy.rules[*index]);
                self.could_use(rule).then(|| {
                    format!(
                        "rule `{}` lets you write to {}, from which it takes code",
                        rule.name,
                        dir.display()
                    )
                })
            })
        };
        let (of_code, of_script) = (why(&self.exec.code_places), why(&self.exec.script_places));
        let mut exec = (of_code.is_some() || of_script.is_some()).then(|| self.exec.clone())?;
        if let Some(why) = of_code {
            exec.mark_unnamed(&why);
            (exec.interprets, exec.allowlisted, exec.path_is_trusted) = (false, false, false);
            exec.approval_facts.iter_mut().for_each(|facts| facts.obstacle.clone_from(&why));
        }
        exec.script_untrusted_because = of_script.unwrap_or(exec.script_untrusted_because);
        Some(exec)
    }

    /// Whether the rule is for this user on this host, from whatever address and at whatever time.
    pub(super) fn could_use(&self, rule: &CommandRule) -> bool {
        let rules_out = |field| match field {
            CommandField::User => true,
            CommandField::Group => self.groups.is_some(),
            CommandField::Host => self.host_and_time.host.is_some(),
            _ => false,
        };
        !rule.unmet(&self.facts()).any(|unmet| rules_out(unmet.field))
    }
}
