//! What release 0.2 wrote, under this release.

use crate::host::{AUDIT_LOG, CONFIG, Host, RULES, contains};
use serde_json::{Value, json};

const DATA: &str = "/run/project/tests/data/release-0.2";

fn with_its_files() -> Host {
    let host = Host::bare();
    host.root(&format!(
        "set -e; cp -r {DATA}/etc/* /etc/session-wrapper; umask 077; cp -rT {DATA}/state /var/lib/session-wrapper; start-sshd"
    ))
    .ok();
    host
}

fn verdicts(records: &[Value]) -> Vec<String> {
    let execs = records.iter().filter(|record| record["event"] == "exec");
    execs.map(|exec| format!("{} {} {}", exec["command"], exec["decision"], exec["rule"])).collect()
}

#[test]
fn its_files_open_whole_and_give_the_same_verdicts() {
    let host = host!(with_its_files());
    let stored = host.json_lines(AUDIT_LOG);
    let listed = host.root("sessionctl log --json");
    let listed: Vec<Value> = listed.ok().lines().flat_map(serde_json::from_str).collect();
    // An exit is listed with the command of its exec.
    assert_eq!(listed.len(), stored.len());
    assert!(listed.iter().zip(&stored).all(|(listed, stored)| contains(listed, stored)));
    let start = host.record(json!({"event": "session_start"}));
    let report = host.root(&format!("sessionctl report {}", start["session"]));
    assert!(report.ok().contains("LOOPBACK,UP,LOWER_UP"), "{report:#?}");

    host.start_daemon("");
    host.ssh("-tt netop", start["original_command"].as_str().unwrap());
    host.wait_for_no_wrapper();
    assert_eq!(verdicts(&host.json_lines(AUDIT_LOG)[stored.len()..]), verdicts(&stored));
}

#[test]
fn its_last_good_rules_and_configuration_serve() {
    let host = host!(with_its_files());
    host.write(RULES, "version: 2\nrulse: []");
    host.start_daemon("");
    // Only the stored copy says that netop is a rescue user.
    host.write(CONFIG, "nonsense");
    host.ssh("viewer", "true").fails(125, "config.toml");
    host.ssh("netop", "sudo ip -br link show lo").ok();
    host.record(json!({"rule": "configure", "source": "local"}));
}

#[test]
fn check_warns_that_its_network_role_amounts_to_root() {
    let host = host!(with_its_files());
    let warned = || {
        host.root("sessionctl check | grep '^warning.*amounts to root' | grep -o 'rule `[a-z]*`' | sort -u")
            .out
    };
    assert_eq!(warned(), "rule `capture`\nrule `configure`\n");
    host.root("cp /run/project/packaging/roles/* /etc/session-wrapper/roles").ok();
    assert_eq!(warned(), "");
}
