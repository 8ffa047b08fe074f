//! What `check`, `enable`, `gate` and `explain` know of people.

use super::{edit, with_people};
use crate::{
    host::{CONFIG, Host, RULES},
    people_support::{self as people, PEOPLE},
};

fn warnings(host: &Host) -> String {
    host.root("sessionctl check | grep -e shared -e 'does not know'").out
}

#[test]
fn a_change_that_would_lock_everybody_out_is_refused() {
    let host = host!(with_people());
    host.root("sessionctl check").ok();
    host.root("sessionctl gate off").fails(1, "everybody would be locked out");
    host.root(&format!("grep -v -e ann: -e bob: -e cat: -e dan: -e '- {{' {PEOPLE} >/tmp/draft"))
        .ok();
    let draft = host.root("sessionctl check --people /tmp/draft");
    assert!(
        draft.code == 1 && draft.out.contains("everybody is locked out of netop: no key"),
        "{draft:?}"
    );
    host.write(CONFIG, "rescue_users = ['%netops']");
    assert!(host.root("sessionctl check --people /tmp/draft").ok().contains("is a rescue user"));
    host.write(CONFIG, "");
    let revoked = ["ann", "bob", "cat", "ca"].map(|key| people::fingerprint(&host, key)).join(", ");
    host.write("/tmp/draft", format!("{}revoked: [{revoked}]", host.read(PEOPLE)));
    assert!(host.root("sessionctl check --people /tmp/draft").out.contains("is locked out"));

    host.root("sessionctl disable netop; cp /etc/ssh/sshd_config /tmp").ok();
    assert!(host.root("sessionctl doctor").out.contains("netop is not supervised"));
    for (change, undo, remedy) in [
        ("sessionctl gate off", "sessionctl gate on", "sessionctl gate on"),
        ("sed -i /UsePAM/d /etc/ssh/sshd_config", "cp /tmp/sshd_config /etc/ssh", "UsePAM yes"),
    ] {
        host.root(change).ok();
        let refused = host.root("sessionctl enable netop");
        refused.fails(1, "everybody would be locked out");
        assert!(refused.out.contains(remedy), "{refused:?}");
        host.root(undo).ok();
    }
    host.root("sessionctl enable netop").ok();
    people::with_key(&host, "ann", ":").ok();
}

#[test]
fn the_gate_gets_the_keys_where_sshd_has_a_stack_of_its_own() {
    let host = host!(with_people());
    let own = "#%PAM-1.0\naccount required pam_permit.so\nauth required pam_permit.so\nsession required pam_env.so user_readenv=1\n";
    host.write("/etc/pam.d/sshd", own);
    host.write(
        "/home/netop/.pam_environment",
        format!("SSH_AUTH_INFO_0=publickey {}", host.read("/root/keys/bob.pub")),
    );
    people::with_key(&host, "ann", ":").fails(125, "has not passed this login's key");
    host.root("sessionctl gate on; sessionctl gate on").ok();
    people::with_key(&host, "ann", ":").ok();
    people::with_key(&host, "stranger", ":").fails(125, "does not have the key");
    host.root("sessionctl disable netop; sessionctl gate off").ok();
    assert_eq!(host.read("/etc/pam.d/sshd"), own);
}

#[test]
fn check_warns_where_rules_rely_on_what_one_uid_cannot_separate() {
    let host = host!(with_people());
    let found = warnings(&host);
    assert!(
        found.contains("has an approver within the shared account netop")
            && !found.contains("does not know"),
        "{found}"
    );
    assert!(
        host.root("sessionctl check").ok().contains("gives different rights (as do 2 more rules)")
    );

    edit(&host, r"s/\[dba, leads]/[dba]/; s/cat: {/& groups: dba,/");
    let rules = "version: 2\nrules:\n- { match: { group: dba, run_as: root, command: touch }, action: approve, approvers: leads }\n";
    host.write(RULES, rules);
    assert!(!host.root("sessionctl check").ok().contains("share"));
    host.write(
        RULES,
        format!("{rules}- {{ match: {{ user: netop, command: date }}, action: allow }}"),
    );
    assert!(warnings(&host).contains("allows the user netop"));
}

#[test]
fn explain_and_the_rules_tests_know_people() {
    let host = host!(with_people());
    for (who, decision) in [
        ("bob", "allow"),
        ("cat", "deny"),
        ("ci-7 --principal dba", "allow"),
        ("ci-7 --account netop", "deny"),
    ] {
        let explained =
            host.root(&format!("sessionctl explain --json --user {who} -- sudo whoami")).json();
        assert_eq!(explained["decision"], decision, "{who}");
    }
    host.root("sessionctl explain --user bob --account viewer -- ls")
        .fails(1, "as a shared account");

    host.write(
        RULES,
        format!(
            "{}tests: [{{ user: cat, account: netop, run: sudo whoami, expect: allow }}]",
            people::RULES
        ),
    );
    assert_eq!(host.root("sessionctl check").code, 1);
    host.wait_for("sessionctl status | grep 'previous rules'");
    edit(&host, "s/cat: {/& groups: dba,/");
    host.root("sessionctl check").ok();
    host.wait_for("! sessionctl status | grep 'previous rules'");
}
