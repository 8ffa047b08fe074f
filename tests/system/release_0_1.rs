//! What release 0.1 wrote, and its supervisors, under this release.

use crate::host::{AUDIT_LOG, Host, RULES};
use serde_json::json;

const DATA: &str = "/run/project/tests/data/release-0.1";

#[test]
fn its_files_open_whole_and_give_the_same_verdicts() {
    let host = host!(Host::bare());
    host.root(&format!(
        "set -e; cd {DATA}; cp *.toml *.yaml /etc/session-wrapper; install -D -m 600 -t /var/lib/session-wrapper audit.jsonl shells.json
        install -D -m 600 -t /run/session-wrapper/undelivered undelivered/*; usermod -s /usr/local/bin/session-wrapper plain; start-sshd"
    ))
    .ok();
    let stored = host.json_lines(AUDIT_LOG);
    assert_eq!(
        host.root("sessionctl log --json")
            .ok()
            .lines()
            .flat_map(serde_json::from_str)
            .collect::<Vec<serde_json::Value>>(),
        stored
    );
    assert!(host.root("sessionctl check").ok().contains("Unlike in release 0.1"));
    host.root("sessionctl disable plain; getent passwd plain | grep ':/bin/sh$'").ok();

    host.start_daemon("");
    host.record(json!({"args": ["undelivered"], "source": "rescue"}));
    host.ssh("netop", "sudo tail -n 1 /var/log/sshd.log; rm x; ls -d /").ok();
    let by_rules = |records: Vec<serde_json::Value>| -> Vec<String> {
        let judged = records
            .into_iter()
            .filter(|record| record["event"] == "exec" && record["source"] == "local");
        judged
            .take(4)
            .map(|record| {
                format!("{} {} {}", record["command"], record["decision"], record["rule"])
            })
            .collect()
    };
    assert_eq!(by_rules(host.json_lines(AUDIT_LOG).split_off(stored.len())), by_rules(stored));
}

#[test]
#[ignore = "needs scripts/build-released.sh to have run, as it has under scripts/test.sh"]
fn its_open_logins_go_on_under_the_new_daemon() {
    let Some(released) = crate::host::released("0.1") else { return };
    let host = host!(Host::bare_with(&released));
    host.write(RULES, "default_action: allow\nrules: [{match: {command: [/usr/local/bin/forbidden, /usr/bin/pkill]}, action: deny}]");
    host.root("start-sshd").ok();
    host.start_daemon("");
    let mut logins: Vec<_> = (0..20).map(|_| host.login("netop")).collect();
    for login in &mut logins {
        login.send("until [ -e /tmp/upgraded ]; do sleep 0.05 || echo failed; done; echo upgraded");
    }
    host.upgrade_programs();
    host.write("/tmp/upgraded", "");
    assert!(logins.iter_mut().all(|login| login.line() == "upgraded"));
    assert_eq!(host.root("sessionctl sessions --json").json().as_array().unwrap().len(), 20);

    let mut denies = |line: &str| logins[0].ask(line).contains("denied by policy");
    assert!(
        !denies("sudo id")
            && denies("sudo forbidden x")
            && denies("pkill -V")
            && denies("(exec -a pkill pgrep -V)")
    );
    host.set_rules("version: 2\nrules: [{match: {command: pgrep}, action: allow}, {match: {run_as: root, command: whoami}, action: allow}]");
    assert!(!denies("pgrep -V") && !denies("sudo whoami"));
    for line in [
        "pkill -V",
        "whoami",
        "sudo sh -c :",
        "sudo LD_PRELOAD=x whoami",
        "sudo -e /etc/motd",
        "sudo -s",
    ] {
        assert!(denies(line), "{line}");
    }
    assert_eq!(host.ssh("netop", "sudo whoami").ok(), "root");
    assert!(logins.into_iter().all(|mut login| login.ask(":").is_empty() && login.finish() == 0));
}
