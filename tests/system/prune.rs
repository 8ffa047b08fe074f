//! `sessionctl prune`, and what `verify` makes of a log from which records were removed.

use crate::{
    host::{AUTHD_CONFIG, CONFIG, Host, STATE, wait_until},
    shares::FLOOD,
    verify::first_fault,
};
use serde_json::json;

fn words(host: &Host) -> String {
    host.root("sessionctl log --command true | awk 'length($6) < 9 {print $6}' | xargs").ok().into()
}

#[test]
fn it_frees_a_full_disk_of_one_users_flood_and_keeps_everybody_elses_records() {
    let host = host!(Host::on_disk("4m", ""));
    host.write(CONFIG, "recording = 'output'");
    host.ssh("netop", "/bin/true before").ok();
    wait_until("the user is refused", || {
        host.ssh("viewer", FLOOD).err.contains("share of the disk")
    });
    host.ssh("netop", "/bin/true after").ok();
    host.wait_for_no_wrapper();
    host.root(&format!("! cat /dev/zero >{STATE}/filler")).ok();
    host.by_hand("viewer", "sessionctl prune --before 0s").fails(1, "only root");
    let done = host.ssh("plain", "sudo sessionctl prune --user viewer --before 0s --json").json();
    assert!(
        done["freed_bytes"].as_u64() > Some(900_000) && done["recordings"].as_u64() > Some(0),
        "{done}"
    );
    let record = host
        .record(json!({"event": "operator", "action": "prune", "user": "plain", "result": "done"}));
    assert!(record["target"].as_str().unwrap().ends_with("--user viewer"));
    host.ssh("viewer", "/bin/true again").ok();
    assert_eq!(words(&host), "before after again");
    assert!(host.root("sessionctl log --user viewer").ok().contains("records were here"));
    host.wait_for_no_wrapper();
    host.root(&format!("rm {STATE}/filler; sessionctl verify")).ok();

    // A stand-in that the daemon did not write covers nothing up.
    let edit = |script: &str| {
        format!(
            "f=$(ls audit.older/* | head -n 1); zcat $f | sed -E '{script}' | gzip >new; mv new $f"
        )
    };
    let forge = r#"/"before"/s/"event":"exec"/"event":"records_removed","count":1/"#;
    for (script, kind) in
        [(forge, "removed"), ("/records_removed/d", "removed"), ("s/before/erofeb/", "changed")]
    {
        assert_eq!(first_fault(&host, &edit(script))["kind"], kind, "{script}");
    }
}

#[test]
fn it_removes_exactly_what_is_older_and_a_recording_that_stays_is_still_verified() {
    let host = host!();
    host.write(AUTHD_CONFIG, "audit = { max_bytes = 4096, keep = 2 }");
    host.write(CONFIG, "recording = 'output'");
    host.restart_daemon();
    let mut open = host.login("viewer");
    open.ask("echo still-open");
    let mut times = Vec::new();
    for word in ["a", "b", "c"] {
        host.ssh("netop", &format!("for i in 1 2 3 4 5 6; do /bin/true {word}; done")).ok();
        host.wait_for(&format!(
            "[ $(sessionctl log --json | grep -c '\"complete\":true') -gt {} ]",
            times.len()
        ));
        host.wait_for("! sessionctl sessions | grep netop");
        times.push(host.root("date -u +%FT%T.%6NZ").ok().to_owned());
    }
    for (time, left) in times.iter().zip(["b b b b b b c c c c c c", "c c c c c c", ""]) {
        let done = host.root(&format!("sessionctl prune --before {time} --json")).json();
        assert!(done["recordings"] == 1 && words(&host) == left, "{done}");
        host.root("sessionctl verify").ok();
    }
    assert!(
        host.root("sessionctl prune --before 2001-01-01").ok().starts_with("removed 0 records")
    );
    assert_eq!(host.root("sessionctl log --event operator | grep -c 'prune.*unchanged'").ok(), "1");
    open.finish();
    host.wait_for_no_wrapper();
    host.wait_for("sessionctl log --user viewer --json | grep '\"complete\":true'");
    host.root(&format!(
        "touch -d tomorrow {STATE}/recordings/*; sessionctl prune --before 0s; sessionctl verify"
    ))
    .ok();
    assert_eq!(
        first_fault(&host, "sed -i s/still-open/all-forged/ recordings/*")["kind"],
        "changed"
    );
    let old = "/run/project/tests/data/format-1/recordings/sample.rec";
    assert_eq!(
        first_fault(
            &host,
            &format!("cp {old} recordings; touch -d 2020-01-01 recordings/sample.rec")
        )["kind"],
        "added"
    );
}

#[test]
fn it_removes_the_files_of_earlier_releases_and_hides_no_tampering() {
    let host = host!(Host::bare());
    host.root(&format!("start-sshd; cp -r /run/project/tests/data/release-0.2/state {STATE}; chmod -R go= {STATE}; rm {STATE}/last-good*
        cd {STATE}; touch -d 2020-01-01 recordings/* audit.jsonl; mv audit.jsonl{{,.1}}")).ok();
    host.write(AUTHD_CONFIG, "audit.keep_days = 1\nrecordings.keep_days = 36500");
    host.start_daemon("");
    host.record(json!({"event": "log_removed", "message": "keep_days"}));
    host.wait_for(&format!("! ls {STATE}/audit.older/* && ls {STATE}/recordings/*"));
    host.root("sessionctl verify").ok();

    host.ssh("viewer", "/bin/true a; /bin/true b; /bin/true c").ok();
    host.wait_for_no_wrapper();
    host.stop_daemon("TERM");
    host.root(&format!(r#"sed -i '/\["b"\]/d' {STATE}/audit.jsonl"#)).ok();
    host.start_daemon("");
    host.root("sessionctl prune --user viewer --before 0s").ok();
    assert!(host.root("sessionctl verify").out.contains("removed before this line"));

    host.ssh("viewer", "/bin/true d").ok();
    host.wait_for_no_wrapper();
    host.stop_daemon("TERM");
    host.root(&format!(
        r#"cd {STATE}; sed '/\["d"\]/,$d' audit.jsonl >audit.jsonl.1; sed -i -n 's/\["d"\]/["e"]/; /\["e"\]/,$p' audit.jsonl"#
    ))
    .ok();
    host.start_daemon("");
    host.root("sessionctl prune --user viewer --before 0s").ok();
    assert!(host.root("sessionctl verify").out.contains("was changed"));
}
