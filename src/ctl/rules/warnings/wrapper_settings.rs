//! The warnings about settings of the wrapper under which `confine` or `approve` does not work.

use super::{
    rule_queries::{RuleFinding, Target, finding},
    user_writable::{applies_to_group, applies_to_user},
};
use base::text::sanitized;
use config::{
    matches::{UserAndGroups, UserSettings},
    wrapper::{FailPolicy, WrapperConfig},
};
use host::{
    accounts,
    paths::{PathWalk, naming},
    programs::{self, Fact},
    writable_dirs,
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
    found.extend(confining.iter().flat_map(|rule| wasted_approvals(rule, config)));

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

/// The settings under which an approved command starts, uses up its approval, and then fails.
fn wasted_approvals(rule: &CommandRule, config: &WrapperConfig) -> Vec<RuleFinding> {
    if !rule.needs_approval() {
        return Vec::new();
    }
    let is_read_only = |settings: &UserSettings| {
        settings.writable_dirs.as_ref().is_some_and(|dirs| writable_dirs::restricts(dirs))
    };
    let blocks = || config.matches.iter().map(|block| block.get_ref());
    let named_users = blocks().flat_map(|block| &block.user).flat_map(|names| names.0.clone());
    let users = named_users.chain(rule.literals(CommandField::User).map(sanitized));
    let of_users = users.filter(|name| applies_to_user(rule, name)).map(|name| {
        let groups = &accounts::groups_of(&name).unwrap_or_default();
        (config.settings_for(UserAndGroups { name: &name, account: &name, groups }), name)
    });
    let groups = config.matched_groups().filter(|name| applies_to_group(rule, name)).cloned();
    let of_groups = groups.chain(rule.literals(CommandField::Group).map(sanitized)).map(|group| {
        let member = UserAndGroups { name: "", account: "", groups: std::slice::from_ref(&group) };
        (config.settings_for(member), format!("the group {group}"))
    });
    let of_others = [CommandField::User, CommandField::Group]
        .into_iter()
        .all(|field| rule.literals(field).next().is_none())
        .then(|| config.settings_for(UserAndGroups { name: "", account: "", groups: &[] }));
    let all = Vec::from_iter(
        of_users.chain(of_groups).chain(of_others.map(|one| (one, "everybody".into()))),
    );
    let read_only = all.iter().find(|(settings, _)| is_read_only(settings)).map(|(_, who)| {
        let what = format!(
            "has `action: approve`, but `writable_dirs` applies to {who}, so an approved command that writes \
             elsewhere fails with \"Read-only file system\", and sudo's `ss -p` and `lsof` show no process"
        );
        finding(rule, what, "give a robot an account of its own with `network = false` instead")
    });
    let is_own = Target::of(rule, false) == Target::LoginUser;
    let offline = all.iter().find(|(one, _)| is_own && one.network == Some(false)).map(|(_, who)| {
        let what = format!(
            "has `action: approve`, but `network = false` applies to {who}, so an approved command has no network"
        );
        finding(rule, what, "give the rule a `run_as`, if the command needs the network")
    });
    read_only.into_iter().chain(offline).collect()
}
