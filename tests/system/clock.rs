//! The daemon's clock is set forward and back.

use crate::{
    access::set_rules,
    approvals::{TOUCH, approve, request, with_leads},
    host::{AUDIT_LOG, AUTHD_CONFIG, CONFIG, Host, STATE, wait_until},
};
use serde_json::json;

#[test]
fn a_start_with_the_clock_years_ahead_removes_only_what_is_really_old() {
    let host = host!();
    host.write(CONFIG, "recording = 'output'");
    host.write(AUTHD_CONFIG, "audit = { max_bytes = 4096, keep = 1, keep_days = 30 }");
    for days in [89, 91] {
        host.ssh("netop", "for i in {1..9}; do /bin/true $i; done").ok();
        host.wait_for_no_wrapper();
        host.root(&format!(
            "cd {STATE}/recordings; touch -d '{days} days ago' $(ls -t | head -n 1)"
        ))
        .ok();
    }
    host.set_daemons_clock("+5y");
    host.restart_daemon();
    host.wait_for("sessionctl log --event recording_removed | grep keep_days");
    // This waits for the daemon to finish looking at its files.
    host.root("sessionctl prune --before 2001-01-01").ok();
    assert_eq!(host.root(&format!("ls {STATE}/recordings | wc -l")).ok(), "1");
    assert_eq!(host.root("sessionctl log --command true | wc -l").ok(), "18");
}

#[test]
fn setting_it_back_neither_revives_nor_ends_a_grant_or_an_approval() {
    let host = host!(with_leads(Host::running(), "", &[]));
    host.set_daemons_clock("+0");
    set_rules(
        &host,
        "",
        &[TOUCH, "match: { group: dba, run_as: root, command: whoami }, action: allow"],
    );
    let is_granted = |user| host.ssh(user, "sudo whoami").code == 0;
    host.root("sessionctl grant netop dba --for 1s --reason a; sessionctl grant plain dba --for 2h --reason b").ok();
    wait_until("the short one has ended", || !is_granted("netop"));
    let ended = host.record(json!({"action": "grant", "target": "netop dba"}))["until"]
        .as_str()
        .unwrap()
        .to_owned();
    approve(&host, &request(&host, "sudo touch /tmp/ran"));
    let into_its_time = format!("echo $(($(date -d {ended} +%s) - $(date +%s) - 1))");
    for offset in [&*into_its_time, "echo -3d"] {
        for is_running in [true, false] {
            if !is_running {
                host.stop_daemon("KILL");
            }
            host.set_daemons_clock(host.root(offset).ok());
            if !is_running {
                host.start_daemon("");
            }
            assert_eq!(["netop", "plain"].map(is_granted), [false, true], "{offset}");
        }
    }
    host.ssh("netop", "sudo touch /tmp/ran").ok();
    host.root("sessionctl grant netop dba --for 1h --reason c").ok();
    assert!(is_granted("netop"));

    approve(&host, &request(&host, "sudo touch /tmp/late"));
    host.set_daemons_clock("+0");
    assert!(!is_granted("netop"));
    host.set_daemons_clock("-3d");
    assert!(!is_granted("netop"));
    host.ssh("netop", "sudo touch /tmp/late").fails(1, "denied by policy");
}

#[test]
fn a_boot_with_the_clock_behind_ends_all_grants() {
    let host = host!(Host::running());
    set_rules(&host, "", &["match: { group: dba, run_as: root, command: whoami }, action: allow"]);
    let grant = || host.root("sessionctl grant netop dba --for 2h --reason a").ok().to_owned();
    grant();
    for (offset, is_kept) in [("+0", true), ("-1d", false)] {
        host.stop_daemon("KILL");
        // The machine's uptime goes on, so all of the earlier boot is moved before it.
        host.root(&format!(
            r#"cd {STATE}; jq -c '.boot_id = "earlier" | .saved = .booted' clock.json >new; mv new clock.json
            jq -c '.written = 0' grants.json >new; mv new grants.json"#
        ))
        .ok();
        host.set_daemons_clock(offset);
        host.start_daemon("");
        assert_eq!(host.ssh("netop", "sudo whoami").code == 0, is_kept, "{offset}");
    }
    grant();
    host.ssh("netop", "sudo whoami").ok();
}

#[test]
fn since_finds_the_records_and_the_faults_from_before_a_step_back() {
    let host = host!();
    host.ssh("netop", "for i in {1..300}; do /bin/true $i; done; /bin/true before").ok();
    host.wait_for_no_wrapper();
    host.set_daemons_clock("-3d");
    host.restart_daemon();
    host.root("for i in {1..60}; do sessionctl revoke netop; done").ok();
    host.set_daemons_clock("+0");
    host.ssh("netop", "/bin/true after").ok();
    host.wait_for_no_wrapper();
    assert_eq!(host.root("sessionctl log --since 1h --command true | wc -l").ok(), "302");
    host.root("sessionctl verify --since 1h").ok();
    host.root(&format!("sed -i s/before/erofeb/ {AUDIT_LOG}")).ok();
    assert!(host.root("sessionctl verify --since 1h").out.contains("was changed"));
}
