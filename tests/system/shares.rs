//! One user fills their share of the disk, under default settings.

use crate::host::{AUTHD_CONFIG, CONFIG, Host, STATE, wait_until};
use serde_json::json;

/// Runs commands whose records do not compress, until one is refused.
pub const FLOOD: &str = "head -c 3M /dev/urandom | base64 -w 1500 | xargs -n 2 | while read -r a; do /bin/true $a || exit; done";
const OVER_SHARE: &str = "have used up your share of the disk";

fn latest_login(host: &Host) -> String {
    host.root("sessionctl log -n 1 --event session_start --json").json()["session"]
        .as_str()
        .unwrap()
        .into()
}

/// Runs a recorded login to its end, and returns the path of its recording.
fn record(host: &Host, user: &str, command: &str) -> String {
    host.ssh(user, command).ok();
    let id = latest_login(host);
    host.wait_for(&format!("sessionctl log --session {id} --json | grep '\"complete\":true'"));
    host.wait_for(&format!("! sessionctl sessions | grep {id}"));
    format!("{STATE}/recordings/{id}.rec")
}

#[test]
fn a_flood_of_the_log_is_slowed_and_refused_and_removes_nothing() {
    let host = host!(Host::on_disk("4m", ""));
    host.ssh("netop", "/bin/true evidence").ok();
    host.ssh("viewer", "/bin/true first").ok();
    host.stop_daemon("TERM");
    host.root(&format!("cd {STATE}; touch -d '60 days ago' audit.jsonl; mv audit.jsonl{{,.1}}"))
        .ok();
    host.start_daemon("");
    host.ssh("viewer", "/bin/true recent").ok();
    wait_until("the user is refused", || host.ssh("viewer", FLOOD).err.contains(OVER_SHARE));
    host.wait_for(
        "sessionctl log --user viewer --event over_budget | grep 'refused: over their share'",
    );
    host.ssh("viewer", ":").fails(125, OVER_SHARE);
    host.ssh("netop", "/bin/true more").ok();
    let words = |user| {
        host.root(&format!("sessionctl log --user {user} --command true | awk 'length($6) < 9 {{print $6}}' | xargs"))
    };
    // Only the flooder's own record from over a week ago has gone.
    assert_eq!([words("netop").ok(), words("viewer").ok()], ["evidence more", "recent"]);
    let status = host.root("sessionctl status --json").json();
    assert!(
        status["users_over_budget"] == json!(["viewer"]) && status["disk_is_nearly_full"] == false
    );
    assert_eq!(status["storage"]["users"][0]["user"], "viewer");
    assert!(host.root("sessionctl doctor").out.contains("viewer has used most of their share"));
    host.root("sessionctl verify").ok();

    host.root(&format!("mount -o remount,size=8m {STATE}")).ok();
    host.ssh("viewer", "/bin/true").ok();
}

#[test]
fn a_flood_of_output_ends_only_its_own_login_and_removes_no_recording() {
    let host = host!(Host::on_disk("200m", ""));
    host.write(CONFIG, "recording = 'output'\nauthorization_timeout_ms = 2000");
    let finished = record(&host, "netop", "head -c 20M /dev/zero");
    host.root(&format!("touch -d '60 days ago' {finished}")).ok();
    let (mut bystander, mut still_open) = (host.login("netop"), host.login("viewer"));
    assert_eq!(still_open.ask("printf %030000000d 0").len(), 30_000_000);
    let flood = host.root("ssh viewer@localhost head -c 300M /dev/zero >/dev/null");
    assert!(
        flood
            .err
            .contains(&format!("cannot be recorded: your records and recordings {OVER_SHARE}")),
        "{flood:?}"
    );
    for _ in 0..2 {
        assert_eq!(bystander.ask("printf %05000000d 0").len(), 5_000_000);
        assert_eq!(host.ssh("netop", "/bin/echo in").ok(), "in");
        host.restart_daemon();
    }
    assert_eq!(host.ssh("viewer", "/bin/echo in").ok(), "in");
    assert!(
        host.exists(&finished) && host.records(&json!({"event": "recording_removed"})).is_empty()
    );
}

#[test]
fn a_user_who_is_short_of_room_loses_their_own_recordings_of_over_a_week_ago() {
    let host = host!(Host::on_disk("64m", ""));
    host.write(CONFIG, "recording = 'output'");
    let files = [("netop", 80), ("viewer", 9), ("viewer", 8), ("viewer", 6)].map(|(user, days)| {
        let file = record(&host, user, "head -c 4M /dev/zero");
        host.root(&format!("touch -d '{days} days ago' {file}")).ok();
        file
    });
    record(&host, "viewer", "head -c 6M /dev/zero");
    host.record(
        json!({"event": "recording_removed", "user": "viewer", "message": "the user's share"}),
    );
    wait_until("the oldest has gone", || !host.exists(&files[1]));
    assert!(host.exists(&files[2]));
    host.ssh("viewer", "head -c 40M /dev/zero");
    assert_eq!(files.map(|file| host.exists(&file)), [true, false, false, true]);
    host.wait_for_no_wrapper();
    host.root("sessionctl verify").ok();
}

#[test]
fn builds_that_log_several_times_the_users_share_fit_into_it() {
    let host = host!(Host::on_disk("16m", ""));
    let build = r"flags=$(printf -- '-fno-option-%d -I./include/%d ' {1..100}{,})
        for i in {1..1500}; do /bin/true $flags $flags $flags file$i.o || exit; done";
    host.ssh("netop", build).ok();
    let log = host.root("sessionctl log --command true --json | wc -lc | xargs");
    let (lines, bytes) = log.ok().split_once(' ').unwrap();
    assert!(lines == "1500" && bytes.parse::<u64>().unwrap() > 15_000_000, "{log:?}");
    let notices = host.root("sessionctl log --event over_budget | grep -v 'very long'");
    assert_eq!(notices.out, "");
    host.wait_for_no_wrapper();
    let last = host.root(
        "sessionctl log --command true -n 1400 | awk '{print $(NF-1)}' | sed -n '1p;$p' | xargs",
    );
    assert_eq!(last.ok(), "file101.o file1500.o");
    assert_eq!(host.root("sessionctl log --event exit --command true | wc -l").ok(), "1500");
    host.root(&format!("zgrep -c file1.o {STATE}/audit.older/*1.jsonl.gz && sessionctl verify"))
        .ok();
}

#[test]
fn a_rescue_user_is_neither_slowed_nor_refused() {
    let host = host!(Host::on_disk("8m", ""));
    host.write(AUTHD_CONFIG, "audit.user_mib_per_day = 1");
    host.write(CONFIG, "rescue_users = ['netop']");
    host.restart_daemon();
    host.ssh("netop", FLOOD).ok();
    host.ssh("netop", "/bin/true").ok();
    assert_eq!(host.root("sessionctl log --event over_budget").ok(), "");
}
