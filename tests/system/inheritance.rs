//! What a command passes on to the programs that it starts.

use crate::{
    host::{AUTHD_CONFIG, Host},
    tacacs::set_mode,
    terminal::Terminal,
};
use serde_json::json;

/// Creates a host configured as in docs/sonic.md. `pages` opens a pager, as `journalctl` does.
fn with_a_server_and(rules: &str) -> (Host, impl Sized) {
    let host = Host::running();
    let server = host.tacacs_server(4949);
    host.write_program("/usr/local/bin/pages", "#!/bin/sh\nless /etc/passwd\n");
    let table = host.tacacs_table("127.0.0.1:4949");
    host.write(
        AUTHD_CONFIG,
        format!("methods = ['tacacs', 'local']\ntacacs.ask_about = 'typed'\n{table}"),
    );
    host.set_rules(rules);
    (host, server)
}

#[test]
fn the_local_rules_ignore_a_grant_from_a_server() {
    for rules in ["version: 2\nrules: []", "rules: []"] {
        let (host, _server) = host!(with_a_server_and(rules));
        let terminal = Terminal::login(&host, "one", "netop");
        terminal.enter("sudo pages");
        terminal.expect("root:x:0:");
        set_mode(&host, 4949, "error");
        terminal.enter("!: >/tmp/ran");
        host.record(json!({"command": "/usr/bin/dash", "run_as": "root", "source": "local", "outcome": "prevented"}));
        assert!(!host.exists("/tmp/ran"));
    }
}

#[test]
fn starts_nothing_still_holds_when_the_server_is_back() {
    let rules = "version: 2\nrules: [{name: barred, match: {command: waits}, action: allow, starts: nothing}]";
    let (host, _server) = host!(with_a_server_and(rules));
    host.write_program(
        "/usr/local/bin/waits",
        "#!/bin/sh\necho waiting; read -r _; /bin/date 2>&1\n",
    );
    let mut login = host.login("netop");
    set_mode(&host, 4949, "error");
    login.send("waits");
    assert_eq!(login.line(), "waiting");
    set_mode(&host, 4949, "");
    host.ssh("netop", "uptime").ok();
    login.send("");
    assert!(login.line().contains("denied by policy (barred)"));
}

#[test]
fn a_program_cannot_shed_starts_nothing_by_hiding_what_it_is() {
    let host = host!();
    host.set_rules(
        "version: 2
rules:
  - { name: barred, match: { command: probe }, action: allow, starts: nothing }
  - { match: { command: [date, setarch] }, action: allow }",
    );
    assert_eq!(host.ssh("plain", "probe new-auxv /bin/date +ran").ok(), "replaced\nran");
    let ran = host.ssh("netop", "probe new-auxv /bin/date +ran");
    assert!(
        !ran.out.contains("replaced") && ran.err.contains("denied by policy (barred)"),
        "{ran:#?}"
    );
    // Without address randomization, only the `AT_RANDOM` bytes tell two runs of a program apart.
    let ran =
        host.ssh("netop", "for _ in 1 2 3; do setarch -R probe new-salt /bin/date +ran; done");
    assert_eq!(ran.err.matches("denied by policy (barred)").count(), 3, "{ran:#?}");
}

#[test]
fn a_shell_option_value_is_not_taken_for_a_root_owned_script() {
    let host = host!();
    host.set_rules("rules: [{match: {command: [/usr/bin/sudo, /bin/bash]}, action: allow}]");
    // An allowlisted program needs a rule if the user chooses it, but not if root's script does.
    host.write("/etc/job.sh", "id -un\n");
    assert_eq!(host.ssh("netop", "sudo bash -euo pipefail /etc/job.sh").ok(), "root");
    host.ssh("netop", "cd /; sudo bash -euo pipefail -c 'id -un; :'")
        .fails(126, "/usr/bin/id: denied");
}

#[test]
fn a_denial_in_one_directory_or_as_one_user_is_not_repeated_for_another() {
    let host = host!();
    host.set_rules(
        "default_action: allow
rules:
  - { match: { command: /usr/bin/date, cwd: /tmp }, action: deny }
  - { match: { command: /usr/bin/date, run_as: viewer }, action: deny }",
    );
    for (before, between) in
        [("os.chdir('/tmp')", "os.chdir('/')"), ("os.seteuid(61002)", "os.seteuid(0)")]
    {
        let script = format!(
            "import contextlib, os\n{before}\nwith contextlib.suppress(OSError): os.execl('/usr/bin/date', 'date', '+ran')\n\
             {between}\nos.execl('/bin/date', 'date', '+ran')"
        );
        let ran = host.ssh("netop", &format!("sudo python3 -c {}", crate::host::quote(&script)));
        assert!(ran.ok() == "ran" && ran.err.contains("denied by policy"), "{ran:#?}");
    }
}
