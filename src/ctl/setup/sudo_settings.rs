//! Checks for sudo settings that bypass the gate, or that do not work in a supervised login.
//!
//! A process can have only one tracer, which is the supervisor. sudo's `intercept` and
//! `log_subcmds` also trace, unless they are configured to preload a library instead.

use crate::{ctl::findings::Findings, host::writable_dirs::SUDO_IO_LOGS};
use std::process::{Command, Stdio};

fn listing(user: &str) -> String {
    let mut sudo = Command::new("/usr/bin/sudo");
    sudo.args(["-n", "-l", "-U", user]).env_clear().stdin(Stdio::null());
    sudo.output().map(|output| String::from_utf8_lossy(&output.stdout).into()).unwrap_or_default()
}

/// The directory under which sudo logs a user's input or output, if it does so on this host.
pub fn io_log_dir(user: &str) -> Option<String> {
    let listing = listing(user);
    let mut words = listing.split([',', ' ', '\t', '\n']);
    let logs =
        |word: &str| ["log_output", "log_input", "LOG_OUTPUT:", "LOG_INPUT:"].contains(&word);
    if !words.clone().any(logs) || listing.contains("log_servers=") {
        return None;
    }
    let dir =
        words.rfind(|word| word.starts_with("iolog_dir=")).and_then(|word| word.split_once('='));
    let dir = dir.map_or(SUDO_IO_LOGS, |(_, dir)| dir.trim_matches('"'));
    // sudo creates the directories from the first one that has an escape such as `%{user}`.
    Some(Vec::from_iter(dir.split('/').take_while(|part| !part.contains('%'))).join("/"))
}

pub fn inspect(findings: &mut Findings, users: &[String]) {
    super::sudo_rs::inspect(findings);
    let listings: Vec<(&str, String)> = users.iter().map(|user| (&**user, listing(user))).collect();
    let users_for = |predicate: fn(&str) -> bool| -> Vec<&str> {
        listings.iter().filter(|(_, listing)| predicate(listing)).map(|(user, _)| *user).collect()
    };
    let unguarded = users_for(|listing| listing.contains("!pam_acct_mgmt"));
    if !unguarded.is_empty() {
        findings.fail(
            format_args!(
                "sudo: with `!pam_acct_mgmt`, sudoedit gets past the gate, and with `!pam_session` too, every command does; it is set for {}",
                unguarded.join(", ")
            ),
            "remove that setting from sudoers",
        );
    }
    let affected = users_for(would_trace);
    if !affected.is_empty() {
        findings.warn(
            format_args!(
                "sudo: `intercept` and `log_subcmds` cannot trace in a supervised login, so sudo runs nothing for {}",
                affected.join(", ")
            ),
            "add `Defaults intercept_type=dso` to sudoers, or remove both and let the rules do their job",
        );
    }
}

/// Warns, for `disable`, if only the rules kept this user from running anything with sudo.
pub fn inspect_for_former_user(findings: &mut Findings, user: &str) {
    let permits_all = |line: &str| {
        let commands = line.trim().strip_prefix('(').and_then(|rest| rest.split_once(')'));
        commands.is_some_and(|(_, list)| list.split([' ', ',']).any(|word| word == "ALL"))
    };
    if user != "root" && listing(user).lines().any(permits_all) {
        findings.warn(
            format_args!("sudoers lets {user} run any command, and the rules no longer limit that"),
            "narrow their entry in sudoers, unless they are to have that access",
        );
    }
}

/// Whether sudo would trace commands. `listing` is the output of `sudo -l`: the user's defaults in
/// order, the defaults for single commands and target users, and the commands with their tags.
fn would_trace(listing: &str) -> bool {
    let (mut intercepts, mut logs, mut preloads, mut for_some) = (false, false, false, false);
    let (general, specific) = listing.split_once("\n\n").unwrap_or((listing, ""));
    let words = |text| str::split(text, [',', ' ', '\t', '\n']);
    for word in words(general) {
        match word {
            "intercept" | "!intercept" => intercepts = word == "intercept",
            "log_subcmds" | "!log_subcmds" => logs = word == "log_subcmds",
            "intercept_type=dso" => preloads = true,
            "intercept_type=trace" => preloads = false,
            // Without any defaults, the commands come first.
            "INTERCEPT:" => for_some = true,
            _ => {}
        }
    }
    for_some |=
        words(specific).any(|word| ["intercept", "log_subcmds", "INTERCEPT:"].contains(&word));
    (intercepts || logs || for_some) && !preloads
}
