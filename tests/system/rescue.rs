//! Groups in `rescue_users`, and the trace that each use of it leaves.

use crate::host::{CONFIG, Host, Job};
use serde_json::json;

const RESCUE: &str = "rescue_users = ['%netops']";

/// Gives the sandbox a /dev of its own, in which a program copies `/dev/log` to `/tmp/syslog`.
fn with_syslog() -> (Host, Job) {
    let host = Host::bare();
    host.root(
        "set -e; mkdir /run/dev; mount -t tmpfs -o mode=755 tmpfs /run/dev; cd /dev
        cp -a null zero tty urandom fd stdin stdout stderr /run/dev; cd /; mount --bind /run/dev /dev; start-sshd",
    )
    .ok();
    let script = "import socket; s = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM); s.bind('/dev/log'); print('ready', flush=True)
while True: open('/tmp/syslog', 'ab', 0).write(s.recv(9000))";
    let (syslog, _) = host.server(&format!("python3 -c \"{script}\""));
    host.start_daemon("");
    (host, syslog)
}

#[test]
fn a_member_of_a_rescue_group_gets_through_an_outage_and_syslog_hears_of_it_at_once() {
    let (host, _syslog) = host!(with_syslog());
    host.write(CONFIG, RESCUE);
    assert!(!host.root("sessionctl check").ok().contains("%netops"));
    let mut login = host.login("netop");
    assert_eq!(login.ask("whoami"), "netop");
    assert!(host.records(&json!({"source": "rescue"})).is_empty());
    host.root("sessionctl gate on").ok();
    host.stop_daemon("TERM");
    assert_eq!(login.ask("whoami"), "netop");
    host.ssh("netop", ":").ok();
    host.by_hand("netop", "sudo true").ok();
    host.ssh("viewer", ":").fails(125, "unavailable");
    for what in
        ["/usr/bin/whoami is permitted", "the login is permitted", "/usr/bin/sudo passed the gate"]
    {
        host.wait_for(&format!("grep 'session-wrapper: rescue user netop: {what}' /tmp/syslog"));
    }
    host.start_daemon("");
    for event in ["exec", "session_start", "gate"] {
        host.record(json!({"event": event, "user": "netop", "source": "rescue"}));
    }
    host.write(CONFIG, "rescue_users = ['%nosuch']");
    assert!(host.root("sessionctl check").ok().contains("no group named nosuch"));
}

#[test]
fn each_fault_that_only_a_rescue_user_gets_past_is_a_record() {
    let (host, _syslog) = host!(with_syslog());
    host.root("cd /var/lib/session-wrapper; rm -rf recordings; touch recordings").ok();
    for (line, fault) in [
        ("typo = 1", "unknown field"),
        ("shell = '/missing'", "let in without"),
        ("kernel_layer = 'required'", "without the kernel layer"),
        ("recording = 'output'", "cannot be recorded"),
    ] {
        host.write(CONFIG, format!("{RESCUE}\n{line}"));
        let mut login = host.login("netop");
        assert_eq!(login.ask("whoami"), "netop");
        host.wait_for(&format!("sessionctl log --event rescue --user netop | grep '{fault}'"));
        host.wait_for(&format!("grep 'rescue user netop: .*{fault}' /tmp/syslog"));
        assert_ne!(host.ssh("viewer", ":").code, 0, "{line}");
    }
    host.write(CONFIG, RESCUE);
    host.write("/etc/session-wrapper/agent.yaml", "rules: [");
    host.root("ssh-agent ssh -A netop@localhost true").ok();
    host.wait_for("sessionctl log --event rescue | grep agent.yaml");
    assert_eq!(host.records(&json!({"event": "rescue", "source": "rescue"})).len(), 5);
}
