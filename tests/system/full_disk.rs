//! Something else fills the disk, and the reserve bridges that.

use crate::{
    access::set_rules,
    accounting::await_empty_spool,
    approvals::{TOUCH, approve, request, with_leads},
    host::{AUDIT_LOG, AUTHD_CONFIG, CONFIG, Host, STATE},
};
use serde_json::json;

const PART_USED: &str =
    "the disk of the audit log is full, and you have used up your part of its reserve";
const UNTIL_REFUSED: &str =
    "a=$(printf %01800d 0); for i in {1..999}; do /bin/true $i $a || exit; echo $i; done";

#[test]
fn each_command_is_on_the_disk_and_only_who_uses_up_their_part_is_refused() {
    let host = host!(Host::on_disk("2m", ""));
    host.write(CONFIG, "recording = 'output'");
    host.ssh("netop", "/bin/true before").ok();
    let filler = host.keep_disk_full();
    let greedy = host.ssh("viewer", UNTIL_REFUSED);
    greedy.fails(126, PART_USED);
    host.ssh("viewer", ":").fails(125, PART_USED);
    assert_eq!(host.ssh("netop", "/bin/echo bystander").ok(), "bystander");
    host.wait_for_no_wrapper();
    let doctor = host.root("sessionctl doctor");
    assert!(
        doctor.code == 1 && doctor.out.contains("the state directory's disk is full"),
        "{doctor:#?}"
    );

    host.stop_daemon("KILL");
    let logged = host
        .records(&json!({"user": "viewer", "command": "/usr/bin/true", "outcome": "permitted"}));
    assert!(logged.len() > 20 && logged.len() == greedy.out.lines().count(), "{greedy:?}");
    let id = host.record(json!({"args": ["bystander"]}))["session"].as_str().unwrap().to_owned();
    assert_eq!(host.root(&format!("sessionctl replay {id} --text")).ok(), "bystander");
    host.start_daemon("");
    host.wait_for(&format!(
        "ssh viewer@localhost '{UNTIL_REFUSED}' 2>&1 | grep 'part of its reserve'"
    ));
    host.free_disk(&filler);
    host.ssh("viewer", "/bin/true").ok();
    host.wait_for(
        "sessionctl status --json | jq -e '.storage | .reserve_left_bytes > .reserve_bytes * 0.9'",
    );
    assert!(host.records(&json!({"event": "lost"})).is_empty());
    host.root("sessionctl verify").ok();
}

#[test]
fn accounting_goes_on_and_counts_against_the_users_part() {
    let host = host!(Host::on_disk("2m", ""));
    let _server = host.tacacs_server(4949);
    host.stop_daemon("TERM");
    host.write(
        AUTHD_CONFIG,
        format!("methods = ['local']\n{}", host.tacacs_table("127.0.0.1:4949")),
    );
    host.start_daemon("");
    host.write(CONFIG, "recording = 'output'");
    host.keep_disk_full();
    // Each accounting record repeats the start of this line.
    let long =
        format!("for i in {{1..999}}; do /bin/true $i || exit; echo $i; done # {:1800}.", "");
    let greedy = host.ssh("viewer", &long);
    greedy.fails(126, PART_USED);
    assert_eq!(host.ssh("netop", "/bin/echo bystander").ok(), "bystander");
    host.wait_for_no_wrapper();
    await_empty_spool(&host);
    let commands = host.root("grep '\"stop\"' /tmp/tacacs-4949.jsonl | grep -c cmd=/usr/bin/true");
    assert_eq!(commands.ok(), greedy.out.lines().last().unwrap());
    assert!(host.records(&json!({"event": "lost"})).is_empty());
}

#[test]
fn a_disk_without_inodes_is_bridged_too() {
    let host = host!(Host::on_disk("64m,nr_inodes=400", "audit.max_bytes = 4096"));
    host.write(CONFIG, "recording = 'output'");
    host.root(&format!("cd {STATE}; mkdir filler; touch filler/{{1..400}}"))
        .fails(1, "No space left");
    host.wait_for("sessionctl status | grep 'disk is full'");
    host.wait_for("ssh viewer@localhost : 2>&1 | grep 'part of its reserve'");
    host.ssh("netop", "for i in {1..30}; do /bin/true || exit; done").ok();
    host.root("sessionctl prune --user viewer --before 0s").ok();
    assert_eq!(host.root("sessionctl log --command true | wc -l").ok(), "30");
    host.wait_for_no_wrapper();
    host.root("sessionctl verify").ok();
}

#[test]
fn other_files_that_fill_the_disk_have_no_evidence_removed() {
    let host = host!(Host::on_disk("64m", ""));
    host.write(CONFIG, "recording = 'output'");
    host.ssh("netop", "head -c 8M /dev/zero").ok();
    host.wait_for_no_wrapper();
    host.root(&format!("touch -d '10 days ago' {STATE}/recordings/*")).ok();
    host.keep_disk_full();
    host.wait_for("ssh netop@localhost 'for i in {1..99}; do printf %09999d; sleep 0.01; done' 2>&1 | grep -a 'part of its reserve'");
    host.root("sessionctl prune --before 2001-01-01").ok();
    assert!(host.records(&json!({"event": "recording_removed"})).is_empty());
}

#[test]
fn a_huge_command_takes_nobody_elses_part() {
    let host = host!(Host::on_disk("2m", ""));
    host.keep_disk_full();
    let ran =
        host.ssh("viewer", "a=$(printf %0100000d 0); /bin/true $a $a $a; id $a $a $a 2>&-; :");
    assert!(ran.err.contains(PART_USED), "{ran:?}");
    host.record(json!({"command": "/usr/bin/id", "truncated": true, "args_bytes": 300_003}));
    host.ssh("netop", "for i in {1..30}; do /bin/true || exit; done").ok();
}

#[test]
fn a_busy_rescue_user_can_free_the_disk_even_when_the_reserve_is_gone() {
    let host = host!(Host::on_disk("2m", ""));
    host.write(CONFIG, "rescue_users = ['netop']\nrecording = 'output'");
    host.ssh("viewer", "/bin/echo").ok();
    host.root(&format!("cat /dev/zero >{STATE}/filler")).fails(1, "No space left");
    host.ssh("netop", &UNTIL_REFUSED.replace("999", "400")).ok();
    host.ssh("viewer", ":").fails(125, "the audit log cannot be written");
    host.ssh("netop", "forbidden /tmp/ran").fails(126, "denied by policy");
    host.root("sessionctl prune --user viewer --before 0s").ok();
    host.ssh("netop", &format!("sudo rm {STATE}/filler")).ok();
    host.wait_for("sessionctl log --command rm | grep filler && ssh viewer@localhost :");
    assert_eq!(host.root("sessionctl log --command true | wc -l").ok(), "400");
    host.root("sessionctl log --event rescue | grep 'cannot be written' && sessionctl verify").ok();
}

#[test]
fn with_audit_failure_continue_no_command_is_stopped_and_no_record_lost() {
    for setting in ["audit_failure = 'continue'", "audit.audit_failure = 'continue'"] {
        let host = host!(Host::on_disk("1m", setting));
        let filler = host.keep_disk_full();
        host.ssh("netop", &UNTIL_REFUSED.replace("999", "130")).ok();
        assert!(host.read("/var/log/authd.log").contains("No space left"));
        assert!(host.read(AUDIT_LOG).ends_with("}\n"));
        host.free_disk(&filler);
        host.wait_for("[ $(sessionctl log --command true | wc -l) = 130 ]");
        host.root("sessionctl verify").ok();
    }
}

#[test]
fn the_records_of_a_login_that_ends_without_a_daemon_outlast_a_reboot() {
    let host = host!(Host::on_disk("4m", ""));
    host.write(CONFIG, "fail_policy = 'open'");
    host.stop_daemon("KILL");
    host.ssh("netop", "/bin/true with-room").ok();
    host.wait_for_no_wrapper();
    host.keep_disk_full();
    host.ssh("netop", "/bin/true when-full").ok();
    host.wait_for_no_wrapper();
    host.root("rm -r /run/session-wrapper").ok();
    host.start_daemon("");
    for word in ["with-room", "when-full"] {
        host.record(json!({"args": [word], "source": "fail_policy"}));
    }
    host.wait_for(&format!("! ls {STATE}/undelivered/*.pb"));
}

#[test]
fn what_is_revoked_or_refused_stays_so() {
    let host = host!(with_leads(Host::on_disk("2m", ""), "", &[]));
    host.write(CONFIG, "rescue_users = ['viewer']");
    set_rules(
        &host,
        "",
        &[TOUCH, "match: { group: dba, run_as: root, command: whoami }, action: allow"],
    );
    for user in ["netop", "viewer"] {
        host.root(&format!("sessionctl grant {user} dba --for 2h --reason INC-7")).ok();
    }
    let ids = ["a", "b"].map(|name| request(&host, &format!("sudo touch /tmp/{name}")));
    ids.iter().for_each(|id| approve(&host, id));
    let filler = host.keep_disk_full();
    host.ssh("viewer", &format!("sessionctl approve {} --deny", ids[0])).ok();
    let mut approver = host.login("viewer");
    host.root(&format!(": >{STATE}/reserve; ! cat /dev/zero >>{STATE}/filler")).ok();
    host.root("sessionctl revoke netop").ok();
    assert!(approver.ask(&format!("sessionctl approve {} --deny; echo $?", ids[1])).ends_with('0'));
    host.stop_daemon("KILL");
    host.free_disk(&filler);
    host.start_daemon("");
    assert_eq!(host.root("sessionctl grants --json | jq -r '.[].user'").ok(), "viewer");
    host.ssh("netop", "sudo touch /tmp/a").fails(1, "viewer has refused");
    host.ssh("netop", "sudo touch /tmp/b").fails(1, "denied by policy");
}
