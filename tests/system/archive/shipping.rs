//! Each byte leaves the host once and in order, and an auditor reads it back.

use super::{STATE, TABLE, faults, log_in, read, recording_host, reinstall_as, ship};
use crate::{
    host::{AUDIT_LOG, AUTHD_CONFIG, CONFIG, Host},
    storage::start_shipper,
};
use serde_json::json;

/// Asserts that the log objects of `sandbox`, in the order of their numbers, are the local log.
#[track_caller]
fn assert_shipped_once(host: &Host) {
    let shipped = "ls /tmp/archive/sandbox/log/*/* | sort -t _ -k 3,3 | xargs zcat";
    let local = format!(
        "cd {STATE}; zcat -f /dev/null $(find audit.older -type f | sort) $(ls -v audit.jsonl* | tac)"
    );
    host.root(&format!("cmp <({shipped}) <({local})")).ok();
}

#[test]
fn an_open_login_is_shipped_and_outlasts_the_wiping_of_its_host() {
    let host = host!(recording_host(TABLE));
    let shipper = start_shipper(&host);
    let mut login = host.login("netop");
    let id = host.record(json!({"event": "session_start"}))["session"].as_str().unwrap().to_owned();
    login.ask("/bin/echo still-$((1 + 1))-open");
    host.wait_for(&format!(
        "sessionctl replay --archive file:///tmp/archive {id} --text | grep still-2-open"
    ));
    host.wait_for("sessionctl log --archive file:///tmp/archive --command echo | grep ' sandbox '");
    assert!(host.root("sessionctl status --prometheus").ok().contains("archive_failing 0"));
    host.root("sessionctl archive run --once").fails(1, "another `sessionctl archive run`");

    // A shipper that is told to stop first ships what is left.
    login.ask("/bin/echo last-words");
    login.finish();
    host.record(json!({"event": "recording_digest", "complete": true}));
    host.stop_daemon("TERM");
    host.root(&format!("kill {shipper}")).ok();
    host.wait_for_exit(&shipper);
    assert_shipped_once(&host);
    let as_stored = ["--text", "--cast", "--commands"]
        .map(|form| host.root(&format!("sessionctl replay {id} {form}")).out);
    host.root(&format!("rm -r {STATE} {AUTHD_CONFIG}")).ok();
    for (form, expected) in ["--text", "--cast", "--commands"].iter().zip(as_stored) {
        assert_eq!(read(&host, &format!("replay {id} {form}")).out, expected);
    }
    assert!(read(&host, &format!("report {id}")).ok().contains("last-words"));
    let found = host.root("sessionctl search last-words --json --archive file:///tmp/archive | jq -r .found_in | sort -u | xargs");
    assert_eq!(found.ok(), "exec screen");
    assert!(faults(&read(&host, "verify --json")).is_empty());
    assert_eq!(faults(&host.root("find /tmp/archive -type f -exec touch -d '1 hour ago' {} +; sessionctl verify --json --archive file:///tmp/archive")), ["silent"]);
}

#[test]
fn each_byte_arrives_once_through_rotation_outages_and_kills() {
    let host = host!(Host::bare());
    host.root(&format!(
        "start-sshd; cp -r /run/project/tests/data/release-0.2/state {STATE}; rm {STATE}/last-good*"
    ))
    .ok();
    host.write(AUTHD_CONFIG, format!("audit = {{ max_bytes = 8192, keep = 1 }}\n{TABLE}"));
    host.start_daemon("");
    assert!(host.root("sessionctl doctor").out.contains("`sessionctl archive run` has never run"));
    for round in 0..12 {
        host.ssh("netop", "for i in {1..15}; do /bin/true $i; done").ok();
        host.wait_for_no_wrapper();
        // The shipper is killed at each of the calls by which it makes something durable.
        let (call, when) = (if round < 6 { "fsync" } else { "fdatasync" }, 1 + round % 6);
        let ran = host.root(&format!("strace -f -o /dev/null -e inject={call}:signal=KILL:when={when} sessionctl archive run --once"));
        assert!(when > 3 || ran.code != 0, "{ran:#?}");
    }
    host.root("mv /tmp/archive /tmp/away; touch /tmp/archive").ok();
    host.root("sessionctl archive run --once").fails(1, "Not a directory");
    assert!(host.root("sessionctl status").ok().contains("Not a directory"));
    assert_eq!(host.root("sessionctl doctor").code, 1);
    host.root("rm /tmp/archive; mv /tmp/away /tmp/archive").ok();
    ship(&host);
    host.wait_for(&format!("! ls {STATE}/audit.jsonl.2 && ! ls {STATE}/audit.older/*.jsonl"));
    assert!(host.root("sessionctl doctor").out.contains("ok      the archive lags by"));
    assert_shipped_once(&host);
    host.root(&format!(
        "zcat /tmp/archive/sandbox/recordings/*/* | cmp - {STATE}/recordings/*.rec"
    ))
    .ok();
    // The old records are from a host of another name.
    let report = read(&host, "verify --local --json");
    assert!(faults(&report).iter().all(|kind| kind == "forged_host"), "{report:#?}");
}

#[test]
fn a_clock_that_is_set_back_hides_no_record() {
    let host = host!(recording_host(TABLE));
    log_in(&host, "netop", "/bin/true first");
    ship(&host);
    log_in(&host, "netop", "/bin/true second");
    host.root("faketime -f -3d sessionctl archive run --once").ok();
    log_in(&host, "netop", "/bin/true third");
    host.root("faketime -f +3d sessionctl archive run --once").ok();
    host.root("faketime -f -9d sessionctl archive run --once").ok();
    ship(&host);
    assert_shipped_once(&host);
    assert_eq!(host.root("sessionctl log --archive file:///tmp/archive --since 1h --command true | awk '{print $7}' | xargs").ok(), "first second third");
    assert!(
        faults(&read(&host, "verify --json")).is_empty()
            && faults(&read(&host, "verify --json --since 1h")).is_empty()
    );
}

#[test]
fn a_fleet_is_read_in_time_order_and_a_reinstall_is_no_fault() {
    let host = host!(recording_host(TABLE));
    let mut ids = Vec::new();
    for (number, name) in ["web1", "db1", "web1"].into_iter().enumerate() {
        reinstall_as(&host, name);
        ids.push(log_in(
            &host,
            "netop",
            &format!("forbidden /tmp/x{number}; /bin/echo shown-$((40 + {number}))"),
        ));
        ship(&host);
    }
    let columns = |ran: crate::host::Ran, column: usize| {
        Vec::from_iter(ran.ok().lines().map(|line| line.split(' ').nth(column).unwrap().to_owned()))
    };
    assert_eq!(columns(read(&host, "log --decision deny"), 1), ["web1", "db1", "web1"]);
    assert_eq!(columns(read(&host, "log --decision deny --host 'w*'"), 2), [&*ids[0], &ids[2]]);
    assert_eq!(columns(read(&host, "log --typed -n 1 --host db1"), 2), [&*ids[1]]);
    assert_eq!(columns(read(&host, "search shown-41"), 1), [&*ids[1], &ids[1]]);
    assert!(read(&host, "log --until 2020-01-01").ok().is_empty());
    assert!(
        read(&host, &format!("log --tree --session {}", ids[1]))
            .ok()
            .contains("  /usr/local/bin/forbidden")
    );
    let report = read(&host, "verify --json");
    assert!(faults(&report).is_empty() && report.out.contains("new_series"), "{report:#?}");
    assert!(faults(&read(&host, "verify --json --local")).is_empty());

    // Only the objects of that host and time are opened.
    let opened = |options: &str| {
        host.root(&format!("strace -f -e openat sessionctl log --archive file:///tmp/archive {options} 2>&1 | grep -c 'openat.*jsonl.gz'")).out
    };
    assert_eq!(
        [
            opened(""),
            opened("--host db1"),
            opened("--since 2999-01-01"),
            opened("--until 2020-01-01")
        ],
        ["3\n", "1\n", "0\n", "0\n"]
    );
    let on_a_terminal = host
        .root("script -qec 'sessionctl log --archive file:///tmp/archive >/dev/null' /dev/null");
    assert!(on_a_terminal.ok().contains("0 of 2 hosts read"));

    // A host that has only lost track of what it shipped sends it again, and readers see it once.
    host.root(&format!("rm -r {STATE}/archive")).ok();
    ship(&host);
    assert_eq!(columns(read(&host, "log --decision deny"), 1).len(), 3);
    assert!(faults(&read(&host, "verify --json")).is_empty());
}

#[test]
fn suggest_drafts_from_the_whole_fleet() {
    let host = host!(recording_host(TABLE));
    host.write(crate::host::RULES, "version: 2\ndefault_action: deny\nrules: []");
    for (name, command) in [("web1", "/usr/bin/uptime"), ("db1", "/usr/bin/free")] {
        reinstall_as(&host, name);
        log_in(&host, "netop", command);
        ship(&host);
    }
    let draft = read(&host, "suggest --denied --group netops");
    assert!(draft.ok().contains("uptime") && draft.out.contains("free"), "{draft:#?}");
}

#[test]
fn only_what_has_been_shipped_is_removed_for_room_or_for_its_age() {
    let host = host!(Host::on_disk("64m", TABLE));
    host.write(CONFIG, "recording = 'output'");
    let noisy = "head -c 6M /dev/zero";
    let shipped = log_in(&host, "netop", noisy);
    ship(&host);
    let [unshipped, old] = [noisy, "/bin/true old"].map(|command| log_in(&host, "netop", command));
    host.root(&format!("touch -d '100 days ago' {STATE}/recordings/{old}.rec")).ok();
    host.restart_daemon();
    let left = host.root("sessionctl prune --user netop --before 99d --json").json();
    assert!(left["unshipped_files"] == 1 && left["recordings"] == 0, "{left}");
    host.root(&format!("touch {STATE}/recordings/{old}.rec")).ok();
    log_in(&host, "netop", noisy);
    host.wait_for(&format!("! ls {STATE}/recordings/{shipped}.rec"));
    host.root(&format!("ls {STATE}/recordings/{{{unshipped},{old}}}.rec")).ok();
    ship(&host);
    assert!(faults(&read(&host, "verify --json --local")).is_empty());

    // What an operator removes unshipped is counted, and the archive shows where it was.
    log_in(&host, "viewer", "/bin/true unshipped");
    host.root("sessionctl prune --user viewer --before 0s --unshipped").ok();
    ship(&host);
    let status = host.root("sessionctl status --json").json()["archive"].clone();
    assert!(
        status["lost_records"].as_u64() > Some(0)
            && status["lost_recording_bytes"].as_u64() > Some(0)
    );
    let report = read(&host, "verify --json --local");
    assert!(
        faults(&report).is_empty() && report.out.contains("before it had shipped them"),
        "{report:#?}"
    );
    host.root("sessionctl prune --user netop --before 0s").ok();
    assert!(faults(&read(&host, "verify --json --local")).is_empty());
}

#[test]
fn a_full_disk_stops_no_shipping() {
    let host = host!(Host::on_disk("8m", TABLE));
    host.write(CONFIG, "recording = 'output'");
    let id = log_in(&host, "netop", "head -c 900K /dev/urandom");
    let filler = host.keep_disk_full();
    for word in ["one", "two"] {
        log_in(&host, "viewer", &format!("/bin/true {word}"));
        ship(&host);
    }
    assert_eq!(read(&host, "log --command true").ok().lines().count(), 2);
    host.root(&format!("zcat /tmp/archive/sandbox/recordings/{id}/* | wc -c | grep '^92....$'"))
        .ok();
    assert!(faults(&read(&host, "verify --json")).is_empty());
    host.root("mv /tmp/archive /tmp/away; ! sessionctl archive run --once").ok();
    assert!(host.root("sessionctl status").ok().contains("lacks what this host has shipped"));
    host.free_disk(&filler);
}

#[test]
fn nothing_counts_as_shipped_to_a_directory_that_is_not_mounted() {
    let host = host!(recording_host("archive.url = 'file:///tmp/mount/fleet'"));
    host.root("mkdir -p /tmp/mount /tmp/server/fleet").ok();
    host.root("sessionctl archive run --once").fails(1, "does not exist; mount it");
    host.root("mount --bind /tmp/server /tmp/mount").ok();
    ship(&host);
    host.root("umount /tmp/mount; mkdir -p /tmp/mount/fleet/sandbox/log").ok();
    log_in(&host, "netop", "/bin/true meanwhile");
    host.root("sessionctl archive run --once").fails(1, "lacks what this host has shipped");
    assert!(host.root("sessionctl doctor").out.contains("the archive cannot be written"));
    host.root("unshare --uts sh -c 'hostname renamed; cp -a /var/lib/session-wrapper /tmp/state; sessionctl --state-dir /tmp/state archive run --once'")
        .fails(1, "lacks what this host has shipped");
    assert_eq!(host.root("find /tmp/mount -type f").ok(), "");
    host.root("mount --bind /tmp/server /tmp/mount").ok();
    ship(&host);
    assert!(
        host.root("sessionctl log --archive file:///tmp/server/fleet").ok().contains("meanwhile")
    );
}

#[test]
fn records_that_root_removes_before_they_are_shipped_are_counted() {
    let host = host!(recording_host(TABLE));
    log_in(&host, "netop", "/bin/true shipped");
    ship(&host);
    let shipped = host.json_lines(AUDIT_LOG).len();
    log_in(&host, "netop", "/bin/true removed");
    let removed = host.json_lines(AUDIT_LOG).len() - shipped;
    host.root(&format!("rm {AUDIT_LOG}")).ok();
    log_in(&host, "netop", "/bin/true later");
    ship(&host);
    assert_eq!(host.root("sessionctl status --json").json()["archive"]["lost_records"], removed);
    let commands = read(&host, "log --command true");
    assert!(commands.ok().contains("shipped") && commands.out.contains("later"), "{commands:#?}");
    assert_eq!(faults(&read(&host, "verify --json")), ["removed"]);
}

#[test]
fn a_group_can_read_a_directory_and_a_wrong_url_or_host_is_named() {
    let host = host!(recording_host(TABLE));
    host.root("install -d -m 2750 -g netops /tmp/archive").ok();
    log_in(&host, "netop", "/bin/true evidence");
    ship(&host);
    let log = |options: &str| {
        host.by_hand("netop", &format!("sessionctl log --archive file:///tmp/archive{options}"))
    };
    assert!(log("").ok().contains("evidence"));
    log(" --host sandbxo").fails(1, "has no host of that name");
    assert!(log("/sandbox").err.contains("looks like one host's directory"));
}
