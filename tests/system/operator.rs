//! `sessionctl`.

use crate::host::{AUTHD_CONFIG, CONFIG, RULES, contains};
use serde_json::json;

#[track_caller]
fn assert_has(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "{part:?} is not in:\n{text}");
    }
}

#[test]
fn check_names_faults_and_warns_of_rules_that_mislead() {
    let host = host!();
    host.write(
        RULES,
        "rules:
  - { name: all, match: { command: '/bin/*', user: netop }, action: allow }
  - { name: late, match: { command: /usr/bin/rm, user: netop, args: '-rf **' }, action: deny }
  - { name: pager, match: { command: /usr/bin/find }, action: allow }
  - { name: loose, match: { args: '~status' }, action: allow }
  - { name: typo, match: { command: /sbin/rebot }, action: deny }
  - { name: case, match: { command: /usr/bin/cp, run_as: [Root, 0], group: netops }, action: deny }
",
    );
    let report = host.root("sessionctl check");
    assert_has(
        report.ok(),
        &[
            ":3: rule `late` is shadowed: `all` on line 2",
            ":4: rule `pager` permits /usr/bin/find, which hands out a shell",
            ":2: rule `all` permits a shell, among other programs",
            ":5: rule `loose` allows whatever",
            ":5: rule `loose` permits a shell",
            ":6: rule `typo`",
            ":7: rule `case` restricts the run_as `Root`, which this host does not know",
        ],
    );
    assert_eq!(report.out.matches("warning").count(), 7, "{}", report.out);

    host.write(CONFIG, "\n\nverfy = true");
    host.write("/etc/session-wrapper/agent.yaml", "default_action: maybe");
    host.write(AUTHD_CONFIG, "[[server]]\naddress = 'localhost'\nkey_file = '/etc/hosts'");
    let report = host.root("sessionctl check --json");
    let findings: Vec<serde_json::Value> = serde_json::from_str(&report.out).unwrap();
    assert_eq!(
        (report.code, findings.iter().filter(|finding| finding["level"] == "error").count()),
        (1, 3),
        "{report:#?}"
    );
    assert!(contains(&findings[0], &json!({"file": CONFIG, "line": 3})), "{report:#?}");
    assert!(findings[0]["message"].as_str().unwrap().starts_with("unknown field `verfy`"));
    host.root("cd /run/project; sessionctl check --policy demo/commands.yaml --agent-policy demo/agent.yaml").ok();
}

#[test]
fn explain_gives_the_verdict_that_a_login_gets_and_the_reasons() {
    let host = host!();
    host.set_rules(&host.read("/run/project/tests/data/release-0.1/commands.yaml"));
    host.write(CONFIG, "profile.deny_basenames = ['date']");
    for (user, command) in [
        ("netop", "tail -n 1 /var/log/sshd.log"),
        ("viewer", "tail -n 1 /var/log/sshd.log"),
        ("netop", "/bin/rm x"),
        ("netop", "id"),
        ("netop", "date"),
    ] {
        let explained =
            host.root(&format!("sessionctl explain --json --user {user} -- {command}")).json();
        host.ssh(user, command);
        let recorded = host.records(&json!({"event": "exec"})).pop().unwrap();
        for field in ["decision", "source", "rule"] {
            assert_eq!(explained[field], recorded[field], "{user} {command}");
        }
    }
    let text = host.root("sessionctl explain --user viewer -- tail -n 1 /var/log/x");
    assert_has(
        text.ok(),
        &[
            "deny, by default_action",
            "not read-logs (line 6): group is viewer, which does not match `netops`",
        ],
    );

    host.write("/etc/session-wrapper/agent.yaml", "rules:\n- {name: a, match: {process_name: ssh}, action: allow}\n- {name: b, match: {ancestor: bash, is_in_session: true}, action: confirm}");
    let mut login = host.login("netop");
    let pid = login.ask("sh -c 'echo >/tmp/up; while :; do :; done' >&- 2>&- & echo $!");
    host.wait_for("test -e /tmp/up");
    assert_has(
        host.root(&format!("sessionctl explain --pid {pid}")).ok(),
        &["confirm, by b (line 3)", "not a (line 2): process_name is dash"],
    );
}

#[test]
fn doctor_finds_each_fault_and_gives_its_remedy() {
    let (host, _servers) = host!(crate::tacacs::with_servers(&[4949, 4950], ""));
    assert_has(
        host.root("sessionctl gate on && sessionctl doctor").ok(),
        &["is setuid root", "the daemon answers", "127.0.0.1:4950 answers in", "TCP forwarding"],
    );
    host.write("/tmp/tacacs-4950.mode", "wrong-key");
    host.stop_daemon("TERM");
    host.root("chmod 755 /usr/local/bin/session-wrapper; chown netop /etc/session-wrapper/commands.yaml; cd /etc/ssh
        sed -i 's/^Subsystem.*/Subsystem sftp internal-sftp/' sshd_config; rm -f /etc/cron.allow
        printf 'PermitUserEnvironment yes\\nDisableForwarding yes\\nMatch User plain\\nForceCommand session-wrapper\\n' >>sshd_config").ok();
    let report = host.root("sessionctl doctor");
    let expected = [
        "remedy: chmod 4755",
        "a user can change",
        "have your init system run `session-authd` as root",
        "4950: shared key mismatch",
        "~/.bashrc",
        "internal-sftp skips",
        "PermitUserEnvironment no",
        "crontab",
    ];
    assert_has(&report.out, &expected);
    assert!(report.code == 1 && !report.out.contains("TCP forwarding"));
}

#[test]
fn enable_changes_the_shell_only_if_a_login_would_work() {
    let host = host!();
    let shell = || host.root("getent passwd plain | cut -d : -f 7").ok().to_owned();
    host.root("usermod -s /bin/sh plain").ok();
    host.set_rules(
        "default_action: allow\nrules: [{match: {user: plain, command: ''}, action: deny}]",
    );
    host.root("sessionctl enable plain")
        .fails(1, "plain is unchanged, since a supervised login would fail");
    host.ssh("netop", "sudo sessionctl enable plain").fails(1, "denied by policy");
    host.root("sessionctl enable nobody").fails(1, "would give them a full shell");
    host.set_rules(crate::host::USUAL_RULES);
    host.root("chmod u-s /usr/local/bin/session-wrapper; sessionctl enable plain")
        .fails(1, "not setuid");
    assert_eq!(shell(), "/bin/sh");

    host.root("chmod u+s /usr/local/bin/session-wrapper; sessionctl enable plain && sessionctl enable plain").ok();
    host.ssh("plain", "forbidden /tmp/ran").fails(126, "denied by policy");
    assert_eq!(
        host.read("/var/lib/session-wrapper/shells.json"),
        "{\"v\":1,\"shells\":{\"plain\":\"/bin/sh\"}}\n"
    );
    host.stop_daemon("TERM");
    host.root("sessionctl disable plain").ok();
    assert_eq!(shell(), "/bin/sh");
}

#[test]
fn sessions_are_listed_and_can_be_killed() {
    let host = host!();
    let (mut doomed, mut spared) = (host.login("netop"), host.login("viewer"));
    doomed.ask("sudo -b setsid sh -c 'trap \"\" HUP TERM; sleep 1000' >&- 2>&-");
    host.wait_for("pgrep -x sleep");
    let sessions = host.root("sessionctl sessions --json").json();
    assert!(
        contains(
            &sessions[0],
            &json!({"user": "netop", "remote_address": "127.0.0.1", "profile": "lockdown"})
        ) && sessions[1]["user"] == "viewer"
    );
    let id = sessions[0]["id"].as_str().unwrap();
    host.by_hand("viewer", &format!("sessionctl kill {id}")).fails(1, "not permitted");
    host.root(&format!("sessionctl kill {id}")).ok();
    assert_eq!(
        (host.root("pgrep -u netop -x bash; pgrep -x sleep").out, spared.ask("id -un")),
        ("".into(), "viewer".into())
    );
    assert_eq!(host.root("sessionctl sessions").ok().lines().count(), 2);
    host.record(json!({"event": "session_end", "session": id}));
}

#[test]
fn log_filters_draws_the_tree_and_lets_no_text_drive_the_terminal() {
    let host = host!();
    host.ssh("viewer", r"/bin/true $'\e]0;x\a\r\n\xc2\x9b\u202e'");
    host.ssh("netop", "sudo sh -c 'ls /; forbidden x'; /bin/true");
    let id = host.record(json!({"user": "netop", "event": "session_end"}))["session"]
        .as_str()
        .unwrap()
        .to_owned();
    for (filter, count) in [
        ("--user viewer", 5),
        ("--decision deny", 1),
        ("--event exec --command 'tr*'", 2),
        ("-n 3", 3),
        ("--since 1h --event session_end", 2),
        ("--since 2999-01-01", 0),
    ] {
        assert_eq!(
            host.root(&format!("sessionctl log {filter}")).ok().lines().count(),
            count,
            "{filter}"
        );
    }
    for command in
        ["sessionctl log", "sessionctl log --json", "cat /var/lib/session-wrapper/audit.jsonl"]
    {
        assert!(
            host.root(command).ok().chars().all(|c| c == '\n' || c == ' ' || c.is_ascii_graphic()),
            "{command}"
        );
    }
    let tree = host
        .root(&format!("sessionctl log --session {id} --tree | cut -c 12- | grep -o '^ *[^ ]*'"));
    assert_eq!(
        tree.ok(),
        "login\n/usr/bin/bash\n  /usr/bin/sudo\n    /usr/bin/dash\n      /usr/bin/ls\n      /usr/local/bin/forbidden\n  /usr/bin/true\nlogout"
    );
}

#[test]
fn suggested_rules_permit_what_was_seen_and_nothing_else() {
    let host = host!();
    host.write(CONFIG, "profile.mode = 'audit'");
    let work = "set -e; ls -d /etc; sudo ls /root; /bin/echo 'a *' ''; for i in {1..20}; do /bin/true $i; done";
    host.ssh("netop", work).ok();
    host.record(json!({"event": "session_end"}));
    host.set_rules(host.root("sessionctl suggest").ok());
    host.write(CONFIG, "");
    host.ssh("netop", work).ok();
    for (user, command) in [("netop", "date"), ("viewer", "ls -d /etc")] {
        host.ssh(user, command).fails(126, "denied by policy");
    }
    // The rules permit any arguments as the login user, but only the logged ones as another user.
    host.ssh("netop", "ls -d /usr").ok();
    for command in ["sudo ls /etc", "sudo /bin/echo 'a *' ''"] {
        host.ssh("netop", command).fails(1, "no rule permits it as root");
    }
}

#[test]
fn status_counts_decisions_and_shows_servers_and_the_spool() {
    let (host, _servers) =
        host!(crate::tacacs::with_servers(&[4949], "methods = ['tacacs', 'local']"));
    host.write("/tmp/tacacs-4949.mode", "wrong-key");
    crate::tacacs::session(&host, "/bin/true; forbidden; :").ok();
    let metrics = host.root("sessionctl status --prometheus");
    assert_has(
        metrics.ok(),
        &[
            "\nsession_authd_decisions_total{decision=\"deny\",source=\"local\"} 1\n",
            "\nsession_authd_decision_seconds_bucket{le=\"+Inf\"} 3\n",
            "\nsession_authd_server_up{server=\"127.0.0.1:4949\"} 0\n",
            "\nsession_authd_spool_records 4\n",
        ],
    );
    assert_has(host.root("sessionctl status").ok(), &["4 records", "down", "shared key mismatch"]);
}
