//! A server decides whether a command runs, and the matching local rule how far it may go.

use crate::{
    host::{AUTHD_CONFIG, Host, RULES},
    tacacs::with_servers,
};
use serde_json::json;

const LIMITS: &str = "version: 2
rules:
  - { name: logs, match: { run_as: root, command: cat }, action: allow, confine: { read: /var/log } }
  - { name: alone, match: { run_as: root, command: nice }, action: allow, starts: nothing }
  - { name: no-date, match: { command: date }, action: deny }
  - { name: publish, match: { run_as: root, command: install }, action: allow, confine: { write: /var/www } }";

fn configure(host: &Host, settings: &str) {
    host.write(AUTHD_CONFIG, format!("{settings}\n{}", host.tacacs_table("127.0.0.1:4949")));
    host.restart_daemon();
}

/// What `list` and both forms of `explain` say about the limits.
fn shown_limits(host: &Host) -> [bool; 6] {
    let list = host.ssh("netop", "sessionctl list").ok().to_owned();
    let explain = |flag: &str, line: &str| {
        host.root(&format!("sessionctl explain {flag} --user netop -- sudo {line}")).out
    };
    [
        list.contains("confined: read /var/log"),
        list.contains("starts nothing"),
        explain("", "cat /root/x").contains("confined: read /var/log"),
        explain("--ask-servers", "cat /root/x").contains("confined: read /var/log"),
        explain("", "nice").contains("may start nothing"),
        explain("--ask-servers", "nice").contains("may start nothing"),
    ]
}

#[test]
fn local_limits_apply_to_what_a_server_permits_unless_that_is_turned_off() {
    let (host, _servers) = host!(with_servers(&[4949], ""));
    host.root(
        "start-sshd; echo text | tee /var/log/x >/root/x; ln -s /bin/cat /usr/local/bin/show",
    )
    .ok();
    host.write(RULES, LIMITS);
    for settings in ["", "methods = ['tacacs', 'local']", "tacacs.ask_about = 'typed'"] {
        configure(&host, settings);
        assert_eq!(host.ssh("netop", "sudo cat /var/log/x").ok(), "text");
        for line in [
            "sudo cat /root/x",
            "sudo A=b cat /root/x",
            "sudo show /root/x",
            "sudo env cat /root/x",
        ] {
            host.ssh("netop", line).fails(1, "Permission denied");
        }
        assert_ne!(host.ssh("netop", "sudo /usr/local/loader /bin/cat /root/x").code, 0);
        host.ssh("netop", "sudo nice id").fails(126, "may start nothing");
        // The rules decide nothing, and limit only the commands that they match.
        host.ssh("netop", "date && cat ~/.bashrc && nice id && sudo tail /root/x").ok();
        host.ssh("netop", "sudo nice forbidden").fails(126, "denied");
        assert_eq!(shown_limits(&host), [true; 6], "{settings}");
    }
    host.record(json!({"source": "tacacs", "rule": "logs", "confinement": {"read": ["/var/log"]}}));
    for methods in ["['tacacs']", "['tacacs', 'local']"] {
        configure(&host, &format!("methods = {methods}\ntacacs.apply_local_limits = false"));
        host.ssh("netop", "sudo cat /root/x && sudo nice id").ok();
        assert_eq!(shown_limits(&host), [false; 6], "{methods}");
    }
    host.root(&format!("rm {RULES}")).ok();
    configure(&host, "");
    host.ssh("netop", "sudo cat /root/x").ok();
}

#[test]
fn a_server_is_told_that_a_program_from_a_written_directory_is_unnamed() {
    let (host, _servers) = host!(with_servers(&[4949], ""));
    host.root("start-sshd; mkdir -p /var/www").ok();
    host.write(RULES, LIMITS);
    crate::tacacs::set_policy(&host, json!({"deny": "^unnamed:"}));
    for settings in ["", "tacacs.ask_about = 'typed'"] {
        configure(&host, settings);
        host.ssh("netop", "sudo install /bin/true /var/www/tool").ok();
        host.ssh("netop", "sudo /var/www/tool").fails(1, "denied by policy");
    }
}
