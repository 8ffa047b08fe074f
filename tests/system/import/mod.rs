//! `sessionctl import`, against the real sudo.
//!
//! Each command is run twice by the same account. First it runs outside any login, where the sudoers
//! file decides. Then it runs in a supervised login under a sudoers that permits everything, so that
//! the imported rules decide by themselves.

mod generated;
mod sample;

use crate::host::{Host, RULES, quote};

/// Imports `text` as /etc/sudoers, installs the rules, and returns the remarks.
fn install(host: &Host, text: &str) -> String {
    // Debian's sudo takes the host's name from the resolver, which would otherwise say localhost.
    host.write("/etc/hosts", "127.0.0.1 localhost\n127.0.1.1 sandbox\n");
    set_sudoers(host, text);
    let import = host.root(&format!("sessionctl import /etc/sudoers >{RULES}"));
    assert_eq!((import.code, host.root("sessionctl check").code), (0, 0), "{text}{import:#?}");
    host.restart_daemon();
    import.err
}

fn set_sudoers(host: &Host, text: &str) {
    host.write("/etc/sudoers", text);
    let check = host.root("chmod 440 /etc/sudoers; visudo -c");
    assert_eq!(check.code, 0, "{text}{check:#?}");
}

/// A sudoers with only the variables and the search path of `text`, which permits everything.
fn permissive(text: &str) -> String {
    let kept = text.lines().filter(|line| line.starts_with("Defaults") && !line.contains("noexec"));
    Vec::from_iter(kept).join("\n") + "\nALL ALL=(ALL:ALL) NOPASSWD: ALL\n"
}

/// Adds users whose shell is the wrapper. Each is a name and its groups, separated by commas.
fn add_users(host: &Host, users: &[(&str, &str)]) {
    for (user, groups) in users {
        host.root(&format!(
            "set -e; for group in {}; do groupadd -f $group; done
            useradd -m -p '*' -s /usr/local/bin/session-wrapper -G '{groups}' {user}",
            groups.replace(',', " ")
        ))
        .ok();
    }
}

/// The exit status and the standard output of each line.
fn outcomes(host: &Host, user: &str, lines: &[&str], is_supervised: bool) -> Vec<(String, String)> {
    let script = String::from_iter(
        lines.iter().map(|line| format!("({line}) 2>/dev/null; echo \"<$?>\"\n")),
    );
    let script = format!("cd /; exec </dev/null; eval {}", quote(&script));
    let ran = if is_supervised { host.ssh(user, &script) } else { host.by_hand(user, &script) };
    let parts = ran.out.split_terminator(">\n").map(|part| part.rsplit_once('<').unwrap());
    let found = Vec::from_iter(parts.map(|(out, status)| (status.to_owned(), out.to_owned())));
    assert_eq!(found.len(), lines.len(), "{ran:#?}");
    found
}

/// The rules that a file imports to, without their comments and tests.
fn bare_rules(host: &Host, file: &str) -> String {
    let text = host.root(&format!("sessionctl import {file}")).ok().to_owned();
    let lines = text.lines().take_while(|line| *line != "tests:");
    Vec::from_iter(lines.filter(|line| !line.is_empty() && !line.trim_start().starts_with('#')))
        .join("\n")
}

#[track_caller]
fn assert_json_gives_the_same_rules(host: &Host) {
    let json = "- < <(cvtsudoers -f json /etc/sudoers)";
    let (from_text, from_json) = (bare_rules(host, "/etc/sudoers"), bare_rules(host, json));
    assert!(from_text == from_json, "{}\n{from_text}\n{from_json}", host.read("/etc/sudoers"));
}
