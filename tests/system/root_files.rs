//! The setuid program never opens or changes a file as root by a name that its caller chose.

use crate::host::CONFIG;
use serde_json::json;

#[test]
fn recording_takes_nothing_from_another_user() {
    let host = host!();
    host.write(CONFIG, "recording = 'output'");
    host.root(
        "set -e; mkfifo -m 666 /tmp/fifo; chown viewer /tmp/fifo; cp -a /dev/tty /usr/local/tty",
    )
    .ok();
    let owners = || host.root("stat -c '%U %a' /tmp/fifo /usr/local/tty").ok().to_owned();
    host.ssh("plain", "exec session-wrapper -- true <>/tmp/fifo").ok();
    host.ssh("-tt plain", "exec session-wrapper -- true <>/usr/local/tty").ok();
    assert_eq!(owners(), "viewer 666\nroot 666");
    assert_eq!(host.records(&json!({"event": "session_start", "recording": "output"})).len(), 2);
}

#[test]
fn the_notice_of_a_time_limit_goes_to_the_terminal_and_not_to_its_name() {
    let (host, _servers) = host!(crate::tacacs::with_servers(&[4949], ""));
    crate::tacacs::set_policy(&host, json!({"profiles": {"plain": ["timeout=1"]}}));
    // Root's mount stands for one that the user makes in a namespace of their own.
    host.root("set -e; start-sshd; install -d -o plain ~plain/d; touch ~plain/d/secret; echo untouched >/root/secret").ok();
    let script =
        "tty; read -r _; session-wrapper -- sh -c 'echo started; exec sleep 1000' <>d/secret";
    let mut login = host.job(&format!("ssh -tt plain@localhost {}", crate::host::quote(script)));
    host.root(&format!("mount --bind {} ~plain/d/secret", login.line())).ok();
    login.send("");
    while login.line() != "started" {}
    host.by_hand("plain", "cd; mv d e; ln -s /root d").ok();
    while !login.line().contains("which is the server's limit") {
        assert_eq!(host.read("/root/secret"), "untouched\n");
    }
    assert_eq!(host.read("/root/secret"), "untouched\n");
    assert_eq!(host.record(json!({"event": "session_start"}))["port"], "ssh");
}
