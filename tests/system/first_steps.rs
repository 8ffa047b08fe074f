//! The mistakes of somebody who sets a host up for the first time, and what they are told.

use crate::host::{CONFIG, Host, RULES};

#[test]
fn doctor_and_enable_name_just_the_users_who_may_run_chsh() {
    let host = host!();
    let is_named = |command: &str, users: &str| {
        host.root(command).out.contains(&format!("denies chsh to {users}, and"))
    };
    assert!(
        is_named("sessionctl doctor", "netop, viewer")
            && is_named("sessionctl enable plain", "plain")
    );
    host.write(RULES, "version: 2\ndefault_action: allow\nrules: [{match: {command: chsh, except: {group: netops}}, action: deny}]");
    assert!(is_named("sessionctl doctor", "netop"));
    host.write(CONFIG, "profile = { deny_basenames = ['chsh'], users = { viewer = 'audit' } }");
    assert!(is_named("sessionctl doctor", "viewer"));
}

#[test]
fn disable_warns_if_sudoers_alone_would_give_the_user_root() {
    let host = host!();
    host.write("/etc/sudoers.d/viewer", "viewer ALL=(ALL) /usr/bin/id\n");
    let said = host.root("sessionctl disable --all");
    assert_eq!(said.ok().matches("sudoers lets").count(), 1, "{said:#?}");
    assert!(said.out.contains("sudoers lets netop run any command"));
}

#[test]
fn check_warns_of_rules_that_a_user_owns() {
    let host = host!();
    let warning = "warning a user can change /etc/session-wrapper/commands.yaml";
    assert!(!host.root("sessionctl check").ok().contains(warning));
    assert!(host.root(&format!("chown plain {RULES}; sessionctl check")).ok().contains(warning));
}

#[test]
fn a_forgotten_sudo_or_daemon_is_named() {
    let host = host!(Host::bare());
    host.root("sessionctl enable plain").fails(1, "run `session-authd` as root");
    host.start_daemon("");
    for command in ["sessionctl log", "sessionctl verify", "session-authd"] {
        let ran = host.by_hand("plain", command);
        ran.fails(1, "run it under sudo");
        assert_eq!(ran.err.lines().count(), 1, "{ran:#?}");
    }
    let report = host.by_hand("plain", "cd; sudo sessionctl report --out week");
    assert!(report.err.contains("sudo chown -R plain week"), "{report:#?}");
    host.root("sessionctl report --since 7d").fails(2, "--out");
}
