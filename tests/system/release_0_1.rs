//! What release 0.1 wrote, under this release.

use crate::host::{AUDIT_LOG, Host};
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
    host.root("sessionctl check").ok();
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
