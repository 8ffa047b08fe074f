//! Agent rules, and how the calling process is identified.

use crate::{
    agent::{POLICY, forwarded, forwarded_login, with_agent},
    host::wait_until,
};
use serde_json::json;

fn allowing_only(fields: &str) -> String {
    format!("default_action: deny\nrules: [{{match: {{{fields}}}, action: allow}}]")
}

#[test]
fn every_field_can_pass_and_fail_and_rules_reload_live() {
    let host = host!(with_agent());
    host.write(POLICY, "default_action: deny");
    let mut login = forwarded_login(&host);
    let key = host
        .root("ssh-keygen -lf /etc/ssh/authorized_keys | cut -d ' ' -f 2 | cut -c -15")
        .ok()
        .to_owned();
    let cgroup = login.ask("sed -n 's/^0:://p' /proc/self/cgroup");
    let path = login.ask("echo $SSH_AUTH_SOCK");
    let in_window = |name: &str| {
        format!(
            "tmux -L {name} new -d -s s -n {name} 'client sign >out; tmux wait -S done; sleep 1000' \\; wait done \\; kill-server; cat out"
        )
    };
    let (sign, direct, by_hop) = ("client sign", "client log-in known", "client log-in hop known");
    // A rule that fits the caller, and one that does not.
    for (fields, fits, other) in [
        ("user: netop", sign, "user: viewer"),
        ("group: netops", sign, "group: viewer"),
        (&format!("key: '{key}'"), sign, "key: 'SHA256:none'"),
        (&format!("cgroup: '{cgroup}'"), sign, "cgroup: '*docker*'"),
        ("process_name: 'python3*'", sign, "process_name: client"),
        ("executable: /usr/bin/python3", sign, "executable: /usr/bin/ssh"),
    ] {
        for (fields, expected) in [(fields, "signed"), (other, "refused")] {
            host.write(POLICY, allowing_only(fields));
            assert!(login.ask(fits).ends_with(expected), "{fields}");
        }
    }
    // A caller that fits the rule, and one that does not.
    for (fields, fits, does_not) in [
        (
            "parent_process_name: [git, timeout]",
            "timeout 100 client sign",
            "timeout 100 sh -c 'client sign; :'",
        ),
        ("ancestor: timeout", "timeout 100 sh -c 'client sign; :'", sign),
        ("command: '~ log-in '", direct, sign),
        ("cwd: '/usr/*'", "(cd /usr/bin; client sign)", sign),
        ("env: {STAGE: prod}", "STAGE=prod client sign", "STAGE=test client sign"),
        ("is_coding_agent: true", "CLAUDECODE=1 client sign", sign),
        ("is_in_container: true", "unshare -rpf client sign", sign),
        ("tmux_window: 's:one'", &in_window("one"), &in_window("two")),
        ("signature_kind: userauth", direct, sign),
        ("ssh_dest: Known.Example", by_hop, "client log-in known hop"),
        ("ssh_dest: 'git@*.example'", direct, "client log-in stranger"),
        ("is_in_known_hosts: true", direct, "client log-in stranger"),
        ("is_forwarded: true", by_hop, direct),
        ("forwarded_via: hop.example", by_hop, "client log-in stranger known"),
    ] {
        host.write(POLICY, allowing_only(fields));
        assert!(login.ask(fits).ends_with("signed"), "{fields}: {}", login.ask(fits));
        assert!(login.ask(does_not).ends_with("refused"), "{fields}");
    }
    host.write(POLICY, allowing_only("is_in_session: true"));
    assert_eq!(
        (&*login.ask(sign), host.by_hand("netop", &format!("SSH_AUTH_SOCK={path} {sign}")).ok()),
        ("signed", "refused")
    );

    // A destination that cannot be identified might be the denied host, so it is denied too.
    host.write(POLICY, "rules: [{match: {ssh_dest: '*.prod'}, action: deny}]");
    assert!(
        login.ask("client log-in stranger").ends_with("refused") && login.ask(direct) == "signed"
    );

    // Neither a broken file nor a missing one means "no rules".
    host.write(POLICY, allowing_only("is_forwarded: true"));
    assert!(login.ask(sign).ends_with("refused"));
    for change in ["echo 'rules: [' >", "rm"] {
        host.root(&format!("{change} {POLICY}")).ok();
        assert!(login.ask(sign).ends_with("refused") && login.ask(by_hop) == "signed");
    }
}

#[test]
fn a_policy_of_ssh_agent_guard_loads_with_a_warning() {
    let host = host!(with_agent());
    host.write(
        POLICY,
        "default_action: allow
path: [~/bin]
capture_extra_env_vars: [TICKET]
coding_agents:
  bot: { env: { BOT: '1' }, ancestors: [timeout] }
confirm:
  touch: { slot: '2', timeout: 20s }
  max_pending: 1
rules:
  - { name: no-bots, match: { is_coding_agent: true }, action: deny }
",
    );
    let ran = forwarded(
        &host,
        "TICKET=7 OTHER=8 client sign; BOT=1 client sign; timeout 100 client sign",
    );
    assert_eq!(ran.ok(), "signed\nrefused\nrefused");
    assert!(
        ran.err.contains("agent.yaml:7: `touch` is ignored: a server has no YubiKey"),
        "{ran:#?}"
    );
    let env = &host.record(json!({"event": "agent", "decision": "allow"}))["caller"]["env"];
    assert_eq!((&env["TICKET"], &env["OTHER"]), (&json!("7"), &json!(null)));
    host.record(json!({"rule": "no-bots", "caller": {"coding_agent": "bot"}}));
}

#[test]
fn authorize_asks_the_daemon() {
    let host = host!(with_agent());
    host.write(POLICY, "rules: [{name: ask, action: authorize}]");
    host.set_rules("default_action: allow\nrules: [{name: no-hop, match: {command: ssh-agent-sign, args: '* *@hop.example **'}, action: deny}]");
    let mut login = forwarded_login(&host);
    assert!(
        login.ask("client log-in known") == "signed"
            && login.ask("client log-in hop").ends_with("refused")
    );
    host.record(json!({"event": "agent", "action": "authorize", "agent_rule": "ask", "rule": "no-hop", "source": "local", "decision": "deny"}));

    let _server = host.tacacs_server(4949);
    host.write(crate::host::AUTHD_CONFIG, host.tacacs_table("127.0.0.1:4949"));
    host.restart_daemon();
    assert_eq!(login.ask("client log-in hop"), "signed");
    let asked = crate::tacacs::received(&host, 4949, "authorize").pop().unwrap();
    assert_eq!(
        (&asked["args"][1], &asked["args"][3]),
        (&json!("cmd=ssh-agent-sign"), &json!("cmd-arg=git@hop.example"))
    );
}

#[test]
fn a_caller_that_execs_is_judged_as_what_it_now_is() {
    let host = host!(with_agent());
    host.root("cp /usr/bin/python3 /usr/local/bin/other").ok();
    for (executable, expected) in
        [("/usr/bin/python3", "signed\nrefused"), ("/usr/local/bin/other", "refused\nsigned")]
    {
        host.write(POLICY, allowing_only(&format!("executable: {executable}")));
        assert_eq!(
            forwarded(&host, "client exec-after-connecting /usr/local/bin/other").ok(),
            expected
        );
    }
}

#[test]
fn calling_itself_git_gets_a_caller_nowhere() {
    let host = host!(with_agent());
    for fields in ["executable: /usr/bin/git", "process_name: git", "command: 'git *'"] {
        host.write(POLICY, allowing_only(fields));
        assert_eq!(forwarded(&host, "client disguised").ok(), "refused", "{fields}");
    }
    host.record(json!({"caller": {"process": {"argv": ["python3", "/usr/local/agent_client.py", "disguised"], "argv_verified": true}}}));
    // A name that the user has chosen can get a caller denied, but not allowed.
    let copy = "cp /usr/bin/python3 git; ./git /usr/local/agent_client.py sign";
    for policy in
        [&allowing_only("process_name: git"), "rules: [{match: {process_name: git}, action: deny}]"]
    {
        host.write(POLICY, policy);
        assert_eq!(forwarded(&host, copy).ok(), "refused");
    }
}

#[test]
fn a_caller_that_has_exited_is_unknown_whoever_has_its_id_now() {
    let host = host!(with_agent());
    host.write(POLICY, allowing_only("executable: [/usr/bin/python3, /usr/bin/sleep]"));
    host.root("probe without anything-after-5.10 start-sshd 2201").ok();
    for (round, port) in [22, 2201].into_iter().enumerate() {
        let mut login = host.login(&format!("-p {port} {} netop", crate::agent::FORWARDING));
        assert_eq!(
            login.ask("rm -f /tmp/release 2>&- || sudo rm /tmp/release; client sign"),
            "signed"
        );
        login.send("client outlive-the-connector 2>&-");
        let pid: u32 = login.line().parse().unwrap();
        let reuse = format!(
            "echo {} >/proc/sys/kernel/ns_last_pid; sleep 1000 >&- 2>&- & echo $!",
            pid - 1
        );
        wait_until("the id is reused", || host.root(&reuse).ok() == pid.to_string());
        host.write("/tmp/release", "");
        assert_eq!(login.line(), "refused");
        wait_until("it is recorded", || {
            host.records(&json!({"decision": "deny", "caller": {"known": false}})).len()
                == round + 1
        });
    }
}

#[test]
fn what_the_supervisor_starts_for_the_user_is_no_way_out() {
    let host = host!(with_agent());
    // A tmux server can tell its client to exec a command. This client does so unasked.
    host.write_program(
        "/usr/local/stand-in",
        "#!/bin/sh\nid -un >/tmp/helper\nforbidden /tmp/ran\necho window\n",
    );
    host.root("mount --bind /usr/local/stand-in /usr/bin/tmux").ok();
    assert_eq!(forwarded(&host, "TMUX_PANE=%0 client sign").ok(), "signed");
    host.record(json!({"command": "/usr/bin/tmux", "source": "wrapper", "run_as": "netop"}));
    host.record(json!({"command": "/usr/local/bin/forbidden", "outcome": "prevented"}));
    assert_eq!((&*host.read("/tmp/helper"), host.exists("/tmp/ran")), ("netop\n", false));
}
