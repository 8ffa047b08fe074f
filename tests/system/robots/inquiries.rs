//! `sessionctl why`, `explain` and `list --json`, and what a confined command's failure tells.

use super::why_after;
use crate::{
    host::{CONFIG, Host, contains},
    tacacs::with_servers,
};
use serde_json::{Value, json};

const RULES: &str = "version: 2
default_action: deny
rules:
  - { name: no-ctl, match: { user: netop, command: sessionctl, args: '~^(why|list|explain|log)' }, action: deny }
  - { name: logs, match: { user: netop, run_as: root, command: [cat, grep, head] }, action: allow, confine: { read: /var/log } }
  - { name: own, match: { user: netop, command: cat }, action: allow, confine: { read: /var/log } }
  - { name: ticket, match: { user: netop, command: date, reason: 'INC-*' }, action: allow }
  - { name: repair, match: { user: netop, run_as: root, command: touch }, action: approve, approvers: [plain] }
  - { name: private, match: { user: viewer, run_as: root, command: cp }, action: allow, confine: { write: /srv/private } }
";
const NOTICE: &str = "session-wrapper: /usr/bin/cat: exited with 1; rule logs confines it to: read /var/log (see `sessionctl why`)";

fn with_rules() -> Host {
    let host = Host::running();
    host.set_rules(RULES);
    host.root("seq 100000 >/var/log/long").ok();
    host
}

#[track_caller]
fn assert_has(found: &Value, wanted: Value) {
    assert!(contains(found, &wanted), "{found:#} lacks {wanted}");
}

#[test]
fn why_tells_each_kind_of_failure_from_the_others() {
    let host = host!(with_rules());
    host.write(
        CONFIG,
        "builtin_allowlist = false\nallowlist = '/etc/listed'\nprofile.deny_basenames = ['tac']",
    );
    host.write("/etc/listed", "/bin/bash");
    assert!(why_after(&host, "netop", "sudo grep nothing /var/log/long").is_empty());
    let lines =
        "forbidden --password=hush; sudo cat /etc/shadow; sudo touch /a; sudo touch /b; tac";
    let found = why_after(&host, "netop", lines);
    assert_eq!(found.len(), 5, "{found:#?}");
    assert_has(
        &found[0],
        json!({"state": "denied", "args": ["--password=***"], "rule": "default_action", "request": null}),
    );
    assert_has(
        &found[1],
        json!({"state": "confined", "command": "/usr/bin/cat", "rule": "logs", "run_as": "root", "exit_status": 1, "confinement": {"read": ["/var/log"]}}),
    );
    assert_has(
        &found[2],
        json!({"state": "waiting", "command": "/usr/bin/touch", "args": ["/a"], "rule": "repair"}),
    );
    assert_has(&found[4], json!({"state": "denied", "command": "/usr/bin/tac"}));

    let [a, b] = [2, 3].map(|at| &found[at]["request"]);
    host.ssh("plain", &format!("sessionctl approve {a} && sessionctl approve --deny {b} not now"))
        .ok();
    host.restart_daemon();
    let states = |lines| {
        Vec::from_iter(why_after(&host, "netop", lines).iter().map(|one| one["state"].clone()))
    };
    assert_eq!(states(":"), ["denied", "confined", "approved", "refused", "denied"]);
    assert_eq!(states("sudo touch /a")[2], "gone");
    let text = host.ssh("netop", "$'/bin/ls' $'\\e[2J' 2>&-; sessionctl why");
    assert!(
        text.ok().contains("plain has refused: not now") && !text.out.contains('\x1b'),
        "{text:#?}"
    );
    assert_eq!(states("for i in {1..30}; do ls; done").len(), 1 + 20);
    assert!(why_after(&host, "viewer", ":").is_empty());
    host.ssh("netop", "sessionctl log").fails(126, "no-ctl");
    host.ssh("netop", "sessionctl explain --user viewer -- id").fails(126, "no-ctl");
}

#[test]
fn explain_and_list_answer_from_the_rules_in_force_and_only_about_the_caller() {
    let host = host!(with_rules());
    host.root("chmod 600 /etc/session-wrapper/commands.yaml").ok();
    let explain = |before: &str, line: &str| {
        host.ssh("netop", &format!("{before}\nsessionctl explain --json -- {line}")).json()
    };
    for (line, wanted) in [
        (
            "sudo cat /etc/shadow",
            json!({"decision": "allow", "rule": "logs", "run_as": "root", "confinement": {"read": ["/var/log"]}}),
        ),
        ("env sudo touch /a", json!({"decision": "approve", "rule": "repair"})),
        ("sudo cp a b", json!({"decision": "deny", "rule": "default_action", "skipped": []})),
        ("sudo LD_PRELOAD=x cat", json!({"decision": "deny"})),
        ("date", json!({"decision": "deny"})),
        ("id", json!({"decision": "allow", "source": "allowlist"})),
    ] {
        let found = explain("", line);
        assert!(!found.to_string().contains("private"), "{found}");
        assert_has(&found, wanted);
    }
    assert_has(
        &explain("sessionctl reason INC-7", "date"),
        json!({"decision": "allow", "rule": "ticket"}),
    );
    assert!(
        host.records(&json!({"decision": "deny"})).is_empty()
            && host.records(&json!({"event": "request"})).is_empty()
    );
    host.ssh("netop", "sessionctl explain date").fails(2, "Usage");
    host.ssh("netop", "sessionctl explain -- date $(printf %070000d 0)").fails(1, "up to 64 KiB");
    host.ssh("netop", "echo garbage | session-wrapper --inquire explain").fails(125, "the command");

    let list = host.ssh("netop", "sessionctl list --json").json();
    assert_has(&list, json!({"user": "netop", "decided_by": "local", "default_action": "deny"}));
    assert_has(
        &list["rules"][4],
        json!({"name": "repair", "action": "approve", "run_as": ["root"], "command": ["touch"], "args": null, "approvers": ["plain"]}),
    );
    assert!(
        !list.to_string().contains("private") && !list.to_string().contains("viewer"),
        "{list}"
    );
}

#[test]
fn they_work_where_a_server_decides_and_ask_it_nothing() {
    let (host, _servers) = host!(with_servers(&[4949], ""));
    host.root("start-sshd").ok();
    assert_has(&why_after(&host, "netop", "forbidden")[0], json!({"state": "denied"}));
    assert_has(
        &host.ssh("netop", "sessionctl explain --json -- date").json(),
        json!({"decision": "undecided"}),
    );
    assert_has(
        &host.ssh("netop", "sessionctl list --json").json(),
        json!({"decided_by": "tacacs", "rules": []}),
    );
    assert!(!host.read("/tmp/tacacs-4949.jsonl").contains("cmd=/usr/local/bin/sessionctl"));
}

#[test]
fn a_confined_command_that_fails_names_its_confinement_and_one_that_works_prints_nothing() {
    let host = host!(with_rules());
    for config in ["", "recording = 'output'\nrecording_notice = ''"] {
        host.write(CONFIG, config);
        let ran = host.ssh("netop", "sudo cat /etc/shadow");
        assert_eq!(
            (ran.code, &*ran.err),
            (1, &*format!("cat: /etc/shadow: Permission denied\n{NOTICE}\n"))
        );
        let on_a_terminal = host.ssh("-tt netop", "sudo cat /etc/shadow");
        assert!(on_a_terminal.out.contains(&format!("{NOTICE}\r")), "{on_a_terminal:#?}");
    }
    host.ssh("netop", "cat /etc/../home/netop/.bashrc").fails(1, "rule own confines it");
    let missing = host.ssh("netop", "sudo cat /var/log/missing");
    assert_eq!(missing.err, "cat: /var/log/missing: No such file or directory\n");
    let quiet = "sudo cat /etc/shadow 2>/dev/null; sudo grep x /var/log/long; sudo cat /var/log/long | sudo head -n 1";
    let ran = host.ssh("netop", quiet);
    assert_eq!((ran.ok(), &*ran.err), ("1", ""));

    host.wait_for_no_wrapper();
    let logged = host.root("sessionctl log --event confined_failure --run-as root");
    let line =
        "failed     /usr/bin/cat /etc/shadow | as root | confined: read /var/log [logs, exit 1]";
    assert_eq!(logged.ok().lines().filter(|one| one.ends_with(line)).count(), 5, "{logged:#?}");
    let draft = host.root("sessionctl suggest --denied");
    assert_eq!(
        draft.ok().matches("netop, under the rule logs: /usr/bin/cat /etc/shadow").count(),
        1
    );
    host.root("sessionctl verify").ok();
}
