//! The daemon's rules and its two services.

use crate::host::{AUTHD_CONFIG, CONFIG, Host, RULES, SUPPORT, wait_until};
use serde_json::json;

#[test]
fn rules_see_who_runs_what_where_and_as_whom() {
    let host = host!();
    host.set_rules(r#"rules:
  - { match: { group: netops, command: /bin/tail, args: "-n * /var/log/*" }, action: allow }
  - { match: { command: /usr/bin/sudo, remote_address: 127.0.0.0/8, privilege_level: 1 }, action: allow }
  - { match: { command: /bin/pwd, cwd: "/usr/*" }, action: allow }
  - { match: { command: /usr/bin/whoami, run_as: nobody }, action: allow }
"#);
    host.write("/var/log/example", "line\n");
    for (user, command, permitted) in [
        ("netop", "tail -n 1 /var/log/example", true),
        ("viewer", "tail -n 1 /var/log/example", false),
        ("netop", "tail -n 1 /var/log/../../etc/passwd", false),
        ("netop", "tail -n 1 /etc/passwd /var/log/example", false),
        ("netop", "tail -n 1 /var/log/example /etc/passwd", false),
        ("netop", "cd /bin; /bin/pwd", true),
        ("netop", "/bin/pwd", false),
        ("netop", "sudo -u nobody whoami", true),
        ("netop", "sudo whoami", false),
    ] {
        let ran = host.ssh(user, command);
        assert_eq!(
            (ran.code == 0, ran.err.contains("denied by policy")),
            (permitted, !permitted),
            "{command}: {ran:#?}"
        );
    }
    host.set_rules(
        "rules: [{match: {user: viewer, command: ''}, action: deny, message: Not today.}]",
    );
    host.ssh("viewer", "true").fails(125, "session refused: denied by policy (line 1): Not today.");
    host.ssh("netop", "true").ok();
}

#[test]
fn rules_reload_and_a_broken_file_keeps_the_old_ones() {
    let host = host!();
    let mut login = host.login("netop");
    host.write(
        RULES,
        "default_action: allow\nrules: [{match: {command: /bin/date}, action: deny}]",
    );
    wait_until("the change is seen", || login.ask("date").contains("denied"));
    for broken in ["rules:\n  - action: alow\n", ""] {
        host.write(RULES, broken);
        let expected = if broken.is_empty() {
            "commands.yaml: no rules"
        } else {
            "commands.yaml:2: unknown action `alow`"
        };
        wait_until("the fault is reported", || host.read("/var/log/authd.log").contains(expected));
        assert!(login.ask("date").contains("denied") && login.ask("/bin/echo ok") == "ok");
    }
    assert!(host.root("sessionctl status").ok().contains("the previous rules are in force"));

    host.write(
        RULES,
        "default_action: allow\nrules: [{match: {command: /usr/local/bin/tool}, action: deny}]",
    );
    wait_until("the repair is seen", || !login.ask("date").contains("denied"));
    // As when a package is installed later.
    host.root("ln -s /bin/date /usr/local/bin/tool").ok();
    wait_until("the new link is followed", || login.ask("tool").contains("denied"));

    let reloads = || host.read("/var/log/authd.log").matches("reloaded").count();
    let before = reloads();
    host.signal_daemon("HUP");
    wait_until("SIGHUP reloads", || reloads() > before);
}

#[test]
fn it_serves_on_loopback_tcp_when_configured_to() {
    let host = host!();
    host.write(AUTHD_CONFIG, "listen = 'localhost:5000'");
    host.write(CONFIG, "service_endpoint = '127.0.0.1:5000'");
    host.restart_daemon();
    host.ssh("netop", "/bin/true && forbidden /tmp/ran").fails(126, "denied by policy");
    assert_eq!(host.record(json!({"decision": "deny"}))["reporter"], json!({}));
    host.root("session-authd --listen 0.0.0.0:5001").fails(2, "not a loopback address");
}

#[test]
fn a_second_daemon_takes_neither_the_socket_nor_the_log() {
    let host = host!();
    host.root("session-authd").fails(1, "another session-authd is using /var/lib/session-wrapper");
    host.root("session-authd --state-dir /tmp/other").fails(1, "another daemon is listening there");
    host.ssh("netop", "/bin/true").ok();
}

#[test]
fn the_wrapper_works_against_a_foreign_server() {
    let host = host!(Host::bare());
    host.root("mkdir /run/tacacs; start-sshd").ok();
    let _server =
        host.server(&format!("python3 {SUPPORT}/agent_v1.py serve unix:/run/tacacs/tacacs.sock"));
    let ran =
        host.ssh("netop", r"id -u; /bin/echo -n 'a b' $'\xff' >/dev/null; forbidden /tmp/ran");
    ran.fails(126, r"forbidden: denied by policy: not on this server\x1b[2J");
    let who = json!({"user": "netop", "port": "ssh", "remote_address": "127.0.0.1"});
    host.wait_for_no_wrapper();
    let calls = host.json_lines("/tmp/agent_v1.jsonl");
    assert!(calls.iter().all(|call| crate::host::contains(call, &who)), "{calls:#?}");
    let of = |name: &str| {
        calls
            .iter()
            .filter(|call| call["call"] == name)
            .map(|call| call["args"].clone())
            .collect::<Vec<_>>()
    };
    assert_eq!(
        of("authorization"),
        [
            json!(["service=shell", "cmd="]),
            json!([
                "service=shell",
                "cmd=/usr/bin/echo",
                "cmd-arg=-n",
                "cmd-arg=a b",
                r"cmd-arg=\xff"
            ]),
            json!(["service=shell", "cmd=/usr/local/bin/forbidden", "cmd-arg=/tmp/ran"]),
        ]
    );
    assert_eq!(of("accounting"), [json!(["-n", "a b", r"\xff"])]);
    assert_eq!((&calls[0]["level"], &calls[0]["context"]), (&json!(1), &json!(1)));
}

#[test]
fn a_foreign_client_works_against_the_daemon() {
    let host = host!();
    let client = |call: &str, args: &str| {
        host.root(&format!(
            "python3 {SUPPORT}/agent_v1.py {call} unix:/run/tacacs/tacacs.sock netop {args}"
        ))
        .json()
    };
    assert_eq!(client("authorize", "service=shell cmd=")["status"], 1);
    assert_eq!(client("authorize", "service=shell cmd=/bin/ls cmd-arg=-l")["status"], 1);
    assert_eq!(
        client("authorize", "service=shell cmd=/usr/local/../local/bin/forbidden"),
        json!({"status": 16, "message": "Ask first."})
    );
    assert_eq!(client("authorize", "service=ppp cmd=/bin/ls")["retriable"], false);
    assert_eq!(client("account", "/bin/ls -a")["status"], 1);
    host.record(
        json!({"user": "netop", "command": "/usr/bin/ls", "args": ["-l"], "source": "local"}),
    );
    host.record(
        json!({"user": "netop", "command": "/usr/bin/ls", "args": ["-a"], "source": "client"}),
    );
}

#[test]
fn a_supervisor_from_before_an_upgrade_is_told_to_log_in_again() {
    let host = host!();
    let ask = |revision: u32| {
        let client = format!("python3 {SUPPORT}/agent_v1.py ask unix:/run/tacacs/tacacs.sock");
        host.root(&format!("{client} netop {revision} /usr/bin/id")).json()
    };
    let denial =
        json!({"decision": 2, "message": "this login began before an upgrade; log in again"});
    assert_eq!([0, 1, 2].map(ask), [(); 3].map(|()| denial.clone()));
    assert_eq!(ask(3)["decision"], 1);

    // The package's scripts then leave the old daemon running, and so can finish in such a login.
    let mut login = host.login("netop");
    assert_eq!(login.ask("sudo sessionctl check >/dev/null; echo $?"), "0");
    host.root("sed -i 's/,\"revision\":3//' /run/session-wrapper/sessions/*").ok();
    let said = login.ask("sudo sessionctl check; echo $?");
    assert!(said.contains("last session-authd") && said.ends_with("\n1"), "{said}");
}

#[test]
fn a_client_of_the_tacacs_agent_service_gets_sudo_only_for_a_permitted_command() {
    let host = host!();
    host.set_rules("version: 2\nrules: [{match: {run_as: root, command: whoami}, action: allow}, {match: {command: pgrep}, action: allow}]");
    let permits = |line: &str| {
        let words = line.replace(' ', " cmd-arg=");
        let client =
            format!("python3 {SUPPORT}/agent_v1.py authorize unix:/run/tacacs/tacacs.sock");
        host.root(&format!("{client} netop service=shell cmd=/usr/bin/{words}")).json()["status"]
            == 1
    };
    assert!(permits("sudo whoami") && permits("pgrep -V"));
    for line in
        ["pkill -V", "whoami", "sudo date", "sudo A=b whoami", "sudo -e /etc/motd", "sudo -s"]
    {
        assert!(!permits(line), "{line}");
    }
}
