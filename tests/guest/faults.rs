//! Misconfigured hosts, and hosts with security controls of their own.

use crate::{
    host::{RULES, skip},
    machine::{guest, is_variant},
};

#[test]
fn after_a_typo_in_the_rules_and_a_reboot_the_last_good_ones_serve() {
    let guest = guest();
    guest
        .write(RULES, "default_action: allow\nrules: [{match: {comand: /bin/ls}, action: deny}]\n");
    guest.reboot();
    let ran = guest.ssh("netop", "ls -d /; forbidden /tmp/ran");
    ran.fails(126, "denied by policy (no-forbidden)");
    assert_eq!(ran.out, "/\n");
    for teller in ["sessionctl status", "sessionctl doctor", "journalctl -b -u session-authd"] {
        let said = guest.root(teller);
        assert!(said.out.contains("commands.yaml:2: unknown key `comand`"), "{teller}: {said:#?}");
    }
}

#[test]
fn sudo_intercept_is_never_switched_off_and_the_remedy_from_doctor_works() {
    if is_variant("ubuntu") {
        return skip("the original sudo", "sudo-rs has no `intercept`");
    }
    let guest = guest();
    let sudoers =
        "Defaults intercept, log_subcmds\nnetop ALL=(ALL) NOPASSWD: ALL, !/usr/bin/whoami\n";
    let is_refused = || {
        let ran = guest.ssh("netop", "sudo sh -c /usr/bin/whoami");
        assert!(ran.code != 0 && !ran.out.contains("root"), "{ran:#?}");
    };
    guest.write("/etc/sudoers.d/test", sudoers);
    is_refused();
    let remedy = "Defaults intercept_type=dso";
    assert!(guest.root("sessionctl doctor").out.contains(remedy));

    guest.write("/etc/sudoers.d/test", format!("{sudoers}{remedy}\n"));
    is_refused();
    assert_eq!(guest.ssh("netop", "sudo sh -c '/usr/bin/id -un; :'").ok(), "root");
    assert!(!guest.root("sessionctl doctor").out.contains(remedy));
}
