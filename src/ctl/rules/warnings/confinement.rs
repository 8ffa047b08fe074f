//! The warnings about a `confine` that allows more or less than it seems to.

use super::{
    rule_queries::{RuleFinding, Target, finding, has_open_command, is_in_a_role, named_programs},
    user_writable,
};
use crate::{findings::Level, rules::sensitive_paths};
use host::{
    confined_paths,
    paths::{PathWalk, is_root},
    programs,
};
use policy::{CommandRule, Rules};
use rpc::{
    confinement::{HOME, SocketFamily},
    proto::Confinement,
};
use std::{
    io::ErrorKind,
    path::{Path, PathBuf},
};

/// None of these lets a command reach a file or a process outside its confinement.
const SAFE_CAPABILITIES: [&str; 9] = [
    "net_raw",
    "net_bind_service",
    "net_broadcast",
    "net_admin",
    "syslog",
    "sys_time",
    "sys_nice",
    "ipc_lock",
    "wake_alarm",
];

/// `main_file` is the file that includes the others.
pub fn findings(
    rule: &CommandRule,
    confine: &Confinement,
    target: Target,
    rules: &Rules,
    main_file: &Path,
) -> Vec<(Level, RuleFinding)> {
    let mut found = Vec::new();
    // A role is written for many hosts, and names the directories and sockets that any of them may need.
    let is_role = is_in_a_role(rule, main_file);
    let mut add = |level, what: String, remedy| found.push((level, finding(rule, what, remedy)));
    if confine.sockets.iter().any(|family| family == SocketFamily::Unix.word()) {
        let (level, what) = match target {
            Target::Root => (
                Level::Warning,
                "has `unix` in `sockets`, so its command can ask root's services to act for it, \
                 and so amounts to root"
                    .into(),
            ),
            _ => (
                Level::Note,
                format!(
                    "has `unix` in `sockets`, so its command reaches every service that trusts {}",
                    target.name()
                ),
            ),
        };
        if level == Level::Warning || !is_role {
            add(level, what, "remove `unix`, unless the command needs a local service");
        }
    }
    for name in confine.capabilities.iter().filter(|name| !SAFE_CAPABILITIES.contains(&&***name)) {
        let what = format!("keeps the capability {name}, which can undo its confinement");
        add(Level::Warning, what, "remove it; `read` and `write` bring what their files need");
    }
    let writable = Vec::from_iter(
        rules.writable_by_rules.iter().filter(|dir| *dir != HOME).map(PathBuf::from),
    );
    let places = [("write", &confine.write), ("read", &confine.read), ("list", &confine.list)];
    for (key, dir) in places.iter().flat_map(|(key, all)| all.iter().map(move |dir| (*key, dir))) {
        if target == Target::Root && key == "write" {
            let (level, what) = writing_as_root(rule, dir);
            add(
                level,
                what,
                "give the directory to an account of its own, and put that in `run_as`",
            );
        }
        if dir == HOME {
            continue;
        }
        let path = Path::new(dir);
        if target == Target::Root && sensitive_paths::holds_secrets(path) && key == "read" {
            let what = format!("can read {dir}, which holds root's secrets");
            add(Level::Warning, what, "name the directories below it that people need");
        }
        let walk = PathWalk::new(path);
        let is_missing =
            walk.stopped_by.as_ref().is_some_and(|why| why.kind() == ErrorKind::NotFound);
        if let Err(why) = walk.check_links(is_root) {
            let what = format!("allows nothing in {dir}: it leads through a link, and {why}");
            add(Level::Warning, what, "name the directory by its real path");
        } else if is_missing {
            if !is_role {
                let what = format!("allows nothing in {dir}, which does not exist");
                add(Level::Note, what, "check the spelling, or create the directory");
            }
        } else if let Err(why) = confined_paths::resolve(path, None, &writable) {
            let what = format!("allows nothing in {dir}: {}", why.message);
            add(Level::Warning, what, "name the directory by its real path");
        } else if let Some(above) = user_writable::dir_above(rule, path) {
            let above = above.display();
            let what = format!("allows nothing in {dir} to a user who can write to {above}");
            add(Level::Warning, what, "name that directory instead, or give it to root");
        }
    }
    found
}

/// What follows from a `write` as root. No list could say which directories root trusts.
fn writing_as_root(rule: &CommandRule, dir: &str) -> (Level, String) {
    let only_captures =
        |program: Vec<u8>| ["tcpdump", "rm"].iter().any(|name| programs::is_named(&program, name));
    let level = if !has_open_command(rule) && named_programs(rule).all(only_captures) {
        Level::Note
    } else {
        Level::Warning
    };
    let what = format!(
        "lets its users put files and links that root owns into {dir}. Whatever runs, loads or opens \
         a file there as root, such as a service, a cron job, logrotate or an administrator, would trust \
         them, and the rule then amounts to root"
    );
    (level, what)
}
