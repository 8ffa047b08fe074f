//! Nothing that a user types, and no odd reply, gets round a server's verdict.

use crate::{
    host::{CONFIG, Host, Job, SUPPORT},
    tacacs::{received, session, set_mode, set_policy, with_servers},
};
use serde_json::json;

/// Creates a host whose local rules and fail policy would both permit whatever reached them.
fn with_lax_fallback(settings: &str) -> (Host, Vec<(Job, String)>) {
    let (host, servers) =
        with_servers(&[4949], &format!("methods = ['tacacs', 'local']\n{settings}"));
    host.write(CONFIG, "fail_policy = 'open'");
    host.set_rules("default_action: allow\nrules: []\n");
    (host, servers)
}

#[test]
fn no_padding_puts_the_end_of_a_field_inside_what_a_server_denies() {
    let (host, _servers) = host!(with_servers(&[4949], ""));
    set_policy(&host, json!({"deny": r"\.\.|rm -rf"}));
    let script = r#"for n in {225..250} {340..375} 39999; do printf -v pad %${n}s
        /bin/echo /var/log/${pad// //}../x; /bin/echo "${pad// /x} rm -rf x"; done"#;
    let ran = session(&host, script);
    assert_eq!((&*ran.out, ran.err.matches("denied by policy").count()), ("", 126));
    for length in [300, 20_000, 60_000] {
        let ran = session(&host, &format!("/bin/echo $(printf %0{length}d 1)"));
        assert_eq!(ran.ok().len(), length);
    }
}

#[test]
fn a_strict_server_judges_text_that_is_not_ascii() {
    let (host, _servers) = host!(with_lax_fallback(""));
    session(&host, "forbidden /tmp/é").fails(126, "denied by policy: not here");
    assert_eq!(session(&host, "/bin/echo é").ok(), "é");
    host.record(json!({"args": ["é"], "source": "tacacs", "decision": "allow"}));
    assert_eq!(received(&host, 4949, "authorize").pop().unwrap()["args"][2], r"cmd-arg=\xc3\xa9");
}

#[test]
fn a_command_on_which_a_server_fails_is_denied_and_the_server_stays_in_charge() {
    let (host, _servers) = host!(with_lax_fallback("tacacs.accounting = false"));
    set_policy(
        &host,
        json!({"error_on": "error", "hang_up_on": "hang-up", "silent_on": "silence"}),
    );
    for word in ["error", "hang-up", "silence"] {
        let script = format!(
            "for i in {{1..20}}; do touch /tmp/ran {word} & done; wait; forbidden /tmp/ran"
        );
        let ran = session(&host, &script);
        ran.fails(126, "denied by policy: not here");
        assert_eq!(
            ran.err.matches("answers other requests, but not this one").count(),
            20,
            "{ran:#?}"
        );
        assert!(!host.exists("/tmp/ran"), "{word}");
    }
    // A server that fails on every request counts as down, so the next method decides.
    host.root("start-sshd").ok();
    let mut login = host.login("netop");
    for mode in ["error", "silent"] {
        set_mode(&host, 4949, mode);
        assert_eq!(login.ask(&format!("/bin/echo {mode}")), mode);
        host.record(json!({"args": [mode], "source": "local"}));
    }
}

#[test]
fn a_command_is_not_blamed_for_a_server_that_restarts_or_dies_around_its_cross_check() {
    let (host, _servers) = host!(with_lax_fallback("tacacs.accounting = false"));
    host.root("start-sshd").ok();
    let mut login = host.login("netop");
    assert_eq!(login.ask("/bin/echo before"), "before");
    set_mode(&host, 4949, "restarting");
    assert_eq!(login.ask("/bin/echo between"), "between");
    host.record(json!({"args": ["between"], "source": "tacacs"}));
    set_mode(&host, 4949, "dying");
    assert_eq!(login.ask("/bin/echo after"), "after");
    host.record(json!({"args": ["after"], "source": "local"}));
}

#[test]
fn a_reply_that_is_not_obfuscated_is_a_denial_whatever_it_says() {
    let (host, _servers) = host!(with_lax_fallback(""));
    host.root("start-sshd").ok();
    let mut login = host.login("netop");
    set_mode(&host, 4949, "cleartext");
    for command in ["forbidden /tmp/ran", "touch /tmp/ran", "forbidden /tmp/ran"] {
        assert!(login.ask(command).contains("denied by policy: the reply is not obfuscated"));
    }
    assert!(!host.exists("/tmp/ran"));
    set_mode(&host, 4949, "");
    assert_eq!(login.ask("/bin/echo again"), "again");
}

#[test]
fn a_server_may_echo_any_arguments() {
    let (host, _servers) = host!(with_servers(&[4949], ""));
    set_mode(&host, 4949, "echo");
    for args in [r"$'a\tb'", "$(printf %0300d 1)", r"'\x41' é ''"] {
        session(&host, &format!("/bin/echo {args}")).ok();
    }
}

#[test]
fn the_bash_plugin_of_tacacs_rs_gets_verdicts_and_errors_in_both_forms() {
    let (host, servers) = host!(with_servers(&[4949], ""));
    let ask = |args: &str| {
        let client =
            format!("python3 {SUPPORT}/agent_v1.py authorize unix:/run/tacacs/tacacs.sock");
        host.root(&format!("{client} netop task_id=4711 protocol=ssh {args}")).json()
    };
    assert_eq!(ask("service=shell cmd=/bin/ls cmd-arg=-l")["status"], 1);
    assert_eq!(ask("service=shell cmd=/usr/local/bin/forbidden")["status"], 16);
    let refusal = ask("service=ppp cmd=/bin/ls");
    assert_eq!((&refusal["retriable"], &refusal["facts"]), (&json!(false), &json!([2, 2, 1, 1])));
    host.root(&format!("kill {}", servers[0].1)).ok();
    host.wait_for_exit(&servers[0].1);
    let outage = ask("service=shell cmd=/bin/ls");
    assert_eq!((&outage["retriable"], &outage["facts"]), (&json!(true), &json!([3, 4, 1, 2])));
}
