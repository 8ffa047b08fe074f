//! Debian's SELinux policy, enforced. The other tests can run under it too, as `unconfined_u`.

use crate::{
    host::{CONFIG, skip},
    machine::{guest, is_variant},
};

#[test]
fn a_confined_selinux_user_is_refused_with_the_cause_and_is_not_enabled() {
    if !is_variant("selinux") {
        return skip("SELinux", "set GUEST_VARIANT=selinux");
    }
    let guest = guest();
    assert_eq!(guest.root("getenforce").ok(), "Enforcing");
    assert!(guest.ssh("netop", "sudo id -Z").ok().starts_with("unconfined_u:"));
    assert!(guest.root("sessionctl doctor").ok().contains("ok      SELinux maps each"));

    let mappings = "/etc/selinux/default/seusers";
    guest.root(&format!("printf '%s\\n' viewer:user_u:s0 %plain:staff_u:s0 >>{mappings}")).ok();
    let [login, doctor, enable] = [
        guest.ssh("viewer", "echo in"),
        guest.root("sessionctl doctor"),
        guest.root("sessionctl enable plain"),
    ];
    guest.root(&format!("sed -i '/^viewer:/d; /^%plain:/d' {mappings}")).ok();
    login.fails(125, "SELinux confines this login as user_u");
    assert!(doctor.code == 1 && doctor.out.contains("maps viewer to user_u"), "{doctor:#?}");
    enable.fails(1, "semanage login -a -s unconfined_u plain");
    assert!(guest.root("getent passwd plain").ok().ends_with("/bin/bash"));
}

#[test]
fn a_login_is_recorded_although_the_policy_protects_the_pipes_of_sshd() {
    if !is_variant("selinux") {
        return skip("SELinux", "set GUEST_VARIANT=selinux");
    }
    let guest = guest();
    guest.write(CONFIG, "recording = 'output'");
    let bypass = "for to in $(pgrep 'sshd|session-wrapper' | sed 's|.*|/proc/&/fd/*|'); do
        [ -p $to ] && echo bypassed >$to; done 2>/dev/null; echo shown$((6 * 7))";
    assert_eq!(guest.ssh("netop", bypass).ok(), "shown42");
    guest.ssh("-tt netop", "echo shown$((6 * 8))").ok();
    for text in ["shown42", "shown48"] {
        guest.wait_for(&format!("sessionctl search {text} --json | grep '\"screen\"'"));
    }

    // The user could write to the pipe through a shell that waits for the wrapper.
    let forced = "Match User plain\nForceCommand /usr/bin/session-wrapper; exit $?\n";
    guest.write("/etc/ssh/sshd_config.d/test.conf", forced);
    guest.root("systemctl restart ssh").ok();
    guest.ssh("plain", "echo in").fails(125, "has sshd's pipe open");
}
