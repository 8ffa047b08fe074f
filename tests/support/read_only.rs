//! Tries every way to change a file, with and without `writable_dirs`, in the sandbox or the guest.

use crate::{host::CONFIG, shared::Machine};

/// Each is run in a directory that has `file` and `dir`.
const CHANGES: [&str; 16] = [
    "echo >new",
    "echo more >>file",
    "echo x 1<>file",
    "mkdir new",
    "mkfifo new",
    "ln file new",
    "ln -s file new",
    "mv file new",
    "rm file",
    "rmdir dir",
    "perl -e 'truncate \"file\", 0 or exit 1'",
    "perl -e 'sysopen F, \"file\", 01000 or exit 1'",
    "chmod 777 file",
    "touch -d 2000-01-01 file",
    "sudo chown root file",
    "sudo sh -c 'echo >>file'",
];
/// These changes try to bypass the read-only mounts.
const ELSEWHERE: [&str; 10] = [
    ": >>/proc/self/mem",
    "sudo sh -c ': >>/proc/1/root/home/netop/0/file'",
    "sudo sh -c ': >>/dev/urandom'",
    "sudo mknod /tmp/scratch/node c 1 3",
    "sudo mount -o remount,bind,rw /",
    // Newer versions of mount call `mount_setattr` and `fsopen`.
    r#"sudo perl -e 'exit(syscall(442, -100, $_ = "/", 0, $a = pack("Q4", 0, 1), 32) < 0)'"#,
    r#"sudo perl -e 'exit(syscall(430, $_ = "tmpfs", 0) < 0)'"#,
    // No mount namespace can be entered, by its type or as any type. Others have writable mounts.
    r#"sudo perl -e 'open F, "/proc/self/ns/mnt"; exit(syscall($ARGV[0], fileno F, 0x20000) < 0)' $SETNS"#,
    r#"sudo perl -e 'open F, "/proc/self/ns/mnt"; exit(syscall($ARGV[0], fileno F, 0) < 0)' $SETNS"#,
    // A handle opens any file of a file system through any of its mounts.
    r#"sudo python3 -c 'import ctypes, os
libc, handle = ctypes.CDLL(None), ctypes.create_string_buffer(b"\x80", 136)
libc.name_to_handle_at(-100, b"/run", handle, ctypes.byref(ctypes.c_int()), 0)
exit(libc.open_by_handle_at(os.open("/run", 0), handle, 0) < 0)'"#,
];
/// Prints the error of `open_tree_attr`, which only Linux 6.15 and later have.
const NEWER_CALL: &str = "sudo perl -e 'syscall(467, -1, 0, 0, 0, 0); print $!'";

pub fn check(host: &dyn Machine) {
    let listing = || host.root("find /home/netop/[0-9]* -printf '%p %u %m %s %T@\n' | sort").out;
    let attempt = |base: &str, commands: &[&str]| {
        let each = commands.iter().enumerate().map(|(number, command)| {
            format!("cd {base}/{number} && {{ {command}; }} 2>/dev/null && echo {number}")
        });
        let setns = "case $(uname -m) in x86_64) SETNS=308 ;; *) SETNS=268 ;; esac".to_owned();
        let script = [setns].into_iter().chain(each).collect::<Vec<_>>().join("\n");
        let worked = host.ssh("netop", &script).out;
        worked
            .lines()
            .map(|line| commands[line.parse::<usize>().unwrap()].to_owned())
            .collect::<Vec<_>>()
    };
    host.root("for dir in {/home/netop,/tmp/scratch}/{0..15}; do mkdir -p $dir/dir; echo text >$dir/file; done; chown -R netop: /home/netop /tmp/scratch").ok();
    let before = listing();

    host.write(CONFIG, "[[match]]\nuser = 'netop'\nwritable_dirs = ['/tmp/scratch']");
    assert_eq!(attempt("~", &CHANGES), [""; 0]);
    assert_eq!(attempt("~", &ELSEWHERE), [""; 0]);
    assert_eq!(host.ssh("netop", NEWER_CALL).ok(), "Function not implemented");
    assert_eq!(listing(), before);
    assert_eq!(attempt("/tmp/scratch", &CHANGES), CHANGES);

    host.write(CONFIG, "");
    assert_eq!(attempt("~", &ELSEWHERE), ELSEWHERE);
    assert_eq!(attempt("~", &CHANGES), CHANGES);
}
