//! `confine` on the guest's kernel and processor.

use crate::{confinement, machine::guest};

#[test]
fn root_reaches_the_granted_files_and_nothing_else() {
    confinement::root_reaches_the_granted_files_and_nothing_else(&*guest());
}

#[test]
fn any_user_is_confined_and_keeps_their_ids() {
    confinement::any_user_is_confined_and_keeps_their_ids(&*guest());
}

/// Steps through the host's mount namespaces, which Linux 6.12 lets root do, and tries each.
const OTHER_MOUNTS: &str = r#"import ctypes, fcntl, os
for direction in (0x8010B70B, 0x8010B70C):
    namespace = os.open("/proc/self/ns/mnt", os.O_RDONLY)
    while True:
        try:
            namespace = fcntl.ioctl(namespace, direction, bytearray(b"\x10".ljust(16, b"\0")))
        except OSError:
            break
        if os.fork() == 0:
            try:
                if ctypes.CDLL(None).setns(namespace, 0) == 0:
                    os.chmod("/var/tmp/guarded", 0o666)
            finally:
                os._exit(0)
        os.wait()
        print("tried")
"#;

#[test]
fn root_in_a_read_only_login_enters_no_other_mount_namespace() {
    let guest = guest();
    if guest.root("uname -r").ok().starts_with("6.1.") {
        return crate::host::skip("Linux 6.12", "set GUEST_DEBIAN=13");
    }
    guest.write("/usr/local/bin/other-mounts.py", OTHER_MOUNTS);
    for (config, mode) in [("writable_dirs = ['/tmp']", "600"), ("", "666")] {
        guest.write(crate::host::CONFIG, config);
        guest.root("install -m 600 /dev/null /var/tmp/guarded").ok();
        assert!(
            guest
                .ssh("netop", "sudo python3 /usr/local/bin/other-mounts.py")
                .ok()
                .contains("tried")
        );
        assert_eq!(guest.root("stat -c %a /var/tmp/guarded").ok(), mode);
    }
}
