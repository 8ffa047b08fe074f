//! What `sessionctl check` says about rule files that were written for an earlier release.

use super::warnings::{RuleFinding, about, accepts, named_programs, permits_program};
use crate::{
    base::text::sanitized,
    ctl::files::Files,
    host::paths::{self, FileId, PathWalk, naming},
    policy::{Action, CommandField, CommandRule, Rules, Version},
    programs,
};

/// Dangerous commands that the network-operator role of release 0.2 permits. Each has the program,
/// its arguments and their effect.
const DANGEROUS_COMMANDS: [(&str, &str, &str); 2] = [
    ("ip", "l s dev lo xdpgeneric obj x.o sec xdp", "loads the user's BPF program"),
    (
        "tcpdump",
        "-i dbus://nonce-tcp:host=127.0.0.1,port=4000,noncefile=/etc/shadow",
        "sends the start of any file to the user",
    ),
];

/// Finds the rules that permit those commands, in a copy of that role or a file derived from it.
pub fn network_role_holes_of_0_2(rules: &Rules) -> Vec<RuleFinding> {
    let applies_to_root = |rule: &&CommandRule| {
        rule.action == Action::Allow && rule.names(CommandField::RunAs, b"root")
    };
    // A rule for any arguments has a warning of its own.
    let has_args = |rule: &&CommandRule| rule.condition(CommandField::Args).is_some();
    let mut found = Vec::new();
    for rule in rules.policy.rules.iter().filter(applies_to_root).filter(has_args) {
        for (name, line, effect) in DANGEROUS_COMMANDS {
            if named_programs(rule)
                .any(|one| programs::is_named(&one, name) && accepts(rule, &one, line))
            {
                let what = format!(
                    "permits `sudo {name} {line}`, which {effect}, and so amounts to root; \
                     the role network-operator.yaml of release 0.2 has this fault"
                );
                let remedy =
                    "take this rule from share/doc/session-wrapper/examples/network-operator.yaml";
                found.push(RuleFinding { what: about(rule, what), remedy });
            }
        }
    }
    found
}

/// Finds the rules for which an earlier release gave different verdicts.
pub fn corrections(rules: &Rules, files: &Files) -> Vec<RuleFinding> {
    let may_be_older = rules.version == Version::One || files.may_be_from_release_0_2();
    let since_0_2 = since_release_0_2(rules).filter(|_| may_be_older);
    since_release_0_1(rules).into_iter().chain(since_0_2).collect()
}

fn leads_to_another_user(rule: &&CommandRule) -> bool {
    ["/usr/bin/sudo", "/usr/bin/su"].iter().any(|way| permits_program(rule, way))
}

fn since_release_0_2(rules: &Rules) -> Option<RuleFinding> {
    let all = &rules.policy.rules;
    let is_affected = |rule: &&CommandRule| match rules.version {
        Version::One => rule.condition(CommandField::Env).is_some(),
        Version::Two => {
            rule.action == Action::Allow && rule.condition(CommandField::RunAs).is_some()
        }
    };
    let can_change_user = rules.version == Version::Two
        || rules.policy.default_action == Action::Allow
        || all.iter().any(|rule| leads_to_another_user(&rule));
    let what = match rules.version {
        Version::One => {
            "can hold as another user. Unlike in release 0.2, this rule and the others then have to name \
            every variable that the user sets, except those that a stock sudo keeps"
        }
        Version::Two => {
            "has `run_as`. Unlike in release 0.2, such rules also have to name HOME, SUDO_USER and the like \
            if the user sets them, and do not permit a sudo line that sudo and sudo-rs read differently. \
            They now permit doas and pkexec as they permit sudo"
        }
    };
    Some(RuleFinding {
        what: about(all.iter().find(is_affected).filter(|_| can_change_user)?, what),
        remedy: "add the variables that people set to `env`, as the manual's upgrade steps show",
    })
}

fn since_release_0_1(rules: &Rules) -> Vec<RuleFinding> {
    let mut found = Vec::new();
    if rules.version != Version::One {
        return found;
    }
    let policy = &rules.policy;
    let restricts = policy.default_action == Action::Deny
        || policy.rules.iter().any(|rule| {
            rule.action == Action::Deny
                && rule.patterns(CommandField::Command).all(|pattern| {
                    pattern.matches(b"/usr/bin/bash")
                        || pattern.matches(b"/usr/bin/dash")
                        || pattern.matches(b"/usr/bin/env")
                })
        });
    let way = policy.rules.iter().find(leads_to_another_user);
    if let Some(rule) = way.filter(|_| restricts) {
        let what = "leads to another user. Unlike in release 0.1, a shell, `env` or other program of the built-in allowlist \
            that is started that way needs a rule; so do sudoedit, variables such as LD_PRELOAD, and a script \
            that the user could swap";
        found.push(RuleFinding {
            what: about(rule, what),
            remedy: "add rules for those that you want, as the manual's upgrade steps show",
        });
    }
    for rule in &policy.rules {
        for program in named_programs(rule) {
            let walk = PathWalk::new(paths::from_bytes(&program));
            let Some(file) = walk.metadata().map(FileId::from) else { continue };
            let is_own_file = paths::to_bytes(&walk.resolved) == program;
            if !naming::is_multi_call_since_0_2(&walk.resolved)
                && (is_own_file || !naming::is_restricted_variant(&program))
            {
                continue;
            }
            // A deny rule for the file itself still applies to each of its names.
            if rule.action == Action::Deny && is_own_file {
                continue;
            }
            let others = naming::other_names(&walk.resolved, file)
                .into_iter()
                .chain([walk.resolved.clone()]);
            let is_left_out = |other: &std::path::PathBuf| {
                !rule.names(CommandField::Command, paths::to_bytes(other))
            };
            let names: Vec<String> = others
                .filter(is_left_out)
                .map(|other| sanitized(paths::basename(paths::to_bytes(&other))))
                .collect();
            if !names.is_empty() {
                let what = format!(
                    "names {}. Unlike in release 0.1, that no longer stands for {}",
                    sanitized(&program),
                    names.join(", ")
                );
                found.push(RuleFinding {
                    what: about(rule, what),
                    remedy: "add those that you mean to its `command`",
                });
            }
        }
    }
    found
}
