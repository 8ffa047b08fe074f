//! What release 0.2 wrote, and its supervisors, under this release.

use crate::host::{AUDIT_LOG, CONFIG, Host, RULES, contains};
use serde_json::{Value, json};

const DATA: &str = "/run/project/tests/data/release-0.2";
const OLD_ROLE: &str = "the role network-operator.yaml of release 0.2 has this fault";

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
fn check_warns_of_its_network_role_and_says_which_verdicts_can_change() {
    let host = host!(with_its_files());
    let report = host.root("sessionctl check").ok().to_owned();
    assert_eq!(report.matches(OLD_ROLE).count(), 2, "{report}");
    assert!(report.contains("Unlike in release 0.2"), "{report}");
    // A copy under another name, which nothing includes at present.
    host.root("cd /etc/session-wrapper/roles; mv network-operator.yaml ours.yaml; cp /run/project/packaging/roles/network-operator.yaml .").ok();
    let report = host.root("sessionctl check").ok().to_owned();
    assert!(report.contains("ours.yaml") && report.contains(OLD_ROLE), "{report}");
    let report = host.root("rm /etc/session-wrapper/roles/ours.yaml; sessionctl check");
    assert!(!report.ok().contains(OLD_ROLE), "{report:#?}");
}

#[test]
#[ignore = "needs scripts/build-released.sh to have run, as it has under scripts/test.sh"]
fn its_open_logins_go_on_under_the_new_daemon_and_pass_the_gate() {
    let Some(released) = crate::host::released("0.2") else { return };
    let host = host!(Host::bare_with(&released));
    host.write_program("/usr/local/bin/job", "#!/bin/sh\n/usr/bin/whoami\n");
    host.write(
        RULES,
        "version: 2
rules:
  - { match: { run_as: root, command: job }, action: allow, starts: [whoami] }
  - { match: { run_as: root, command: [nice, logname] }, action: allow }
  - { match: { command: [job, date] }, action: allow, starts: nothing }",
    );
    host.root("start-sshd").ok();
    host.start_daemon("");
    let mut login = host.login("netop");
    assert_eq!(login.ask("sudo job"), "root");
    host.upgrade_programs();
    host.root("sessionctl gate on").ok();

    assert_eq!(login.ask("sudo LANG=C nice job"), "root");
    host.record(json!({"command": "/usr/local/bin/job", "as_other": true, "chosen": true}));
    let helper = host.record(json!({"command": "/usr/bin/whoami", "as_other": true}));
    assert_eq!(helper.get("chosen"), None);
    for line in [
        "sudo whoami",
        "sudo date",
        "job",
        "sudo SUDO_UID=0 job",
        "sudo HOME=/etc job",
        "sudo TZ=/etc/hosts job",
        "SUDO_USER=x sudo --preserve-env=SUDO_USER job",
        "SHELL=/usr/bin/sudoedit sudo -s /etc/shadow",
        "sudo sudoedit-rs /etc/shadow",
    ] {
        assert!(login.ask(line).contains("denied by policy"), "{line}");
    }
    assert!(login.ask(":").is_empty() && login.finish() == 0);
}
