//! A server that answers late is waited for, and one that answers at all is never bypassed.

use crate::{
    host::{CONFIG, Host, Job},
    tacacs::{received, session, set_mode, set_policy, with_servers},
};
use serde_json::json;

/// The servers' timeout is short, and the local rules would permit whatever reached them.
fn impatient(ports: &[u16], wrapper_timeout_ms: u32) -> (Host, Vec<(Job, String)>) {
    let settings =
        "methods = ['tacacs', 'local']\ntacacs = { timeout_ms = 200, accounting = false }";
    let (host, servers) = with_servers(ports, settings);
    host.write(CONFIG, format!("authorization_timeout_ms = {wrapper_timeout_ms}"));
    host.set_rules("default_action: allow\nrules: []\n");
    (host, servers)
}

#[test]
fn a_late_verdict_counts_even_if_the_server_answers_nothing_else_meanwhile() {
    let (host, servers) = host!(impatient(&[4949], 200_000));
    let server = &servers[0].1;
    set_policy(&host, json!({"unknown": ["viewer"]}));
    host.root("start-sshd").ok();
    let mut login = host.login("netop");
    let late = |run: &mut dyn FnMut() -> String| {
        host.root(&format!("kill -STOP {server}")).ok();
        let _resume = host.job(&format!(
            "until sessionctl status | grep -qw down; do sleep 0.05; done; kill -CONT {server}"
        ));
        let answer = run();
        host.wait_for("! sessionctl status | grep -w down");
        answer
    };
    assert_eq!(late(&mut || login.ask("/bin/echo ran")), "ran");
    host.record(json!({"args": ["ran"], "source": "tacacs", "decision": "allow"}));
    assert!(late(&mut || login.ask("forbidden /tmp/ran")).contains("not here"));
    assert!(late(&mut || host.ssh("viewer", "echo ran").err).contains("denied by policy"));
    assert_eq!(host.records(&json!({"source": "local"})).len(), 0);
}

#[test]
fn a_login_on_which_a_working_server_stays_silent_is_refused_and_opens_nothing_for_others() {
    let (host, _servers) = host!(impatient(&[4949], 3000));
    host.root("start-sshd").ok();
    let mut login = host.login("netop");
    set_policy(&host, json!({"silent_for": ["viewer"]}));
    host.ssh("viewer", "echo ran").fails(125, "answers other requests, but not this one");
    assert!(login.ask("forbidden /tmp/ran").contains("not here"));
    assert_eq!(host.records(&json!({"source": "local"})).len(), 0);
}

#[test]
fn a_slow_server_is_still_heard_when_the_next_one_fails() {
    let (host, _servers) = host!(impatient(&[4949, 4950], 200_000));
    set_mode(&host, 4950, "not-tacacs");
    let _release = host
        .job("until grep -qs held /tmp/tacacs-4950.jsonl; do sleep 0.05; done; touch /tmp/release");
    session(&host, "forbidden /tmp/ran held").fails(126, "not here");
}

#[test]
fn a_server_that_has_come_back_decides_at_once() {
    let (host, mut servers) = host!(impatient(&[4949], 5000));
    let (_job, pid) = servers.remove(0);
    host.root(&format!("kill {pid}")).ok();
    host.wait_for_exit(&pid);
    session(&host, "forbidden /tmp/own").ok();
    let _server = host.tacacs_server(4949);
    let before = received(&host, 4949, "authorize").len();
    session(&host, "forbidden /tmp/ran").fails(126, "not here");
    assert!(received(&host, 4949, "authorize").len() > before);
}

#[test]
fn a_user_cannot_shorten_the_time_that_a_server_has() {
    let (host, _servers) = host!(impatient(&[4949], 5000));
    host.by_hand("netop", "session-wrapper --authorization-timeout-ms 1 -c 'forbidden /tmp/ran'")
        .fails(125, "would weaken");
}
