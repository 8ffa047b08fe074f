//! A daemon that is stopped, hung, killed or talking nonsense.

use crate::host::{AUTHD_CONFIG, CONFIG, Host, Job, SUPPORT, wait_until};
use serde_json::json;

const UNAVAILABLE: &str = "authorization service unavailable";

/// Opens two logins, with the fail policies `closed` and `open` in that order.
fn two_logins(host: &Host, more: &str) -> [Job; 2] {
    ["closed", "open"].map(|policy| {
        host.write(CONFIG, format!("fail_policy = '{policy}'\n{more}"));
        host.login("netop")
    })
}

#[track_caller]
fn check_fail_policy([closed, open]: &mut [Job; 2]) {
    let refused = closed.ask("/bin/echo ran; echo $?");
    assert!(refused.contains(UNAVAILABLE) && refused.ends_with("\n126"), "{refused}");
    assert_eq!(open.ask("/bin/echo ran"), "ran");
    assert_eq!(closed.ask("id -un"), "netop", "the allowlist needs no daemon");
}

#[test]
fn with_the_daemon_stopped_the_fail_policy_applies_and_the_records_follow() {
    let host = host!();
    let mut logins = two_logins(&host, "");
    host.stop_daemon("TERM");
    check_fail_policy(&mut logins);
    let [mut closed, open] = logins;
    assert_eq!(open.finish(), 0);

    host.start_daemon("");
    assert_eq!(closed.ask("/bin/echo back"), "back");
    for decision in ["allow", "deny"] {
        host.record(json!({"command": "/usr/bin/echo", "args": ["ran"], "decision": decision, "source": "fail_policy"}));
    }
    host.record(json!({"event": "session_end"}));
    // A restart between two commands goes unnoticed.
    host.stop_daemon("KILL");
    host.start_daemon("");
    assert_eq!(closed.ask("/bin/echo again"), "again");
}

#[test]
fn without_a_daemon_only_rescue_users_log_in() {
    let host = host!();
    host.write(CONFIG, "rescue_users = ['netop']");
    host.ssh("netop", "forbidden /tmp/ran").fails(126, "denied by policy");
    host.stop_daemon("KILL");
    host.ssh("viewer", "echo in")
        .fails(125, &format!("session refused: {UNAVAILABLE}: /run/tacacs/tacacs.sock"));
    assert_eq!(host.ssh("netop", "sudo /bin/echo in").ok(), "in");
    host.wait_for_no_wrapper();
    host.start_daemon("");
    host.record(json!({"command": "/usr/bin/echo", "source": "rescue"}));
    host.record(json!({"event": "session_start", "user": "viewer", "decision": "deny"}));
}

#[test]
fn a_hung_daemon_costs_one_timeout_and_not_one_per_command() {
    let host = host!();
    let mut logins = two_logins(&host, "authorization_timeout_ms = 2000");
    host.signal_daemon("STOP");
    check_fail_policy(&mut logins);
    // If each command waited for a timeout, this loop would exceed the test's own timeout.
    assert_eq!(logins[1].ask("for i in {1..1000}; do /bin/true || echo failed; done"), "");
    host.signal_daemon("CONT");
    wait_until("it recovers", || logins[0].ask("/bin/echo back") == "back");
    wait_until("all is recorded", || {
        host.records(&json!({"command": "/usr/bin/true"})).len() >= 1000
    });
    assert_eq!(
        host.records(&json!({"args": ["ran"], "source": "local"})).first(),
        None,
        "no verdict for a caller that has given up"
    );
}

/// A host whose TACACS+ server holds back its verdict on an argument `held` until /tmp/release.
pub fn host_with_slow_verdicts() -> (Host, Job) {
    let host = Host::bare();
    let (server, _) = host.tacacs_server(4949);
    host.write(
        AUTHD_CONFIG,
        format!("[tacacs]\ntimeout_ms = 200000\n{}", host.tacacs_table("127.0.0.1:4949")),
    );
    host.write(CONFIG, "authorization_timeout_ms = 200000");
    host.start_daemon("");
    (host, server)
}

#[test]
fn a_daemon_killed_in_mid_request_is_an_outage() {
    let (host, _server) = host!(host_with_slow_verdicts());
    host.root("start-sshd").ok();
    let mut logins = two_logins(&host, "authorization_timeout_ms = 3600000");
    logins.iter_mut().for_each(|login| login.send("/bin/echo held 2>&1"));
    host.wait_for("[ $(grep -c held /tmp/tacacs-4949.jsonl) = 2 ]");
    host.stop_daemon("KILL");
    assert!(logins[0].line().contains(UNAVAILABLE));
    assert_eq!(logins[1].line(), "held");
}

#[test]
fn a_slow_verdict_stalls_no_other_exec_and_outlasts_signals() {
    let (host, _server) = host!(host_with_slow_verdicts());
    host.root("start-sshd").ok();
    let mut login = host.login("netop");
    let slow = login.ask("probe handle-usr1 /bin/echo held >out & echo $!");
    host.wait_for("grep 'cmd=/usr/bin/echo' /tmp/tacacs-4949.jsonl");
    assert_eq!(
        login.ask(&format!("/bin/echo other; kill -WINCH {slow}; kill -USR1 {slow}")),
        "other"
    );
    host.write("/tmp/release", "");
    // The signal arrives when the exec is done, and by then its handler is gone.
    assert!(login.ask(&format!("wait {slow}; echo $?")).ends_with("138"));
    assert_eq!(host.read("/home/netop/out"), "", "the exec must not fail with EINTR");
}

#[test]
fn on_an_old_kernel_a_signal_ends_the_wait_and_nothing_runs_unapproved() {
    let (host, _server) = host!(host_with_slow_verdicts());
    host.root("probe without anything-after-5.10 start-sshd").ok();
    let mut login = host.login("netop");
    let slow = login.ask("probe handle-usr1 /bin/echo held >out & echo $!");
    host.wait_for("grep 'cmd=/usr/bin/echo' /tmp/tacacs-4949.jsonl");
    assert_eq!(login.ask(&format!("kill -USR1 {slow}; wait {slow}; cat out")), "signal\nEINTR");
    host.write("/tmp/release", "");
    assert_eq!(
        login.ask(
            "sudo id -u; forbidden /tmp/ran 2>&-; echo $?; probe threads-spawn /bin/true; echo $?"
        ),
        "0\n126\n0"
    );
}

#[test]
fn nonsense_is_an_outage_but_a_refusal_is_final() {
    let host = host!(Host::bare());
    host.root("mkdir /run/tacacs; start-sshd").ok();
    let _server =
        host.server(&format!("python3 {SUPPORT}/agent_v1.py serve unix:/run/tacacs/tacacs.sock"));
    let mut logins = two_logins(&host, "authorization_timeout_ms = 3000");
    for mode in [
        "garbage",
        "empty",
        "unknown-status",
        "internal",
        "retriable",
        "unavailable",
        "deadline",
        "hang",
    ] {
        host.write("/tmp/agent_v1.mode", mode);
        check_fail_policy(&mut logins);
    }
    for (mode, reason) in [
        ("final", "server error: never"),
        ("invalid", "server error: too long"),
        ("error", "server error"),
        ("follow", "server error"),
        ("demand", "denied by policy: the server demands `acl=7`"),
    ] {
        host.write("/tmp/agent_v1.mode", mode);
        let answer = logins[1].ask("/bin/echo ran");
        assert!(
            answer.starts_with(&format!("session-wrapper: /usr/bin/echo: {reason}")),
            "{mode}: {answer}"
        );
    }
}

#[test]
fn a_listener_that_is_no_grpc_server_is_an_outage() {
    let host = host!(Host::bare());
    let _server = host.server("python3 -uc 'import http.server as h; s = h.HTTPServer((\"127.0.0.1\", 5000), h.BaseHTTPRequestHandler); print(\"ready\"); s.serve_forever()' 2>&-");
    host.root("session-wrapper --service-endpoint 127.0.0.1:5000 -- true").fails(125, UNAVAILABLE);
    host.root("session-wrapper --service-endpoint 127.0.0.1:5000 --fail-policy open -- /bin/true")
        .ok();
}
