//! The audit log on a real disk, and its copy for syslog.

use crate::host::{AUDIT_LOG, AUTHD_CONFIG, Host, STATE};
use serde_json::json;

#[test]
fn a_login_leaves_its_records_in_order() {
    let host = host!();
    host.ssh("netop", "id; /bin/true a; forbidden b; exit 3");
    host.record(json!({"event": "session_end"}));
    let mut records = host.records(&json!({"v": 1, "user": "netop"}));
    records.retain(|record| record["event"] != "exit");
    let expected = [
        json!({"event": "session_start", "decision": "allow", "profile": "lockdown", "reporter": {"uid": 0}}),
        json!({"event": "exec", "command": "/usr/bin/bash", "source": "allowlist"}),
        json!({"event": "exec", "command": "/usr/bin/id", "args": [], "decision": "allow", "source": "allowlist"}),
        json!({"event": "exec", "command": "/usr/bin/true", "args": ["a"], "source": "local", "cwd": "/home/netop", "run_as": "netop"}),
        json!({"event": "exec", "decision": "deny", "rule": "no-forbidden", "outcome": "prevented"}),
        json!({"event": "session_end", "exit_status": 3, "session": records[0]["session"]}),
    ];
    assert!(
        records.len() == 6
            && records
                .iter()
                .zip(&expected)
                .all(|(found, wanted)| crate::host::contains(found, wanted)),
        "{records:#?}"
    );
    assert!(records[0]["time"].as_str().unwrap().ends_with('Z'));
    assert_eq!(host.root(&format!("stat -c %a {AUDIT_LOG}")).ok(), "600");
}

#[test]
fn it_rotates_and_is_read_back_across_rotations_and_a_torn_line() {
    let host = host!();
    host.write(AUTHD_CONFIG, "audit = { max_bytes = 4096, keep = 100 }");
    host.restart_daemon();
    let mut follower = host.job("sessionctl log --follow --command true");
    host.ssh("netop", "for i in {1..50}; do /bin/true $i; done").ok();
    host.stop_daemon("KILL");
    host.root(&format!("printf '{{\"v\":1,\"ti' >>{AUDIT_LOG}")).ok();
    host.start_daemon("");
    host.ssh("netop", "for i in {51..100}; do /bin/true $i; done").ok();
    assert!(host.exists(&format!("{AUDIT_LOG}.5")));
    let listed = host.root("sessionctl log --command true");
    assert!(listed.ok().lines().count() == 100 && listed.err.contains("damaged line"));
    for (number, line) in (1..).zip(listed.out.lines()) {
        assert!(
            line.contains(&format!("/usr/bin/true {number} ")) && follower.line() == line,
            "{line}"
        );
    }
}

#[test]
fn a_log_that_cannot_be_written_is_reported_and_its_losses_outlast_a_restart() {
    let host = host!(Host::on_disk("256k", "audit.audit_failure = 'continue'"));
    host.stop_daemon("TERM");
    // The reserve is gone. The last line is torn, and ends exactly where the file's last block does.
    host.root(&format!(
        "rm {STATE}/reserve; truncate -s $(wc -c <{AUDIT_LOG}) {AUDIT_LOG}; truncate -s 4096 {AUDIT_LOG}; ! cat /dev/zero >/var/lib/session-wrapper/filler"
    ))
    .ok();
    host.start_daemon("");
    host.ssh("netop", "for i in {1..10}; do /bin/true $i; done").ok();
    host.wait_for_no_wrapper();
    let waiting = host.root("sessionctl status --json").json()["records_in_memory"].clone();
    assert!(waiting.as_u64() > Some(20));
    let trouble = format!("{waiting} audit records are only in memory");
    let doctor = host.root("sessionctl doctor");
    assert!(doctor.code == 1 && doctor.out.contains(&trouble), "{doctor:#?}");
    assert!(host.root("sessionctl status").ok().contains(&trouble));
    assert!(doctor.out.contains("disk is full"));
    assert!(host.root("sessionctl status --prometheus").ok().contains("audit_failing 1"));

    host.restart_daemon();
    host.root("rm /var/lib/session-wrapper/filler").ok();
    // The record of the daemon's stop could not be written either.
    let count = waiting.as_u64().unwrap() + 1;
    host.record(json!({"event": "lost", "source": "audit_log", "count": count}));
    assert_eq!(host.root("sessionctl status --json").json()["audit_error"], "");

    host.stop_daemon("TERM");
    host.root("mount -o remount,ro /var/lib/session-wrapper").ok();
    host.start_daemon("");
    host.ssh("netop", "/bin/true meanwhile").ok();
    assert!(host.root("sessionctl status").ok().contains("Read-only file system"));
    host.root("mount -o remount,rw /var/lib/session-wrapper").ok();
    host.wait_for("sessionctl log --command true | grep meanwhile");
    assert_eq!(host.root("sessionctl log --event lost | wc -l").ok(), "1");
}

#[test]
fn by_default_nothing_runs_while_the_log_cannot_be_written() {
    let host = host!(Host::on_disk("8m", ""));
    let mut login = host.login("netop");
    host.stop_daemon("TERM");
    host.root(&format!("mount -o remount,ro {STATE}")).ok();
    host.start_daemon("");
    let said = login.ask("touch /tmp/ran; id");
    assert!(
        said.contains("id: refused: the audit log cannot be written") && !host.exists("/tmp/ran"),
        "{said}"
    );
    host.ssh("netop", "true").fails(125, "session refused: the audit log cannot be written");
    host.root(&format!("mount -o remount,rw {STATE}")).ok();
    host.record(json!({"args": ["/tmp/ran"], "outcome": "prevented", "source": "audit_log"}));
    assert_eq!(login.ask("id -un"), "netop");
}

#[test]
fn removing_truncating_or_renumbering_its_files_hides_no_later_record() {
    let host = host!();
    let mut follower = host.job("sessionctl log --follow --command true");
    let mut run = |word: &str, then: &str| {
        host.ssh("netop", &format!("/bin/true {word}")).ok();
        host.wait_for_no_wrapper();
        host.root(&format!("cd /var/lib/session-wrapper; {then}")).ok();
        assert!(follower.line().contains(&format!("true {word} ")), "{word}");
    };
    run("first", "");
    run("copied", "cp audit.jsonl audit.jsonl.3; : >audit.jsonl");
    run("truncated", "");
    host.record(json!({"event": "log_reopened", "message": "the file was truncated"}));
    run("removed", "cp audit.jsonl /tmp/kept; rm audit.jsonl");
    run("last", "");
    host.record(json!({"event": "log_reopened", "message": "the file was removed"}));

    host.stop_daemon("KILL");
    host.root("cd /var/lib/session-wrapper; mv audit.jsonl audit.jsonl.1; cp /tmp/kept audit.jsonl.2; mv audit.jsonl.{3,5}").ok();
    let words = host.root("sessionctl log --command true | awk '{print $6}' | xargs");
    assert_eq!(words.ok(), "first copied truncated removed last");
}

#[test]
fn it_is_copied_to_syslog() {
    let host = host!();
    let (mut logger, _) = host.server("python3 -uc 'import socket; s = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM); s.bind(\"/run/log\"); print(\"ready\")\nwhile 1: print(s.recv(8192).decode())'");
    host.write(AUTHD_CONFIG, "audit = { syslog = true, syslog_socket = '/run/log' }");
    host.restart_daemon();
    host.ssh("netop", "forbidden $(printf %020000d 1)");
    let line = std::iter::repeat_with(|| logger.line())
        .find(|line| line.is_empty() || line.contains("\"deny\""))
        .unwrap();
    let record = line.strip_prefix(&format!("<86>session-authd[{}]: ", host.daemon_pid())).unwrap();
    assert!(crate::host::contains(
        &serde_json::from_str(record).unwrap(),
        &json!({"command": "/usr/local/bin/forbidden", "truncated": true})
    ));
}

#[test]
fn a_log_of_format_1_is_read() {
    let host = host!();
    let ran = host.root("sessionctl --state-dir /run/project/tests/data/format-1 log --json");
    let stored = host.json_lines("/run/project/tests/data/format-1/audit.jsonl");
    assert!(stored.len() > 5 && ran.err.is_empty());
    assert_eq!(
        ran.ok()
            .lines()
            .map(|line| serde_json::from_str(line).unwrap())
            .collect::<Vec<serde_json::Value>>(),
        stored
    );
}

#[test]
fn a_record_too_large_for_the_daemon_is_counted_and_holds_up_no_other() {
    let host = host!();
    host.root("install /run/bin/session-wrapper /tmp").ok();
    let script = "ulimit -s unlimited; a=$(printf %0100000d 1); /bin/true $(for i in {1..50}; do echo $a; done); /bin/echo after";
    let ran = host.by_hand(
        "netop",
        &format!("/tmp/session-wrapper --fail-policy open -- bash -c '{script}'"),
    );
    assert!(ran.ok() == "after" && ran.err.contains("server error"), "{ran:#?}");
    host.record(json!({"event": "lost", "count": 1}));
    let id = host.record(json!({"args": ["after"], "source": "local"}))["session"].clone();
    assert!(id.as_str().unwrap().starts_with("u61001-"));
}
