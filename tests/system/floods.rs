//! One user against the others: budgets, oversized commands, and the limits during an outage.

use crate::host::{AUTHD_CONFIG, CONFIG, Host, STATE, wait_until};
use serde_json::json;

/// Sets `a` to 100,000 control bytes, and `big` to 1.5 MB of arguments.
const BIG: &str = r"a=$(printf %0100000d 0 | tr 0 '\1'); big=($a{,,,,,,,,,,,,,,})";

fn peak_megabytes(host: &Host, pid: &str) -> u64 {
    host.root(&format!("awk '/VmHWM/ {{print int($2 / 1024)}}' /proc/{pid}/status"))
        .ok()
        .parse()
        .unwrap()
}

#[test]
fn an_oversized_denied_command_is_cut_and_a_permitted_one_is_kept_whole() {
    let host = host!();
    let ran = host.ssh("viewer", &format!("{BIG}; printf '%s\\0' \"${{big[@]}}\" | sha256sum; forbidden \"${{big[@]}}\"; /bin/true $a last"));
    let denied =
        host.record(json!({"outcome": "prevented", "truncated": true, "args_bytes": 1_500_015}));
    assert_eq!(denied["args_digest"], format!("sha256:{}", &ran.ok()[..64]));
    assert!(denied.to_string().len() < 60_000);
    assert_eq!(host.record(json!({"command": "/usr/bin/true"}))["args"][1], "last");
    assert!(host.root("sessionctl log --decision deny").ok().contains("cut from 1500015 bytes"));
}

#[test]
fn a_user_who_floods_the_log_is_slowed_and_refused_and_pushes_nobody_out() {
    // The first command waits for a verdict, the second is allowlisted, and the third is denied.
    for (profile, command) in [
        ("lockdown", "/bin/true"),
        ("lockdown", "id"),
        ("lockdown", "forbidden"),
        ("audit", "/bin/true"),
    ] {
        let host = host!();
        host.write(AUTHD_CONFIG, "audit = { max_bytes = 65536, keep = 2, user_mib_per_day = 1 }");
        host.write(CONFIG, format!("profile.mode = '{profile}'"));
        host.restart_daemon();
        host.ssh("netop", "/bin/true evidence").ok();
        let mut flooder = host.login("viewer");
        let said = flooder.ask(&format!(
            "a=$(printf %08000d 0); a=${{a//0/$'\\1'}}; for i in {{1..300}}; do
                said=$({command} $a 2>&1); [[ $said == *refused* ]] && break; done; echo \"${{said:0:200}}\""
        ));
        assert!(
            said.contains("refused: you have used up your daily share of the audit log"),
            "{command}: {said}"
        );
        assert!(flooder.ask("touch /tmp/ran; [ -e /tmp/ran ] || echo absent").ends_with("absent"));
        host.wait_for("sessionctl log --user viewer --event over_budget | grep refused");
        assert_eq!(host.ssh("netop", "/bin/echo unaffected").ok(), "unaffected");
        assert!(host.root("sessionctl log --user netop").ok().contains("true evidence"));
        assert_eq!(
            host.root("sessionctl status --json").json()["users_over_budget"],
            json!(["viewer"])
        );
        assert!(host.root("sessionctl doctor").out.contains("flooding the audit log: viewer"));
        host.stop_daemon("TERM");
        assert!(
            host.root("sessionctl log --event over_budget")
                .ok()
                .contains("records were only counted")
        );
        host.root("sessionctl verify").ok();
    }
}

#[test]
fn many_large_execs_at_once_are_slowed_and_take_bounded_memory() {
    let host = host!();
    let mut flooder = host.login("viewer");
    let supervisor = flooder.ask("echo $PPID");
    flooder.send("big=($(yes -- --password=a | head -n 90000)); for i in {1..40}; do forbidden \"${big[@]}\" 2>&- & done");
    host.record(json!({"event": "over_budget", "user": "viewer", "message": "slowed: too many very long commands"}));
    assert_eq!(host.ssh("netop", "/bin/echo unaffected").ok(), "unaffected");
    assert_eq!(flooder.ask("/bin/echo small"), "small");
    assert!(
        peak_megabytes(&host, &supervisor) < 150 && peak_megabytes(&host, &host.daemon_pid()) < 150
    );
}

#[test]
fn the_limits_on_undelivered_records_hold_and_what_does_not_fit_is_counted() {
    const LOGINS: u64 = 4;
    const EXECS: u64 = 8;
    let host = host!(Host::on_disk("64m", ""));
    host.root("mkdir -p /run/session-wrapper/undelivered; mount -t tmpfs -o size=24m,mode=700 tmpfs /run/session-wrapper/undelivered").ok();
    host.write(CONFIG, "profile.mode = 'audit'");
    let mut logins = Vec::from_iter((0..LOGINS).map(|_| host.login("viewer")));
    let mut other = host.login("netop");
    host.stop_daemon("TERM");
    for login in &mut logins {
        login.ask(&format!(
            "{}; for i in {{1..{EXECS}}}; do /bin/true \"${{big[@]}}\"; done",
            BIG.replace(r"'\1'", "x")
        ));
    }
    logins.iter_mut().for_each(|login| login.send("exit"));
    drop(logins.into_iter().map(crate::host::Job::finish).collect::<Vec<_>>());
    other.ask("/bin/true evidence");
    other.finish();
    host.wait_for_no_wrapper();
    let files = format!("{{{STATE},/run/session-wrapper}}/undelivered/*.pb");
    let used: u64 = host.root(&format!("cat {files} | wc -c")).ok().parse().unwrap();
    assert!((15 << 20..30 << 20).contains(&used), "{used}");
    host.start_daemon("");
    host.wait_for(&format!("[ -z \"$(ls {files})\" ]"));
    let log = |filter: &str| host.root(&format!("sessionctl log --json | jq -s '{filter}'")).json();
    assert_eq!(log(r#"map(select(.event == "exec" and .args == ["evidence"])) | length"#), 1);
    // Each login's records are numbered, so the last number says how many there were.
    wait_until("each record is logged or counted", || {
        let of_viewer = r#"map(select(.user == "viewer" and .seq))"#;
        let made = log(&format!(
            r#"{of_viewer} | group_by(.session) | map(map(select(.event == "session_end").seq) | max) | add"#
        ));
        made == log(&format!(r#"{of_viewer} | map(.count // 1) | add"#))
    });
    assert!(log(r#"map(select(.event == "lost").count) | add"#).as_u64() > Some(0));
}

#[test]
fn records_are_counted_even_if_there_is_no_room_for_a_file_of_their_login() {
    let host = host!();
    host.write(CONFIG, "profile.mode = 'audit'");
    host.stop_daemon("TERM");
    host.root(&format!(
        "rm {STATE}/reserve; for dir in {{{STATE},/run/session-wrapper}}/undelivered; do
            mkdir -p $dir; mount -t tmpfs -o size=4k,mode=700 tmpfs $dir; echo >$dir/filler; done"
    ))
    .ok();
    // The records are the login's start and end, the execs of bash and true, and true's exit.
    host.ssh("viewer", "/bin/true; :").ok();
    host.wait_for_no_wrapper();
    host.start_daemon("");
    assert_eq!(host.record(json!({"event": "lost", "source": "wrapper"}))["count"], 5);
    assert_eq!(host.root("sessionctl status --json").json()["records_lost"], 5);
}

#[test]
fn commands_that_need_no_verdict_cannot_outrun_their_records() {
    let host = host!();
    host.write(CONFIG, "profile.mode = 'audit'");
    let mut login = host.login("viewer");
    let supervisor = login.ask("echo $PPID");
    // These are below the size at which execs always take turns, and slow for the daemon to mask.
    let mut ask = |command| login.ask(command);
    ask("a=$(yes -- --password=a | head -n 1100 | xargs)");
    wait_until("the user is slowed", || {
        ask("for i in {1..20}; do /bin/true \"$a\"; done");
        !host
            .records(
                &json!({"event": "over_budget", "message": "slowed: too many very long commands"}),
            )
            .is_empty()
    });
    ask("touch /tmp/marker");
    host.record(json!({"args": ["/tmp/marker"]}));
    assert!(
        host.records(&json!({"event": "lost"})).is_empty()
            && peak_megabytes(&host, &supervisor) < 60
    );
}

#[test]
fn in_an_outage_a_command_is_refused_once_its_record_could_not_be_kept() {
    let host = host!();
    let mut login = host.login("viewer");
    login.ask(BIG);
    host.stop_daemon("TERM");
    let said = login.ask(r#"for i in {1..50}; do id "${big[@]}" 2>&-; done; id"#);
    assert!(said.contains("id: refused: the daemon is out of reach, and this login cannot hold any more records for it"), "{said}");
}
