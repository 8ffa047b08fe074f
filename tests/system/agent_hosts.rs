//! The agent guard with other hosts, agents and file systems, and its parser process.

use crate::{
    agent::{FORWARDING, POLICY, forwarded, forwarded_login, with_agent},
    host::CONFIG,
};
use serde_json::json;

#[test]
fn requests_are_parsed_by_a_process_with_no_privilege() {
    let host = host!(with_agent());
    let mut login = forwarded_login(&host);
    assert_eq!(login.ask("client log-in known"), "signed");
    let reader = host.root("pgrep -u 65534 -x session-wrapper").ok().to_owned();
    let status = host.root(&format!(
        "grep -E '^(Uid|Gid|Groups|CapPrm|NoNewPrivs|Seccomp):' /proc/{reader}/status | xargs"
    ));
    assert_eq!(
        status.ok(),
        "Uid: 65534 65534 65534 65534 Gid: 65534 65534 65534 65534 Groups: CapPrm: 0000000000000000 NoNewPrivs: 1 Seccomp: 2"
    );
    let held = host.root(&format!("readlink /proc/{reader}/fd/* | cut -d : -f 1 | xargs"));
    assert_eq!(held.ok(), "socket socket /dev/null socket socket");

    // If the parser process dies, the supervisor refuses to sign rather than parse as root.
    host.root(&format!("kill -KILL {reader}")).ok();
    host.wait_for_exit(&reader);
    assert!(login.ask("client sign; id -un").ends_with("log in again\nrefused\nnetop"));
    host.record(json!({"operation": "sign", "decision": "deny", "source": "wrapper"}));
    login.finish();
    forwarded(&host, "client sign").ok();
    host.wait_for_no_wrapper();
}

#[test]
fn an_agent_that_cannot_be_guarded_is_withheld_if_there_are_rules() {
    let host = host!(with_agent());
    let script = "ln -s $SSH_AUTH_SOCK /tmp/link-$$; SSH_AUTH_SOCK=/tmp/link-$$ \
        exec session-wrapper -c \"echo \\${SSH_AUTH_SOCK:+set}; client reach $SSH_AUTH_SOCK\"";
    let attempt = || host.ssh(&format!("{FORWARDING} plain"), script);
    let ran = attempt();
    assert!(ran.ok() == "set\nlisted" && ran.err.contains("is not guarded"), "{ran:#?}");
    host.write(POLICY, "default_action: deny");
    let ran = attempt();
    assert!(
        ran.ok() == "\nPermissionError" && ran.err.contains("does not get the agent"),
        "{ran:#?}"
    );
    // A local agent, which was not forwarded, is left alone.
    let local = "SSH_AUTH_SOCK=/tmp/own session-wrapper -c 'echo $SSH_AUTH_SOCK'";
    assert_eq!(host.by_hand("plain", local).ok(), "/tmp/own");
}

#[test]
fn where_root_cannot_take_the_socket_over_the_login_works_and_says_so() {
    for quirk in ["--chown-deny", "--chown-ignore"] {
        let host = host!(with_agent());
        // OpenSSH keeps the socket in /tmp, and since 10.1 in the user's home.
        host.root(&format!("bindfs {quirk} /tmp /tmp && bindfs {quirk} /home /home")).ok();
        let ran = forwarded(&host, "client sign");
        assert!(
            ran.ok() == "signed" && ran.err.contains("gets round the agent's rules"),
            "{ran:#?}"
        );
        host.record(json!({"operation": "sign", "decision": "allow"}));
    }
}

#[test]
fn a_host_certificate_names_the_host_that_was_asked_for() {
    let host = host!(with_agent());
    host.root("set -e; cd /root; ssh-keygen -q -t ed25519 -N '' -f ca; ssh-keygen -q -t ed25519 -N '' -f host
        echo 127.0.0.1 r1 r2 r1.example.net >>/etc/hosts; sed /HostKey/d /etc/ssh/sshd_config >config
        echo @cert-authority '*' $(cat ca.pub) >/etc/ssh/ssh_known_hosts2").ok();
    for (port, principals, name) in
        [(2201, "r2,r1", "r1"), (2202, "*.example.net", "r1.example.net")]
    {
        host.root(&format!(
            "set -e; cd /root; ssh-keygen -q -s ca -I host -h -n '{principals}' host.pub; cp host-cert.pub {port}-cert.pub
            start-sshd {port} -f /root/config -h /root/host -c /root/{port}-cert.pub"
        ))
        .ok();
        // Before OpenSSH 10.3, ssh itself takes no pattern for a principal.
        let unchecked = "-o StrictHostKeyChecking=no -o UserKnownHostsFile=/dev/null";
        forwarded(&host, &format!("ssh {unchecked} -p {port} plain@{name} true")).ok();
        host.record(
            json!({"destination": format!("plain@{name}"), "destination_source": "session-bind"}),
        );
    }
    // The host's other names still count for a rule that denies.
    host.write(POLICY, "rules: [{match: {ssh_dest: r2}, action: deny}]");
    forwarded(&host, "ssh -p 2201 plain@r1 true").fails(255, "denied by policy");
}

#[test]
fn a_slow_agent_is_waited_for_when_no_other_answers() {
    let host = host!(with_agent());
    host.write(CONFIG, "agent.upstream_timeout_ms = 100");
    let _slow = host.server("env SSH_AUTH_SOCK=/root/agent client odd-agent /root/slow 0.5");
    let slow = "-A -o IdentityAgent=/root/slow -o IdentitiesOnly=yes netop";
    let script = "ssh-add -l | wc -l; client sign";
    assert_eq!(host.ssh(slow, script).ok(), "1\nsigned");
    let _other = host.login(slow);
    assert_eq!(host.ssh(slow, script).ok(), "1\nsigned");
}

#[test]
fn extensions_are_answered_as_by_ssh_agent() {
    let host = host!(with_agent());
    let _odd = host.server("env SSH_AUTH_SOCK=/root/agent client odd-agent /root/odd 0");
    let ran = host.ssh("-A -o IdentityAgent=/root/odd netop", "client extensions");
    assert_eq!(ran.ok(), "query session-bind@openssh.com\nrepeated ok ok\nunknown refused");
}

#[test]
fn a_rule_follows_a_link_that_the_parser_cannot_see_and_follows_it_when_it_moves() {
    let host = host!(with_agent());
    host.root("install -d -m 700 /home/closed; ln -s /tmp /home/closed/work").ok();
    host.write(POLICY, "rules: [{name: no, match: {cwd: /home/closed/work}, action: deny}]");
    host.root(&format!("chmod 600 {POLICY}")).ok();
    let mut login = forwarded_login(&host);
    let mut signs_in = |dir| login.ask(&format!("cd {dir}; client sign")) == "signed";
    assert_eq!([signs_in("/tmp"), signs_in("/home")], [false, true]);
    host.root("ln -sfn /home /home/closed/work").ok();
    assert_eq!([signs_in("/tmp"), signs_in("/home")], [true, false]);
}

#[test]
fn without_a_sessionctl_that_only_root_can_change_the_login_gets_no_agent() {
    let host = host!(with_agent());
    host.write_program("/tmp/fake", "#!/bin/sh\ntouch /tmp/ran\n");
    for change in [
        "mv /usr/local/bin/sessionctl /root",
        "install -o netop /tmp/fake /usr/local/bin/sessionctl",
    ] {
        host.root(change).ok();
        let ran = forwarded(&host, "echo ${SSH_AUTH_SOCK-none}");
        assert!(ran.ok() == "none" && ran.err.contains("sessionctl of this release"), "{ran:#?}");
    }
    assert!(
        host.root("cp /run/bin/sessionctl /usr/local/bin; sessionctl doctor")
            .out
            .contains("sessionctl can be replaced")
    );
    host.root("rm /usr/local/bin/sessionctl").ok();
    // A user can hard-link root's files into a sticky directory, unless fs.protected_hardlinks is set.
    host.root("install -m 4755 /run/bin/session-wrapper /tmp; cp /tmp/fake /tmp/sessionctl").ok();
    host.by_hand("plain", "SSH_AUTH_SOCK=/none /tmp/session-wrapper -c true").ok();
    assert!(!host.exists("/tmp/ran"));
}
