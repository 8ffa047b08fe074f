//! Debian's SELinux policy, enforced. The other tests run under it too, as `unconfined_u`.

use crate::{
    host::say_skipped,
    machine::{guest, is_variant},
};

#[test]
fn a_confined_selinux_user_is_refused_with_the_cause_and_is_not_enabled() {
    if !is_variant("selinux") {
        return say_skipped("NEEDS SELINUX", "set GUEST_VARIANT=selinux");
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
