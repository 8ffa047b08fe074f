//! Recordings that cannot be stored, and floods of output.

use super::{STORE, ended, latest, recording, text};
use crate::host::{AUTHD_CONFIG, CONFIG, Host, SUPPORT};
use serde_json::json;

#[test]
fn a_crash_of_the_daemon_loses_nothing_and_one_of_the_supervisor_only_the_end() {
    let host = host!(recording("recording = 'output'\nauthorization_timeout_ms = 60000"));
    let mut login = host.login("netop");
    let (id, supervisor) = (latest(&host), login.ask("echo $PPID"));
    login.ask("echo before");
    host.stop_daemon("KILL");
    login.ask("echo meanwhile");
    host.start_daemon("");
    login.ask("echo after");
    host.wait_for(&format!("sessionctl replay {id} --text | grep -x after"));
    host.root(&format!("kill -KILL {supervisor}; printf '1\\0\\0' >>{STORE}/{id}.rec")).ok();
    host.wait_for_no_wrapper();
    let ran =
        host.root(&format!("sessionctl replay {id} --text | grep -xE 'before|meanwhile|after'"));
    assert!(
        ran.ok() == "before\nmeanwhile\nafter" && ran.err.contains("stops before the login's end"),
        "{ran:#?}"
    );
}

#[test]
fn by_default_the_login_ends() {
    let host = host!(recording("recording = 'output'\nauthorization_timeout_ms = 2000"));
    host.write(AUTHD_CONFIG, "recordings.max_login_mib = 1");
    host.restart_daemon();
    let ran = host.ssh("-tt netop", "yes");
    assert!(
        ran.out.ends_with("cannot be recorded: it has reached the limit of 1 MiB\r\n")
            && ran.out.len() < 4 << 20
    );
    host.record(json!({"event": "recording_gap", "session": ended(&host), "message": "it has reached the limit of 1 MiB"}));

    let mut login = host.login("netop");
    host.stop_daemon("TERM");
    login.send("echo unkept");
    host.wait_for_no_wrapper();
    host.start_daemon("");
    host.record(json!({"event": "recording_gap", "session": latest(&host)}));
}

#[test]
fn or_it_goes_on_in_bounded_memory_and_the_gap_is_recorded() {
    let host = host!(recording(
        "recording = 'output'\nrecording_failure = 'continue'\nauthorization_timeout_ms = 2000"
    ));
    let mut login = host.login("netop");
    let (id, supervisor) = (latest(&host), login.ask("echo $PPID"));
    let peak = || -> u64 {
        host.root(&format!("awk '/VmHWM/ {{print $2}}' /proc/{supervisor}/status"))
            .ok()
            .parse()
            .unwrap()
    };
    let (flood, before) = ("for i in {1..40}; do printf %01000000d 0; done", peak());
    assert_eq!(login.ask(flood).len(), 40_000_000);
    host.wait_for(&format!("[ $(stat -c %s {STORE}/{id}.rec) -gt 40000000 ]"));
    host.signal_daemon("STOP");
    assert_eq!(login.ask(flood).len(), 40_000_000);
    assert!(peak() - before < 20_000, "from {before} to {} kB", peak());
    host.signal_daemon("CONT");
    crate::host::wait_until("it is recorded again", || {
        login.ask("echo resumed");
        host.root(&format!("tail -c 1000 {STORE}/{id}.rec | grep -a resumed")).code == 0
    });
    assert_eq!(login.finish(), 0);
    let lost =
        host.record(json!({"event": "recording_gap", "session": id}))["bytes"].as_u64().unwrap();
    assert!((35_000_000..40_010_000).contains(&lost), "{lost}");
}

#[test]
fn a_full_disk_or_a_daemon_without_the_call_is_such_a_failure() {
    let host = host!(Host::bare());
    host.root("start-sshd; mkdir -p /run/tacacs /var/lib/session-wrapper/recordings
        mount -t tmpfs -o size=4k,mode=700 tmpfs /var/lib/session-wrapper/recordings; echo >/var/lib/session-wrapper/recordings/filler").ok();
    let try_both = |cause| {
        host.write(CONFIG, "recording = 'output'");
        host.ssh("netop", "echo ran").fails(125, &format!("it cannot be recorded: {cause}"));
        for lenient in [
            "recording_failure = 'continue'",
            "fail_policy = 'open'",
            "recording_failure = 'end'\nrescue_users = ['netop']",
        ] {
            host.write(CONFIG, format!("recording = 'output'\n{lenient}"));
            assert_eq!(host.ssh("netop", "echo ran").ok(), "ran");
        }
    };
    host.start_daemon("");
    let full = "the daemon cannot write it: No space left on device (os error 28)";
    try_both(full);
    host.record(json!({"event": "recording_gap", "message": full}));
    host.stop_daemon("TERM");
    let _server =
        host.server(&format!("python3 {SUPPORT}/agent_v1.py serve unix:/run/tacacs/tacacs.sock"));
    try_both("the daemon is of a kind or a release that keeps no recordings");
}

#[test]
fn a_client_that_takes_no_output_does_not_keep_its_login_from_being_killed() {
    let host = host!(recording("recording = 'output'"));
    let _stalled = host.job("ssh -tt netop@localhost yes");
    host.wait_for("ps -C yes -o stat= | grep S");
    host.wait_for(&format!("[ $(cat {STORE}/*.rec | wc -c) -gt 900000 ]"));
    host.root(&format!("sessionctl kill {}", latest(&host))).ok();
}

#[test]
fn an_old_recording_is_removed_and_the_log_says_so() {
    let host = host!(recording("recording = 'output'"));
    let [old, recent] = [91, 89].map(|days| {
        host.ssh("netop", "echo words").ok();
        let id = ended(&host);
        host.root(&format!("touch -d '{days} days ago' {STORE}/{id}.rec")).ok();
        id
    });
    host.restart_daemon();
    host.record(json!({"event": "recording_removed", "session": old, "user": "netop", "message": "keep_days"}));
    host.wait_for(&format!("! ls {STORE}/{old}.rec"));
    assert!(text(&host, &recent) == "words");
}
