//! The hash chain, and what `sessionctl verify` says about a log and recordings that were altered.

use crate::host::{AUDIT_LOG, AUTHD_CONFIG, CONFIG, Host, STATE, wait_until};
use serde_json::{Value, json};

/// Alters a copy of the state directory, and returns the first fault that `verify` then names.
#[track_caller]
pub fn first_fault(host: &Host, alteration: &str) -> Value {
    host.root(&format!("rm -rf /tmp/copy; cp -a {STATE} /tmp/copy; cd /tmp/copy; {alteration}"))
        .ok();
    let ran = host.root("sessionctl --state-dir /tmp/copy verify --json");
    let report: Value = serde_json::from_str(&ran.out).unwrap_or_else(|_| panic!("{ran:#?}"));
    assert!(ran.code == 1 && report["ok"] == false, "{alteration}: {ran:#?}");
    report["problems"]
        .as_array()
        .unwrap()
        .iter()
        .find(|one| one["level"] == "error")
        .unwrap()
        .clone()
}

/// A command that does what a power cut can.
fn zeros(file: &str, offset: &str) -> String {
    format!("dd if=/dev/zero of={file} bs=1 seek={offset} count=1024 conv=notrunc")
}

#[test]
fn it_names_the_first_record_that_was_changed_removed_added_or_reordered() {
    let host = host!();
    host.write(AUTHD_CONFIG, "audit = { max_bytes = 8192, keep = 3 }");
    for signal in ["TERM", "KILL", "TERM"] {
        host.stop_daemon(signal);
        host.root(&format!("[ {signal} = TERM ] || printf '{{\"v\":1,\"ti' >>{AUDIT_LOG}")).ok();
        host.start_daemon("");
        host.ssh("netop", "for i in {1..18}; do /bin/true $i; done").ok();
        host.wait_for_no_wrapper();
        assert!(host.root("sessionctl verify").ok().contains("are as they were written"));
    }
    host.wait_for(&format!("! ls {STATE}/audit.jsonl.4 && ! ls {STATE}/audit.older/*.jsonl"));
    host.stop_daemon("TERM");
    let events = host.root("sessionctl log --json | jq -r .event | uniq | xargs");
    assert!(
        host.exists(&format!("{STATE}/audit.older/0000000001.jsonl.gz"))
            && events.ok().ends_with("daemon_stop"),
        "{events:?}"
    );
    for (alteration, kind, file, line) in [
        ("sed -i '3s/\"v\":1/\"v\":2/' audit.jsonl.1", "changed", "audit.jsonl.1", json!(3)),
        ("sed -i '1s/\"v\":1/\"v\":2/' audit.jsonl.3", "changed", "audit.jsonl.3", json!(1)),
        ("sed -i 3d audit.jsonl.1", "removed", "audit.jsonl.1", json!(3)),
        ("sed -i 3p audit.jsonl.1", "added", "audit.jsonl.1", json!(4)),
        ("sed -i '3a{\"v\":1}' audit.jsonl.1", "added", "audit.jsonl.1", json!(4)),
        ("sed -i '3{h;d};5G' audit.jsonl.1", "reordered", "audit.jsonl.1", json!(3)),
        ("rm audit.jsonl.2", "removed", "audit.jsonl.1", json!(1)),
        ("rm audit.jsonl.3", "removed", "audit.jsonl.2", json!(1)),
        ("sed -i '$d' audit.jsonl", "removed", "audit.jsonl", Value::Null),
        ("rm audit.older/*", "removed", "audit.jsonl.3", json!(1)),
        ("rm audit.jsonl*", "removed", "audit.jsonl", Value::Null),
        (
            "rm audit.older/*; sed -i 's/,\"chain_seq.*/}/' audit.jsonl*",
            "removed",
            "audit.jsonl",
            Value::Null,
        ),
        ("rm chain-head.v1; sed -i '$d' audit.jsonl", "removed", "audit.jsonl", Value::Null),
        (
            "rm -r chain-head.v1 audit.older audit.jsonl.*; : >audit.jsonl",
            "removed",
            "audit.jsonl",
            Value::Null,
        ),
        (": >chain-head.v1", "removed", "audit.jsonl", Value::Null),
        (
            &zeros("audit.jsonl.1", "$(head -n 2 audit.jsonl.1 | wc -c)"),
            "damaged",
            "audit.jsonl.1",
            json!(3),
        ),
        (
            &zeros("audit.jsonl", "$(($(wc -c <audit.jsonl) - 99))"),
            "damaged",
            "audit.jsonl",
            Value::Null,
        ),
    ] {
        let fault = first_fault(&host, alteration);
        let expected = json!({"kind": kind, "file": format!("/tmp/copy/{file}"), "line": line});
        assert!(crate::host::contains(&fault, &expected), "{alteration}: {fault}");
    }
    let backdate = r#"sed -i '3s/"time":"..../"time":"2001/' /tmp/copy/audit.jsonl.1"#;
    let ran = host.root(&format!("rm -r /tmp/copy; cp -a {STATE} /tmp/copy; {backdate}; sessionctl --state-dir /tmp/copy verify --since 1d"));
    assert!(ran.code == 1 && ran.out.contains("was changed"), "{ran:#?}");
    // A daemon that starts on a shortened log does not cover that up.
    host.root(&format!("sed -i '$d' {AUDIT_LOG}")).ok();
    host.start_daemon("");
    let ran = host.root("sessionctl verify");
    assert!(ran.code == 1 && ran.out.contains("was removed before this line"), "{ran:#?}");
    host.wait_for("sessionctl verify --since 2999-01-01");
    host.stop_daemon("TERM");
    host.root(&format!("rm {STATE}/chain-head.v1")).ok();
    host.start_daemon("");
    assert!(host.root("sessionctl verify").out.contains("chain-head.v1 was missing"));
    for (damage, cause) in [
        ("head -c 86 /dev/zero >chain-head.v1", "as a power cut"),
        ("rm -r chain-head.v1 audit.*", "chain-head.v1 was missing"),
    ] {
        host.stop_daemon("TERM");
        host.root(&format!("cd {STATE}; {damage}")).ok();
        host.start_daemon("");
        assert!(host.root("sessionctl verify").out.contains(cause), "{damage}");
    }
}

#[test]
fn it_covers_a_recording_while_it_grows_and_when_it_has_ended() {
    let host = host!();
    host.write(CONFIG, "recording = 'output'");
    let mut login = host.login("netop");
    let id = host.record(json!({"event": "session_start"}))["session"].as_str().unwrap().to_owned();
    let file = format!("recordings/{id}.rec");
    assert_eq!(login.ask("echo while-it-grows"), "while-it-grows");
    host.wait_for(&format!("[ $(grep -ac while-it-grows {STATE}/{file}) -ge 2 ]"));
    let length = host.read(&format!("{STATE}/{file}")).find("while-it-grows").unwrap() as u64;
    wait_until("a digest covers it", || {
        host.records(&json!({"event": "recording_digest"}))
            .iter()
            .any(|one| one["bytes"].as_u64() > Some(length))
    });
    host.root("sessionctl verify").ok();
    assert_eq!(
        first_fault(&host, &format!("sed -i s/while-it-grows/nothing-at-all/ {file}"))["kind"],
        "changed"
    );

    login.finish();
    let digest =
        host.record(json!({"event": "recording_digest", "complete": true}))["digest"].clone();
    assert_eq!(
        digest,
        format!("sha256:{}", &host.root(&format!("sha256sum {STATE}/{file}")).ok()[..64])
    );
    for (alteration, kind) in [
        (format!("truncate -s -1 {file}"), "removed"),
        (format!("rm {file}"), "removed"),
        (format!("echo >>{file}"), "added"),
        (format!("cp {file} recordings/0123456789abcdef.rec"), "added"),
        (format!("cp {file} recordings/a.rec; touch -d 2020-01-01 recordings/a.rec"), "added"),
        (format!("n=$(wc -c <{file}); truncate -s -40 {file}; truncate -s $n {file}"), "damaged"),
    ] {
        let fault = first_fault(&host, &alteration);
        assert!(
            fault["kind"] == kind && fault["file"].as_str().unwrap().ends_with(".rec"),
            "{fault}"
        );
    }
    // What the daemon removes itself is no fault.
    host.wait_for_no_wrapper();
    host.root(&format!("touch -d '100 days ago' {STATE}/{file}")).ok();
    host.restart_daemon();
    host.record(json!({"event": "recording_removed"}));
    host.root("sessionctl verify").ok();
}

#[test]
fn the_files_of_earlier_releases_are_unchained_and_no_fault() {
    for release in ["format-1", "release-0.2/state"] {
        let host = host!(Host::bare());
        host.root(&format!(
            "cp -r /run/project/tests/data/{release} {STATE}; chmod -R go= {STATE}"
        ))
        .ok();
        let older = host.read(AUDIT_LOG).lines().count();
        assert_eq!(host.root("sessionctl verify --json").json()["unchained_records"], older);
        host.start_daemon("");
        let report = host.root("sessionctl verify --json").json();
        assert!(
            report["unchained_records"] == older && report["records"].as_u64() > Some(older as u64)
        );
        assert_eq!(first_fault(&host, &format!("sed -i {older}d audit.jsonl"))["line"], older);
    }
}

#[test]
fn keep_days_keeps_rotated_files_by_age_and_not_by_number() {
    let host = host!();
    host.write(AUTHD_CONFIG, "audit = { max_bytes = 4096, keep_days = 30 }");
    host.restart_daemon();
    host.ssh("netop", "for i in {1..80}; do /bin/true $i; done").ok();
    host.wait_for_no_wrapper();
    host.wait_for(&format!("ls {STATE}/audit.older/*4.jsonl.gz"));
    host.stop_daemon("TERM");
    host.root(&format!(
        "cd {STATE}; touch -d '31 days ago' audit.jsonl.* audit.older/*; touch -d '29 days ago' audit.jsonl.[12]"
    ))
    .ok();
    host.start_daemon("");
    host.wait_for(&format!("[ $(find {STATE} -name '*.jsonl*' -mtime +20 | wc -l) = 2 ]"));
    host.root("sessionctl log --event log_removed | grep keep_days").ok();
    host.root("sessionctl verify").ok();
}

#[test]
fn an_operator_record_says_what_came_of_the_action() {
    let host = host!();
    for (command, result) in [
        ("enable plain", "done"),
        ("enable plain", "unchanged"),
        ("enable nobody", "failed"),
        ("disable plain", "done"),
        ("disable plain", "unchanged"),
        ("kill 0123", "failed"),
    ] {
        let ran = host.root(&format!("sessionctl {command}"));
        let record = host.record(json!({"event": "operator"}));
        assert_eq!(format!("{} {}", record["action"], record["target"]).replace('"', ""), command);
        assert!(record["result"] == result && (ran.code == 1) == (result == "failed"), "{record}");
        assert!(result != "failed" || ran.err.contains(record["message"].as_str().unwrap()));
    }
}
