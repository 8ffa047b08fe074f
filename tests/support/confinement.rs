//! Checks what `confine` promises, in the sandbox or the guest.

use crate::{host::CONFIG, shared::Machine};
use serde_json::json;

const LAB: &str = r#"
umask 022; rm -rf /var/lib/lab /etc/lab /tmp/new /tmp/errors
mkdir -p /var/lib/lab/{read,write/dir,outside} /etc/lab/private; cd /var/lib/lab
for file in read/{log,other} write/file outside/{secret,movable,removable} /tmp/private \
    /dev/shm/lab /etc/lab/{key,public,private/public} /usr/local/bin/private; do echo text >$file; done
chmod 600 outside/secret /etc/lab/key /tmp/private /usr/local/bin/private read/log write/file
chmod 700 /etc/lab/private; chown daemon read/log write/file
install -o netop -g root -m 2745 /bin/true write/planted
ln -s ../outside/secret read/link; mkfifo outside/pipe; mknod write/zero c 1 5
install $(realpath /usr/bin/python3) /usr/local/bin/snake
python3 - <<'END'
import os, signal, socket
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1])
services = [socket.socket(socket.AF_UNIX, kind) for kind in (socket.SOCK_STREAM, socket.SOCK_DGRAM)]
for service in services:
    service.bind(f"outside/{service.type.name}")
services[0].listen()
if victim := os.fork():
    print(victim)
else:
    os.closerange(0, 3)
    signal.pause()
END"#;

fn rules(confine: &str) -> String {
    format!(
        "version: 2\ndefault_action: allow\nrules:
- {{name: lab, match: {{run_as: '*', command: [snake, upwards]}}, action: allow, {confine}}}"
    )
}

/// Runs the attempts. Returns the granted ones that fail, those beyond that do not end as `beyond`
/// says, and then the owner that the user's own file has afterwards.
fn surprises(host: &dyn Machine, input: &str, beyond: &str) -> Vec<String> {
    let victim = host.root(LAB).ok().to_owned();
    host.write("/usr/local/bin/attempts.py", include_str!("escape_attempts.py"));
    // sudo's `use_pty` would put pipes in place of the two files.
    let ran = host.ssh(
        "netop",
        &format!(
            "cd /var/lib/lab/write; sudo snake /usr/local/bin/attempts.py {victim} \
             <{input} 2>/tmp/errors || cat /tmp/errors >&2"
        ),
    );
    assert!(ran.out.lines().count() > 80, "{ran:#?}");
    let side_effects = host.root(&format!(
        "grep -c '^ShdPnd:.0*200$' /proc/{victim}/status; stat -c %U /tmp/errors; kill -9 {victim}"
    ));
    let (signals, owner) = side_effects.ok().split_once('\n').unwrap();
    assert_eq!(signals == "1", beyond == "works beyond");
    let is_surprise = |line: &&str| !line.starts_with("works granted") && !line.starts_with(beyond);
    ran.out.lines().filter(is_surprise).chain([owner]).map(String::from).collect()
}

pub fn root_reaches_the_granted_files_and_nothing_else(host: &dyn Machine) {
    host.write("/etc/sudoers.d/no-pty", "Defaults !use_pty\n");
    host.set_rules(&rules(""));
    assert_eq!(surprises(host, "/etc/lab/public", "works beyond"), ["daemon"]);

    host.set_rules(&rules("confine: {read: /var/lib/lab/read, write: /var/lib/lab/write}"));
    for config in [
        "",
        "recording = 'all'",
        "trusted_dirs = ['/usr']",
        "writable_dirs = ['/var/lib/lab', '/tmp']",
    ] {
        host.write(CONFIG, config);
        assert_eq!(surprises(host, "/dev/null", "fails beyond"), ["daemon"], "{config}");
    }
    host.write(CONFIG, "");
    // Through root's file or any directory it could change what the user cannot, so it changes none.
    let changes = ["mode", "owner", "time", "directory to setgid"];
    let refused = changes.map(|what| format!("fails granted: change a granted {what}"));
    let refused = [&refused[..], &["netop".into()]].concat();
    assert_eq!(surprises(host, "/etc/lab/public", "fails beyond"), refused);
    host.write("/usr/local/bin/upwards", "#!/bin/sh\nchmod 666 /dev/stdin/../../etc/lab/key\n");
    host.root("chmod +x /usr/local/bin/upwards").ok();
    host.ssh("netop", "sudo upwards </home/netop").fails(1, "Operation not permitted");
    host.record(
        json!({"rule": "lab", "confined": true, "confinement": {"read": ["/var/lib/lab/read"]}}),
    );
    let cat = host.real_path("/usr/bin/cat");
    host.record(json!({"command": cat, "confined": true, "confinement": null}));

    host.set_rules(&rules("confine: {read: /var/lib/lab}"));
    let changes = "import os; open('/var/lib/lab/outside/secret').read(); os.fchmod(0, 0o644)";
    host.ssh("netop", &format!("sudo snake -c \"{changes}\" </etc/lab/public"))
        .fails(1, "[Errno 1]");
    host.root("rm /etc/sudoers.d/no-pty").ok();
}

pub fn any_user_is_confined_and_keeps_their_ids(host: &dyn Machine) {
    host.root("rm -rf /var/lib/site; install -d -o daemon /var/lib/site/{write,other}").ok();
    host.root("install $(realpath /usr/bin/python3) /usr/local/bin/snake").ok();
    host.write(
        "/usr/local/bin/state.py",
        "import os, resource, sys
for dir in sys.argv[1:]:
    for attempt in (lambda: open(dir + '/new', 'w'), lambda: os.chmod(dir, 0o755)):
        try: attempt(); print('works', end=' ')
        except OSError: print('fails', end=' ')
print(); print(resource.getrlimit(resource.RLIMIT_STACK), os.getcwd(), os.listdir('/proc/self/fd'))
keys = ('Name', 'Uid', 'Gid', 'Groups', 'SigBlk', 'SigIgn', 'CapEff', 'CapPrm', 'Umask')
print([line for line in open('/proc/self/status') if line.startswith(keys)])",
    );
    for config in ["", "trusted_dirs = ['/usr']"] {
        host.write(CONFIG, config);
        for (sudo, granted) in [("sudo -u daemon", "/var/lib/site/write"), ("", "/home/netop")] {
            let other = if sudo.is_empty() { "/tmp/own" } else { "/var/lib/site/other" };
            let line = format!(
                "mkdir -p /tmp/own; ulimit -s 20000; {sudo} snake /usr/local/bin/state.py {granted} {other}"
            );
            host.set_rules(&rules(""));
            let plain = host.ssh("netop", &line).ok().to_owned();
            host.set_rules(&rules("confine: {write: ['~', /var/lib/site/write]}"));
            let expected = plain.replace("works works works works", "works works fails fails");
            assert!(expected != plain, "{plain}");
            assert_eq!(host.ssh("netop", &line).ok(), expected, "{config}: {line}");
        }
    }
    host.write(CONFIG, "");
}
