//! `sessionctl explain` and a rule file's tests give the verdicts that a real login gets.

use crate::host::{AUTHD_CONFIG, Host, RULES, quote};
use serde_json::{Value, json};

const VERSION_2: &str = "version: 2
rules:
  - { match: { command: tool, args: never }, action: deny }
  - { match: { command: [nice, timeout, stdbuf, setsid, ip] }, action: allow }
  - { match: { run_as: root, command: [env, nice, timeout, stdbuf, bash, sh] }, action: allow }
  - { match: { run_as: [root, netop], command: tool, cwd: /var/log, args: here }, action: allow }
  - { match: { run_as: [root, netop], command: tool, args: [plain, /home/netop/*] }, action: allow }
  - { match: { run_as: root, command: tool, args: named, env: { A: '1', HOME: /home/* } }, action: allow }
  - { match: { run_as: root, command: tool, args: any, env: { '*': '*' } }, action: allow }
  - { match: { run_as: [root, viewer], command: job }, action: allow, starts: nothing }
";
const VERSION_1: &str = "rules:
  - { match: { command: /usr/local/bin/tool, args: never }, action: deny }
  - { match: { command: [/usr/bin/sudo, /usr/bin/doas, /usr/bin/nice, /usr/bin/timeout, /usr/bin/stdbuf, /usr/bin/env, /bin/sh] }, action: allow }
  - { match: { command: /usr/local/bin/tool, cwd: /var/log, args: here }, action: allow }
  - { match: { command: /usr/local/bin/tool, args: [plain, /home/netop/*] }, action: allow }
  - { match: { command: /usr/local/bin/tool, args: named, env: { A: '1', HOME: /home/* } }, action: allow }
  - { match: { command: /usr/local/bin/tool, args: any, env: { '*': '*' } }, action: allow }
  - { match: { command: /usr/local/bin/job }, action: allow }
";

/// `{}` stands for the command.
const WAYS: [&str; 45] = [
    "{}",
    "A=1 {}",
    "env -C /var/log {}",
    "env --chdir=/var -- env -Clog {}",
    "nice -n 1 timeout -s KILL 60 {}",
    "sh -c '{}'",
    "sudo {}",
    "sudo -n -u viewer {}",
    "sudo -u '#0' -- {}",
    "sudo -g adm {}",
    "sudo -E {}",
    "env -i /usr/bin/sudo -E {}",
    "env -i A=1 LD_PRELOAD= /usr/bin/sudo -E {}",
    "env -i HOME=/etc /usr/bin/sudo -EH {}",
    "sudo --preserve-env=LANG {}",
    "LANG=C sudo --preserve-env=LANG {}",
    "A=1 sudo --preserve-env=A {}",
    "A=2 sudo --preserve-env=A {}",
    "sudo --preserve-env=HOME {}",
    "A=1 env -u A sudo --preserve-env=A {}",
    "A=2 sudo {}",
    "sudo A=1 {}",
    "sudo B=1 {}",
    "sudo HOME=~ {}",
    "sudo TZ=UTC {}",
    "sudo TZ=/etc/hosts {}",
    "sudo PATH=~/bin:/usr/local/bin:/usr/bin {}",
    "sudo -D /var/log {}",
    "sudo --chdir=/etc {}",
    "sudo env -C /var/log {}",
    "sudo env A=1 {}",
    "sudo env A=2 env -u A {}",
    "sudo env A=2 env --unset=B {}",
    "sudo env -i PATH=/usr/local/bin:/usr/bin {}",
    "sudo nice -5 {}",
    "sudo stdbuf -oL {}",
    "sudo -s {}",
    "sudo sh -c '{}'",
    "sudo sh -ec 'A=1 {}'",
    "sudo bash -euo pipefail -c 'B=1 {}'",
    "doas {}",
    "A=2 doas -n -u viewer -- {}",
    "TERM=/x doas {}",
    "doas env A=1 {}",
    "env -C /var/log doas {}",
];
const COMMANDS: [&str; 8] = [
    "tool plain",
    "tool never",
    "tool here",
    "tool named",
    "tool any",
    "tool /home/netop/x",
    "job",
    "id",
];

fn prepared() -> Host {
    let host = Host::running();
    host.write_program("/usr/local/bin/job", "#!/usr/bin/env sh\n:\n");
    host.root(
        "cp /bin/true /usr/local/bin/tool; install -d -o netop ~netop/bin
        echo 'permit nopass netop' >/etc/doas.conf
        echo 'netop ALL=(ALL:ALL) CWD=* NOPASSWD: ALL' >/etc/sudoers.d/x",
    )
    .ok();
    host
}

/// Each line, with the command that a real login is denied in it, if any.
fn real_verdicts(host: &Host) -> Vec<(String, Option<String>)> {
    let lines = WAYS.iter().flat_map(|way| COMMANDS.map(|command| way.replace("{}", command)));
    let mut login = host.login("netop");
    let verdict = |line: String| {
        let answer = login.ask(&format!("{line} >/dev/null; echo status $?"));
        let denied = answer
            .strip_prefix("session-wrapper: ")
            .and_then(|rest| rest.split_once(": denied by"));
        assert!(denied.is_some() || answer == "status 0", "{line}: {answer}");
        (line, denied.map(|(command, _)| command.to_owned()))
    };
    let verdicts: Vec<_> = lines.map(verdict).collect();
    let denials = verdicts.iter().filter(|(_, denied)| denied.is_some()).count();
    assert!(
        denials > 40 && verdicts.len() - denials > 40,
        "{denials} of {} are denied",
        verdicts.len()
    );
    verdicts
}

fn check_explain(host: &Host, real: &[(String, Option<String>)], options: &str) {
    let explain = format!("sessionctl explain --json {options} --user netop --cwd /home/netop --");
    let script = String::from_iter(real.iter().map(|(line, _)| format!("{explain} {line}\n")));
    // The operator's shell expands `~`, as the user's does.
    let explained = host.root(&format!("set -e; HOME=/home/netop\n{script}"));
    assert_eq!(explained.ok().lines().count(), real.len());
    for ((line, denied), ours) in real.iter().zip(explained.out.lines()) {
        let ours: Value = serde_json::from_str(ours).unwrap();
        let command = ours["subject"].as_str().unwrap().split(' ').next();
        // A denial names the link that was typed, and `explain` the file.
        let denied = denied
            .as_deref()
            .map(|name| if name == "/usr/bin/sh" { "/usr/bin/dash" } else { name });
        assert_eq!(command.filter(|_| ours["decision"] == "deny"), denied, "{line}: {ours}");
    }
}

fn check_local(rules: &str) {
    let host = host!(prepared());
    host.set_rules(rules);
    let real = real_verdicts(&host);
    check_explain(&host, &real, "");
    if rules == VERSION_2 {
        let test = |(line, denied): &(String, Option<String>)| {
            let expect = if denied.is_some() { "deny" } else { "allow" };
            json!({"user": "netop", "cwd": "/home/netop", "run": line, "expect": expect})
        };
        let tests = Vec::from_iter(real.iter().map(test));
        host.write("/tmp/tested.yaml", format!("{rules}tests: {}", json!(tests)));
        let report = host.root("sessionctl check --policy /tmp/tested.yaml");
        assert!(report.ok().contains(&format!("its {} tests pass", real.len())), "{report:#?}");
    }
}

#[test]
fn under_version_2_rules() {
    check_local(VERSION_2);
}

#[test]
fn under_version_1_rules() {
    check_local(VERSION_1);
}

#[test]
fn under_a_server_that_is_asked_about_what_is_typed() {
    let host = host!(prepared());
    let _server = host.tacacs_server(4949);
    let deny = "^/usr/local/bin/tool never|^/usr/bin/dash -c tool plain|^/usr/bin/env .*(B=1|HOME=).*/usr/local";
    crate::tacacs::set_policy(&host, json!({"deny": deny}));
    host.write(
        AUTHD_CONFIG,
        format!("tacacs.ask_about = 'typed'\n{}", host.tacacs_table("127.0.0.1:4949")),
    );
    host.restart_daemon();
    check_explain(&host, &real_verdicts(&host), "--ask-servers");
}

#[test]
fn where_they_cannot_know_they_say_so() {
    let host = host!(prepared());
    host.write(RULES, format!("{VERSION_2}tests: [{{run: sudo sh -c 'tool $X', expect: allow}}]"));
    assert!(
        host.root("sessionctl check")
            .ok()
            .contains("cannot tell what /usr/bin/dash goes on to run")
    );
    for (line, note) in [
        ("tool plain".into(), "which programs it starts by itself cannot be known"),
        (
            format!("sudo sh -c {}", quote("cd /; tool never")),
            "which command it goes on to run cannot be known",
        ),
        ("sudo env -S 'tool never'".into(), "which command it goes on to run cannot be known"),
        ("ip netns e x tool".into(), "which command it goes on to run cannot be known"),
        ("sudo --preserve-env=B tool plain".to_owned(), "which variables it keeps cannot be known"),
    ] {
        let explained = host.root(&format!("sessionctl explain --user netop -- {line}"));
        assert!(explained.ok().contains(note), "{line}: {explained:#?}");
    }
}
