//! The warnings about a program that a rule names for another user, but that is not trusted.

use super::rule_queries::{RuleFinding, finding};
use base::text::sanitized;
use host::{
    accounts, paths,
    trust::{self, Basis},
};
use policy::{Action, CommandField, CommandRule, Rules};

pub fn warnings(rule: &CommandRule, rules: &Rules) -> Vec<RuleFinding> {
    let Some(target) = only_target(rule).filter(|_| rule.action == Action::Allow) else {
        return Vec::new();
    };
    let named = rule.literals(CommandField::Command).filter(|program| program.starts_with(b"/"));
    let warning = |program: Vec<u8>| {
        let (path, name) = (paths::from_bytes(&program), sanitized(&program));
        let what = match trust::check(path, &Basis::Named { target, home: None }) {
            Err(why) => path.exists().then(|| format!("does not permit {name}, since {why}"))?,
            Ok(places) => rules.writers.iter().find_map(|(index, dirs)| {
                let (dir, writer) = (
                    trust::written_dir(&places, dirs)?.display(),
                    &rules.policy.rules[*index].name,
                );
                Some(format!(
                    "does not permit {name} to the users whom rule `{writer}` lets write to {dir}"
                ))
            })?,
        };
        Some(finding(
            rule,
            what,
            "put the program where only root and its `run_as` user can change it",
        ))
    };
    named.filter_map(warning).collect()
}

/// The uid as which the rule's commands run. Of several users, only root can be relied on to be one.
fn only_target(rule: &CommandRule) -> Option<u32> {
    let name = match rule.condition(CommandField::RunAs)?.matchers[..] {
        [_] => rule.literals(CommandField::RunAs).next().map(sanitized),
        _ => None,
    };
    let uid = |name: String| {
        name.parse().ok().or(accounts::existing(&name).ok().map(|user| user.uid.as_raw()))
    };
    Some(name.and_then(uid).unwrap_or(0))
}
