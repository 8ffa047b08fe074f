//! The warnings about deny rules that deny less or more than they seem to.

use super::rule_queries::{RuleFinding, finding, named_programs};
use base::text::sanitized;
use host::paths::{self, PathWalk, naming};
use policy::{Action, CommandField, CommandRule, Rules, Version};
use rpc::proto::inherited_delegation::Starts;
use std::{
    collections::BTreeSet,
    path::{Path, PathBuf},
};

const MAX_NAMES_SHOWN: usize = 30;

pub fn warnings(rule: &CommandRule, rules: &Rules) -> Vec<RuleFinding> {
    let mut found = Vec::new();
    let exists = |program: &Vec<u8>| program.contains(&b':') || paths::from_bytes(program).exists();
    let named: Vec<Vec<u8>> =
        rule.literals(CommandField::Command).filter(|program| program.starts_with(b"/")).collect();
    // A bare name stands for a path in each of the system's directories, of which one is enough.
    // That one may lead to a program of another name, as `vi` does.
    let is_installed = |program: &Vec<u8>| {
        let name = paths::basename(program);
        let is_named = |path: &PathBuf| {
            path.exists() && named.contains(&naming::identity_at(path, &PathWalk::new(path)))
        };
        named.iter().any(|other| exists(other) && paths::basename(other) == name)
            || naming::system_paths(name).iter().any(is_named)
    };
    let is_present = |program: &Vec<u8>| {
        exists(program) || (rules.version == Version::Two && is_installed(program))
    };
    for program in named_programs(rule).filter(|program| !is_present(program)) {
        let what = format!("denies {}, which does not exist", sanitized(program));
        found.push(finding(rule, what, "check the path with `command -v`"));
    }
    for program in &named {
        if let Some(others) = also_denied(rule, rules, paths::from_bytes(program)) {
            let what = format!("also denies {others}, since they are all {}", sanitized(program));
            let remedy = "permit those that people need in an earlier rule of version 2";
            found.push(finding(rule, what, remedy));
        }
    }
    let has_starts = || {
        let mut all = rules.policy.rules.iter().filter_map(|rule| rule.starts.as_ref());
        all.any(|starts| starts.what != Starts::Nothing)
    };
    // A rule for certain hours is meant to stop everything.
    let is_final = rule.condition(CommandField::Env).is_none()
        && !rule.denies_all_by_sudo()
        && !rule.depends_on(CommandField::is_time_or_reason);
    if rule.permits_any_command() && is_final && has_starts() {
        let what = "denies every command, and so also what `starts` permits";
        found.push(finding(rule, what, "leave that to `default_action`"));
    }
    found
}

/// Lists the other commands that are links to `file`, and that the rule denies along with it.
fn also_denied(rule: &CommandRule, rules: &Rules, file: &Path) -> Option<String> {
    let written = &rule.condition(CommandField::Command)?.written;
    let is_written = |path: &Path| {
        let mut names = written.split(['`', '/']);
        names.any(|name| name.as_bytes() == paths::basename(paths::to_bytes(path)))
    };
    // Whoever denies a program by its own name means its other names too, unless they are tools.
    let has_args = rule.condition(CommandField::Args).is_some();
    if is_written(file) && (has_args || !naming::is_multi_call(file)) {
        return None;
    }
    list_links(file, |link| {
        let identity = naming::identity_at(link, &PathWalk::new(link));
        let permits = |earlier: &CommandRule| {
            earlier.action == Action::Allow && earlier.names(CommandField::Command, &identity)
        };
        !is_written(link)
            && !rule.names(CommandField::Command, &identity)
            && !rules.policy.rules[..rule.position].iter().any(permits)
    })
}

/// Lists the other commands that a deny list of the wrapper denies along with the link at `path`.
pub fn also_denied_by_list(path: &Path, is_listed: impl Fn(&Path) -> bool) -> Option<String> {
    let walk = PathWalk::new(path);
    let (command, own) = (naming::command_at(path, &walk), naming::identity_at(path, &walk));
    let file = paths::from_bytes(&command);
    list_links(file, |link| {
        own != command && !is_listed(link) && naming::identity_at(link, &PathWalk::new(link)) != own
    })
}

/// The names of those links to `file` that `counts` accepts, or `None` if there are none.
fn list_links(file: &Path, counts: impl Fn(&Path) -> bool) -> Option<String> {
    let found = file.symlink_metadata().ok().filter(|found| found.is_file())?;
    let links = naming::other_names(file, (&found).into());
    let others = links
        .iter()
        .filter(|link| !naming::is_restricted_variant(paths::to_bytes(link)) && counts(link));
    let names =
        BTreeSet::from_iter(others.map(|link| sanitized(paths::basename(paths::to_bytes(link)))));
    let mut shown = Vec::from_iter(names.iter().take(MAX_NAMES_SHOWN).cloned());
    if names.len() > MAX_NAMES_SHOWN {
        shown.push(format!("and {} more", names.len() - MAX_NAMES_SHOWN));
    }
    (!shown.is_empty()).then(|| shown.join(", "))
}
