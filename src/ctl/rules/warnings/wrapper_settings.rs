//! The warnings about settings of the wrapper under which `confine` or `approve` does not work.

use super::{
    rule_queries::{RuleFinding, Target, finding},
    user_writable::{applies_to_group, applies_to_user},
};
use config::wrapper::{FailPolicy, WrapperConfig};
use host::{
    paths::{PathWalk, naming},
    programs::{self, Fact},
};
use policy::{CommandField, CommandRule, Rules};
use std::path::{Path, PathBuf};

/// `allowlist` has the entries of the allowlist's file.
pub fn warnings(rules: &Rules, config: &WrapperConfig, allowlist: &[PathBuf]) -> Vec<RuleFinding> {
    let confining = Vec::from_iter(
        rules.policy.rules.iter().filter(|rule| rule.confine.is_some() || rule.needs_approval()),
    );
    let mut found = Vec::new();
    let mut denied = |setting: String, applies: &dyn Fn(&CommandRule) -> bool, remedy| {
        if let Some(rule) = confining.iter().find(|rule| applies(rule)) {
            let (key, effect) = match rule.confine {
                Some(_) => ("confine", "every confined command is denied"),
                None => ("action: approve", "no command can be approved"),
            };
            let what = format!(
                "has `{key}`, but the wrapper's configuration has {setting}, under which {effect}"
            );
            found.push(finding(rule, what, remedy));
        }
    };
    if config.verify == Some(false) {
        denied("`verify = false`".into(), &|_| true, "remove that setting");
    }
    let remedy = "use the profile `lockdown` or `prompt`";
    if let Some(profile) = config.profile.mode().filter(|profile| profile.denies_confined()) {
        denied(format!("the profile `{profile}`"), &|_| true, remedy);
    }
    for (kind, profiles, applies) in [
        ("user", &config.profile.users, applies_to_user as fn(&CommandRule, &str) -> bool),
        ("group", &config.profile.groups, applies_to_group),
    ] {
        for (name, profile) in profiles.iter().filter(|(_, one)| one.get_ref().denies_confined()) {
            let setting = format!("the profile `{}` for the {kind} {name}", profile.get_ref());
            denied(setting, &|rule| applies(rule, name), remedy);
        }
    }
    if config.fail_policy == Some(FailPolicy::Open)
        && let Some(rule) = confining.iter().find(|rule| rule.needs_approval())
    {
        let what = "has `action: approve`, but under `fail_policy = \"open\"` its command runs \
                    without approval while the daemon is down";
        found.push(finding(rule, what, "remove that setting from the wrapper's configuration"));
    }

    let builtin = programs::names_with(Fact::Allowlisted)
        .filter(|_| config.builtin_allowlist != Some(false))
        .flat_map(|name| ["/usr/bin", "/bin"].map(|dir| Path::new(dir).join(name)));
    let allowlisted = Vec::from_iter(builtin.chain(allowlist.iter().cloned()));
    for rule in confining.iter().filter(|rule| Target::of(rule, false) == Target::LoginUser) {
        let is_named = |path: &&PathBuf| {
            rule.condition(CommandField::Command).is_none()
                || rule
                    .names(CommandField::Command, &naming::identity_at(path, &PathWalk::new(path)))
        };
        if let Some(path) = allowlisted.iter().find(is_named) {
            let what = format!(
                "does not {} {}, which is on the allowlist and so never reaches the rules",
                if rule.confine.is_some() { "confine" } else { "ask for approval of" },
                path.display()
            );
            found.push(finding(
                rule,
                what,
                "take the program out of the rule, or off the allowlist",
            ));
        }
    }
    found
}
