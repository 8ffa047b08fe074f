//! The facts that rules rely on are those of the present, and unknown ones never favour the user.

use crate::host::{CONFIG, Host, RULES};
use serde_json::json;

const HEAD: &str =
    "default_action: allow\nrules:\n  - { match: { command: /bin/date }, action: deny }\n";
const TAIL: &str =
    "  - { name: last, match: { command: /usr/local/bin/forbidden }, action: deny }\n";

#[test]
fn a_login_without_an_address_is_denied_by_a_rule_that_lists_addresses() {
    let host = host!();
    host.set_rules(
        "version: 2\ndefault_action: allow
rules: [{ name: guests, match: { command: forbidden, remote_address: 192.0.2.0/24 }, action: deny }]
tests: [{ run: forbidden, expect: allow }]",
    );
    host.ssh("netop", "forbidden /tmp/own").ok();
    host.by_hand("netop", "session-wrapper -c 'forbidden /tmp/ran'").fails(126, "(guests)");
    // A test that was written without an address does not make its file invalid.
    assert!(host.root("sessionctl check").ok().contains("give the test a `remote_address`"));
}

fn is_in_force(host: &Host) -> bool {
    host.ssh("netop", "forbidden /tmp/ran").err.contains("(last)")
}

#[test]
fn a_rule_file_is_not_loaded_while_it_is_being_written() {
    let host = host!();
    host.set_rules(&[HEAD, TAIL].concat());
    let mut writer = host.job("bash");
    // The first half is longer than the whole was, so its size does not give it away.
    writer.ask(&format!("exec 3>{RULES}; printf '{HEAD}# %0500d\\n' >&3"));
    host.wait_for("sessionctl status | grep 'still writing'");
    assert!(is_in_force(&host));
    host.signal_daemon("HUP");
    host.restart_daemon();
    assert!(is_in_force(&host));
    writer.ask(&format!("printf '{}' >&3; exec 3>&-", TAIL.replace("last", "new")));
    host.wait_for("! sessionctl status | grep 'still writing'");
    host.ssh("netop", "forbidden /tmp/ran").fails(126, "(new)");

    writer.ask(&format!("exec 3>{CONFIG}; echo 'version = 1' >&3"));
    host.ssh("netop", "true").fails(125, "still writing");
    writer.ask("exec 3>&-");
    host.ssh("netop", "true").ok();
}

#[test]
fn a_rule_file_that_loses_a_denial_in_place_is_given_time_to_grow_again() {
    let host = host!();
    host.set_rules(&[HEAD, TAIL].concat());
    let written = host.root(&format!(
        "printf '{HEAD}# %0500d' >{RULES}; date -ud @$(($(stat -c %Y {RULES}) + 4)) +%FT%T"
    ));
    host.wait_for("ssh netop@localhost forbidden /tmp/own");
    let loaded = host.record(json!({"event": "rules"}));
    assert!(loaded["time"].as_str().unwrap() > written.ok(), "{loaded} {written:?}");
}
