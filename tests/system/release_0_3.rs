//! What release 0.3 wrote, under this release.

use crate::host::{AUDIT_LOG, Host, Ran, STATE, contains};
use serde_json::{Value, json};

const DATA: &str = "/run/project/tests/data/release-0.3";
const ARCHIVE: &str = "--archive file:///tmp/archive";
/// Requests and grants expire, and a host that has stopped shipping is a fault. So the programs run
/// at this time, a moment after the files were written.
const THEN: &str = "2027-01-02 09:46:00 UTC";
const STORED_RECORDS: usize = 33;
const SHIPPED_RECORDS: usize = 22;
const SHIPPED_LOGIN: &str = "b25cd73f8a204e32";
const UNSHIPPED_LOGIN: &str = "61facee12f34c38e";
const WAITING_REQUEST: &str = "93b3b21589b6";
const APPROVED_REQUEST: &str = "ed6d83ca20ea";

fn with_its_files() -> Host {
    let host = Host::bare();
    host.root(&format!(
        "set -e; cp {DATA}/etc/* /etc/session-wrapper; echo leads:x:61010:viewer >>/etc/group; start-sshd
        umask 077; cp -rT {DATA}/state {STATE}; cp -rT {DATA}/archive /tmp/archive"
    ))
    .ok();
    backdate_files(&host);
    host
}

/// An object's modification time says when it was stored, and git does not keep it.
fn backdate_files(host: &Host) {
    host.root(&format!("find {STATE} /tmp/archive -type f -exec touch -d '{THEN}' {{}} +")).ok();
}

fn backdated(command: &str) -> String {
    format!("NO_FAKE_STAT=1 faketime --exclude-monotonic '{THEN}' {command}")
}

fn sessionctl(host: &Host, arguments: &str) -> Ran {
    host.root(&backdated(&format!("sessionctl {arguments}")))
}

fn start_daemon(host: &Host) {
    host.root(&format!("{} </dev/null >/var/log/authd.log 2>&1 &", backdated("session-authd")))
        .ok();
    host.wait_for("sessionctl status");
}

#[track_caller]
fn assert_verifies(host: &Host, source: &str, records: usize, recordings: usize) {
    let report = sessionctl(host, &format!("verify {source}"));
    let counts = format!("ok      {records} records and {recordings} recordings ");
    assert!(report.ok().starts_with(&counts), "{report:#?}");
}

#[track_caller]
fn assert_lists(host: &Host, source: &str, stored: &[Value]) {
    let listed = sessionctl(host, &format!("log --json {source}"));
    let mut listed: Vec<Value> = listed.ok().lines().flat_map(serde_json::from_str).collect();
    listed.sort_by_key(|record| record["chain_seq"].as_u64());
    assert_eq!(listed.len(), stored.len());
    // An exit is listed with the command of its exec.
    listed.iter().zip(stored).for_each(|(listed, stored)| {
        assert!(contains(listed, stored), "{listed}\n{stored}");
    });
}

#[track_caller]
fn assert_replays(host: &Host, source: &str, login: &str, text: &str) {
    let replayed = sessionctl(host, &format!("replay {login} --text {source}"));
    assert!(replayed.ok().contains(text), "{replayed:#?}");
}

#[test]
fn its_log_verifies_and_the_chain_goes_on() {
    let host = host!(with_its_files());
    let stored = host.read(AUDIT_LOG);
    assert_verifies(&host, "", STORED_RECORDS, 3);
    assert_lists(&host, "", &host.json_lines(AUDIT_LOG));

    // Only the chain's head shows that the last line is gone.
    host.root(&format!("sed -i '$d' {AUDIT_LOG}")).ok();
    let report = sessionctl(&host, "verify --json");
    assert!(report.code == 1 && report.out.contains("removed from the end"), "{report:#?}");
    host.root(&format!("cp {DATA}/state/audit.jsonl {AUDIT_LOG}")).ok();

    start_daemon(&host);
    host.record(json!({"event": "daemon_start", "chain_seq": STORED_RECORDS + 1}));
    host.record(json!({"event": "rules", "chain_seq": STORED_RECORDS + 2}));
    assert!(host.read(AUDIT_LOG).starts_with(&stored));
    assert_verifies(&host, "", STORED_RECORDS + 2, 3);
    assert_replays(&host, "", UNSHIPPED_LOGIN, WAITING_REQUEST);
}

#[test]
fn its_archive_verifies_lists_and_replays() {
    let host = host!(with_its_files());
    let stored = host.json_lines(AUDIT_LOG);
    host.root(&format!("rm -r {STATE}")).ok();
    assert_verifies(&host, ARCHIVE, SHIPPED_RECORDS, 2);
    assert_lists(&host, ARCHIVE, &stored[..SHIPPED_RECORDS]);
    assert_replays(&host, ARCHIVE, SHIPPED_LOGIN, APPROVED_REQUEST);
}

#[test]
fn shipping_goes_on_from_its_progress_without_a_gap_or_a_duplicate() {
    let host = host!(with_its_files());
    sessionctl(&host, "archive run --once").ok();
    let log_objects = "ls /tmp/archive/sandbox/log/*/* | sort -t _ -k 3,3";
    assert_eq!(
        host.root(&format!("{log_objects} | cut -d _ -f 2,3")).ok(),
        [1, 2, 3].map(|number| format!("1798883136-367737ef_{number:010}")).join("\n")
    );
    host.root(&format!("{log_objects} | xargs zcat | cmp - {AUDIT_LOG}")).ok();
    host.root(&format!(
        "zcat /tmp/archive/sandbox/recordings/*/* | cmp - <(cat {STATE}/recordings/*)"
    ))
    .ok();
    backdate_files(&host);
    assert_verifies(&host, ARCHIVE, STORED_RECORDS, 3);
    assert_replays(&host, ARCHIVE, UNSHIPPED_LOGIN, WAITING_REQUEST);
}

#[test]
fn its_requests_are_read_whole_and_can_be_answered() {
    let host = host!(with_its_files());
    let stored =
        |id| host.json_lines(&format!("{STATE}/approvals/{id}.json")).pop().expect("no request");
    let mut expected = stored(WAITING_REQUEST);
    start_daemon(&host);
    let listed = sessionctl(&host, "approve --json").json();
    let mut request = expected["request"].clone();
    request["requested"] = "2027-01-02T09:45:37Z".into();
    request["expires"] = "2027-01-02T10:45:37Z".into();
    assert!(contains(&listed[0], &request) && listed[1].is_null(), "{listed}");

    let approve = |id| host.ssh("viewer", &format!("sessionctl approve {id}"));
    approve(APPROVED_REQUEST).fails(1, "viewer has answered");
    approve(WAITING_REQUEST).ok();
    // The daemon has written the file again, so this also covers the fields that it does not list.
    let answered = stored(WAITING_REQUEST);
    expected["answer"] = json!({"approved": true, "approver": "viewer"});
    expected["request"]["expires"] = answered["request"]["expires"].clone();
    assert!(contains(&answered, &expected), "{answered}");
}

#[test]
fn its_grant_is_read_whole_and_counts() {
    let host = host!(with_its_files());
    start_daemon(&host);
    let grant = json!({
        "user": "netop", "group": "dba", "granted_by": "plain", "reason": "INC-7",
        "since": "2027-01-02T09:45:35Z", "until": "2027-01-02T11:45:35Z",
    });
    let listed = sessionctl(&host, "grants --json").json();
    assert!(contains(&listed[0], &grant) && listed[1].is_null(), "{listed}");
    assert_eq!(host.ssh("netop", "sudo whoami").ok(), "root");
    sessionctl(&host, "revoke netop").ok();
    host.ssh("netop", "sudo whoami").fails(1, "denied by policy");
}
