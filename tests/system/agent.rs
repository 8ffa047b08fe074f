//! The guarded agent socket: it works, it stays alive, and there is no way round it.

use crate::host::{CONFIG, Host, Job, Ran, SUPPORT, quote};
use serde_json::json;

pub const POLICY: &str = "/etc/session-wrapper/agent.yaml";
/// ssh's options for forwarding the agent that [`with_agent`] starts.
pub const FORWARDING: &str = "-A -o IdentityAgent=/root/agent";

/// Creates a host with root's key in an agent, `agent_client.py` installed as `client`, and three
/// more host keys, of which `known` and `hop` are known to netop.
pub fn with_agent() -> Host {
    let host = Host::running();
    host.root(&format!(
        "set -e; ssh-agent -a /root/agent; SSH_AUTH_SOCK=/root/agent ssh-add
        install -m 644 {SUPPORT}/agent_client.py /usr/local; mkdir /tmp/hosts /home/netop/.ssh
        for name in known hop stranger; do ssh-keygen -q -t ed25519 -N '' -f /tmp/hosts/$name; done; chmod 644 /tmp/hosts/*
        for name in known hop; do echo $name.example $(cat /tmp/hosts/$name.pub); done >/home/netop/.ssh/known_hosts
        chown -R netop /home/netop"
    )).ok();
    host.write_program(
        "/usr/local/bin/client",
        "#!/bin/sh\nexec python3 /usr/local/agent_client.py \"$@\"\n",
    );
    host
}

pub fn forwarded(host: &Host, script: &str) -> Ran {
    host.ssh(&format!("{FORWARDING} netop"), script)
}

pub fn forwarded_login(host: &Host) -> Job {
    host.login(&format!("{FORWARDING} netop"))
}

/// Starts another agent with one key of that name, and returns the options that forward it.
fn another_agent(host: &Host, name: &str) -> (String, String) {
    let script = format!(
        "cd /root; ssh-keygen -q -t ed25519 -N '' -C {name} -f {name}.key; eval $(ssh-agent -a /root/{name}) >/dev/null; ssh-add -q {name}.key; echo $SSH_AGENT_PID"
    );
    (format!("-A -o IdentityAgent=/root/{name}"), host.root(&script).ok().into())
}

const KEY_NAMES: &str = "ssh-add -L | cut -d ' ' -f 3";

#[test]
fn ssh_git_and_file_signing_work_and_each_signature_is_recorded() {
    let host = host!(with_agent());
    host.by_hand("plain", "cd; git init -q repo; git -C repo -c user.name=test -c user.email=test@example.com commit -q --allow-empty -m x").ok();
    let script = "set -e; ssh plain@localhost id -un; git init -q; git fetch -q plain@localhost:repo; ssh-keygen -q -Y sign -n file -f /etc/ssh/authorized_keys .profile
        ssh-keygen -Y check-novalidate -n file -s .profile.sig <.profile | cut -c -4";
    assert_eq!(forwarded(&host, script).ok(), "plain\nGood");
    let key =
        host.root("ssh-keygen -lf /etc/ssh/authorized_keys | cut -d ' ' -f 2").ok().to_owned();
    let signed = host.records(&json!({"event": "agent", "operation": "sign", "key": key, "decision": "allow", "rule": "default_action", "user": "netop"}));
    let login = json!({"kind": "userauth", "destination": "plain@localhost", "destination_source": "session-bind", "caller": {"process": {"executable": "/usr/bin/ssh", "argv_verified": true}}});
    let file = json!({"kind": "sshsig:file", "caller": {"process": {"name": "ssh-keygen"}, "cwd": "/home/netop", "in_session": true, "uid": 61001}});
    assert!(
        signed.len() == 3
            && signed
                .iter()
                .zip([&login, &login, &file])
                .all(|(found, wanted)| crate::host::contains(found, wanted)),
        "{signed:#?}"
    );
    assert_eq!(signed[1]["caller"]["ancestry"][0]["name"], "git");
    assert_eq!(
        signed[0]["caller"]["env"].as_object().unwrap().keys().collect::<Vec<_>>(),
        ["SSH_CONNECTION"]
    );
    assert_eq!(forwarded(&host, "sudo --preserve-env=SSH_AUTH_SOCK ssh-add -l | wc -l").ok(), "1");
    assert_eq!(host.ssh("netop", "echo ${SSH_AUTH_SOCK-unset}").ok(), "unset");
}

#[test]
fn a_tmux_pane_signs_through_the_next_login() {
    let host = host!(with_agent());
    let (first, _) = another_agent(&host, "first");
    host.ssh(&format!("{first} netop"), "tmux new -d -s work -n edit").ok();
    let in_pane = |name: &str, command: &str| {
        let typed = format!("{command} >/tmp/{name}.new 2>&1; mv /tmp/{name}.new /tmp/{name}");
        host.by_hand("netop", &format!("tmux send-keys {} Enter", quote(&typed))).ok();
        host.wait_for(&format!("test -e /tmp/{name}"));
        host.read(&format!("/tmp/{name}"))
    };
    host.wait_for("! pgrep -f '^sshd[-a-z]*: netop'");
    assert!(in_pane("without", "ssh-add -l").contains("agent refused operation"));
    let login = forwarded_login(&host);
    assert_eq!(in_pane("with", "ssh plain@localhost id -un"), "plain\n");
    host.record(json!({"operation": "sign", "caller": {"tmux_window": "work:edit", "process": {"argv_verified": true}}}));
    login.finish();
    host.by_hand("netop", "tmux kill-server").ok();
    host.wait_for_no_wrapper();
    assert_eq!(
        host.root("find /run/session-wrapper -type s -o -type l -o -name '*.json'").ok(),
        ""
    );
}

#[test]
fn closing_any_login_leaves_the_others_an_agent() {
    let host = host!(with_agent());
    let agents = ["a", "b", "c"].map(|name| another_agent(&host, name).0);
    let [mut a, mut b, mut c] =
        agents.each_ref().map(|agent| host.login(&format!("{agent} netop")));
    assert_eq!(
        [a.ask(KEY_NAMES), b.ask(KEY_NAMES), c.ask(KEY_NAMES)],
        ["a", "b", "c"],
        "a live login uses its own"
    );
    // A process outside any login gets the newest login's agent.
    let path = a.ask("echo $SSH_AUTH_SOCK");
    let outside = || host.by_hand("netop", &format!("SSH_AUTH_SOCK={path} {KEY_NAMES}")).out;
    assert_eq!(outside(), "c\n");
    c.finish();
    assert_eq!((outside(), b.ask(KEY_NAMES)), ("b\n".into(), "b".into()));
    a.finish();
    assert_eq!(b.ask(KEY_NAMES), "b");
    // The path keeps working even if the leading supervisor is killed and cannot clean up.
    let mut c = host.login(&format!("{} netop", agents[2]));
    host.root(&format!("kill -KILL {}", b.ask("echo $PPID"))).ok();
    crate::host::wait_until("the next takes over", || c.ask(KEY_NAMES) == "c");
}

#[test]
fn a_silent_agent_gives_way_to_an_older_one_or_to_a_clean_failure() {
    let host = host!(with_agent());
    host.write(CONFIG, "agent = { upstream_timeout_ms = 1500, sign_timeout_ms = 3600000 }");
    let older = forwarded_login(&host);
    let (silent, pid) = another_agent(&host, "silent");
    let mut newer = host.login(&format!("{silent} netop"));
    let sign = format!("SSH_AUTH_SOCK={} client sign", newer.ask("echo $SSH_AUTH_SOCK"));
    host.root(&format!("kill -STOP {pid}")).ok();
    assert_eq!(host.by_hand("netop", &sign).ok(), "signed");
    host.root(&format!("kill -CONT {pid}")).ok();
    older.finish();
    newer.finish();
    // The last remaining agent gets a longer timeout, but not an unlimited one.
    host.wait_for_no_wrapper();
    host.write(CONFIG, "agent = { upstream_timeout_ms = 100, sign_timeout_ms = 500 }");
    let _only = host.login(&format!("{silent} netop"));
    host.root(&format!("kill -STOP {pid}")).ok();
    assert_eq!(host.by_hand("netop", &sign).ok(), "refused");
}

#[test]
fn two_channels_of_one_connection_both_work() {
    let host = host!(with_agent());
    let shared =
        format!("{FORWARDING} -o ControlMaster=auto -o ControlPersist=yes -S /root/master netop");
    host.root(&format!("ssh -fN {shared}@localhost >/dev/null 2>&1")).ok();
    let (mut first, mut second) = (host.login(&shared), host.login(&shared));
    assert_eq!(
        first.ask("echo $SSH_CONNECTION; client sign"),
        second.ask("echo $SSH_CONNECTION; client sign")
    );
    first.finish();
    assert_eq!(second.ask("client sign"), "signed");
    assert_eq!(host.records(&json!({"event": "session_start"})).len(), 2);
}

#[test]
fn the_sshd_socket_is_out_of_reach_and_is_still_cleaned_up() {
    let host = host!(with_agent());
    let mut login = forwarded_login(&host);
    // Since OpenSSH 10.1 the socket is in the user's home.
    let find = "find /tmp /home -type s 2>&-";
    let reach = format!("socket=$({find}); stat -c '%U %a' $socket; client reach $socket");
    assert_eq!(login.ask(&reach), "root 600\nPermissionError");
    login.finish();
    host.wait_for(&format!("! {find} | grep . && ! ls -d /tmp/ssh-*"));
    assert!(host.ssh(&format!("{FORWARDING} plain"), &reach).ok().ends_with("listed"));
}

#[test]
fn a_forged_path_makes_the_wrapper_change_and_reach_nothing() {
    let host = host!(with_agent());
    let _decoys = [
        host.server("client decoy /tmp/roots"),
        host.server("setpriv --reuid viewer client decoy /tmp/viewers"),
    ];
    host.by_hand("plain", "ln -s /tmp/roots /tmp/link").ok();
    let modes = || host.root("stat -c '%U %a %Z' /tmp/roots /tmp/viewers /tmp/link").out;
    let before = modes();
    let attempt = "session-wrapper -c 'echo $SSH_AUTH_SOCK; client reach $SSH_AUTH_SOCK'";
    for path in ["/tmp/roots", "/tmp/viewers", "/tmp/link"] {
        let expected = format!("{path}\nPermissionError");
        assert_eq!(
            host.ssh(
                &format!("{FORWARDING} plain"),
                &format!("SSH_AUTH_SOCK={path} exec {attempt}")
            )
            .ok(),
            expected
        );
        assert_eq!(
            host.by_hand("plain", &format!("SSH_AUTH_SOCK={path} {attempt}")).ok(),
            expected
        );
    }
    // The user replaces the socket with a link. The wrapper must still take sshd's real socket.
    let swapped = host.ssh(
        &format!("{FORWARDING} plain"),
        &format!("ln -sf /tmp/roots $SSH_AUTH_SOCK; exec {attempt}"),
    );
    assert!(swapped.ok().ends_with("/socket\nlisted"), "{swapped:#?}");
    assert_eq!((modes(), host.root("ls /tmp/*.reached").code), (before, 2));
}

#[test]
fn another_user_is_never_served_not_even_under_the_same_uid() {
    let host = host!(with_agent());
    host.root("echo 'twin:x:61001:61001::/home/netop:/usr/local/bin/session-wrapper' >>/etc/passwd; echo 'twin:*:20000::::::' >>/etc/shadow").ok();
    let mut login = forwarded_login(&host);
    let reach = format!("client reach {}", login.ask("echo $SSH_AUTH_SOCK"));
    assert_eq!(host.ssh("viewer", &reach).ok(), "PermissionError");
    assert_eq!(host.ssh("twin", &reach).ok(), "closed");
    assert_eq!(host.root(&reach).ok(), "closed");
    assert_eq!(host.ssh("netop", &reach).ok(), "listed");
    let (own, _) = another_agent(&host, "twins");
    assert_eq!(host.ssh(&format!("{own} twin"), KEY_NAMES).ok(), "twins");
    host.record(json!({"operation": "connect", "decision": "deny", "caller": {"uid": 0}}));
}

#[test]
fn a_forged_or_replayed_binding_is_refused() {
    let host = host!(with_agent());
    let expected = "forged failed\ngenuine ok\nreplayed failed\nrebound failed\nother-session refused\nno-login refused\n\
        own-session signed\nforwarded-twice ok ok\nstolen failed refused";
    assert_eq!(forwarded(&host, "client bindings").ok(), expected);
    host.record(
        json!({"operation": "bind", "decision": "deny", "message": "the host did not sign this"}),
    );
    assert_eq!(host.records(&json!({"operation": "sign", "decision": "allow"})).len(), 1);
}

#[test]
fn hosts_are_named_by_any_kind_of_key_by_hashed_entries_and_by_certificates() {
    let host = host!(with_agent());
    host.root("ssh-keygen -q -t ed25519 -N '' -f /root/ca").ok();
    for (port, kind) in [
        (2201, "rsa"),
        (2202, "ecdsa -b 256"),
        (2203, "ecdsa -b 384"),
        (2204, "ecdsa -b 521"),
        (2205, "ed25519"),
    ] {
        let on_file = match port {
            2205 => "echo @cert-authority '*' $(cat /root/ca.pub)".into(),
            _ => format!("echo [localhost]:{port} $(cat {port}.pub)"),
        };
        host.root(&format!(
            "set -e; cd /root; ssh-keygen -q -t {kind} -N '' -f {port}; ssh-keygen -q -s ca -I host -h -n localhost {port}.pub
            sed /HostKey/d /etc/ssh/sshd_config >config; start-sshd {port} -f /root/config -h /root/{port} -c /root/{port}-cert.pub
            {on_file} >/home/netop/.ssh/known_hosts"
        )).ok();
        let script = format!(
            "ssh-keygen -H >/dev/null 2>&1; ssh -o GlobalKnownHostsFile=/dev/null -p {port} plain@localhost echo {port}"
        );
        assert_eq!(forwarded(&host, &script).ok(), port.to_string());
        let signed = host.records(&json!({"event": "agent"})).pop().unwrap();
        assert!(
            crate::host::contains(
                &signed,
                &json!({"destination": "plain@localhost", "destination_source": "session-bind"})
            ),
            "{kind}: {signed}"
        );
    }
    assert_eq!(host.records(&json!({"operation": "bind"})).len(), 0);
}

#[test]
fn a_verified_binding_outranks_the_command_line() {
    let host = host!(with_agent());
    host.write(
        POLICY,
        "default_action: deny\nrules: [{match: {ssh_dest: known.example}, action: allow}]",
    );
    let script = "printf 'Host known.example\\nHostName localhost\\n' >.ssh/config; ssh plain@known.example true";
    forwarded(&host, script).fails(255, "use of the forwarded agent: denied by policy");
    host.record(json!({"decision": "deny", "destination": "plain@localhost"}));
}

#[test]
fn destination_constraints_on_a_key_hold() {
    let host = host!(with_agent());
    host.root("SSH_AUTH_SOCK=/root/agent ssh-add -h localhost -h 'localhost>plain@localhost' /root/.ssh/id_ed25519").ok();
    assert_eq!(forwarded(&host, "ssh plain@localhost id -un").ok(), "plain");
    forwarded(&host, "ssh viewer@localhost true").fails(255, "agent refused operation");
}

#[test]
fn an_agent_without_the_extension_still_works() {
    let host = host!(with_agent());
    let _old = host.server("env SSH_AUTH_SOCK=/root/agent client old-agent /root/old");
    assert_eq!(
        host.ssh("-A -o IdentityAgent=/root/old netop", "ssh plain@localhost id -un").ok(),
        "plain"
    );
    host.record(json!({"destination": "plain@localhost", "destination_source": "session-bind"}));
}

#[test]
fn frames_pass_whole_and_a_bad_one_closes_only_its_connection() {
    let host = host!(with_agent());
    host.root("cd /root; for i in {1..300}; do ssh-keygen -q -t ed25519 -N '' -C $(printf %0400d $i) -f many-$i; done; SSH_AUTH_SOCK=/root/agent ssh-add -q $(ls many-* | grep -v pub)").ok();
    assert_eq!(
        forwarded(&host, "ssh-add -L").ok(),
        host.root("SSH_AUTH_SOCK=/root/agent ssh-add -L").ok()
    );
    let expected = "fragmented signed listed\nlarge signed\nunknown refused refused\noversized closed\nempty closed\nmalformed closed\nbystander signed";
    assert_eq!(forwarded(&host, "client frames").ok(), expected);
}

#[test]
fn a_flood_of_stalled_clients_holds_up_no_exec() {
    let host = host!(with_agent());
    let mut login = forwarded_login(&host);
    login.send("client flood &");
    assert_eq!(login.line(), "flooding closed");
    assert_eq!(
        login
            .ask("for i in {1..200}; do /bin/true || echo failed; done; forbidden x 2>&-; echo $?"),
        "126"
    );
    host.write("/tmp/release", "");
    crate::host::wait_until("the socket serves again", || {
        login.ask("wait; client sign") == "signed"
    });
}

#[test]
fn the_agent_cannot_be_changed_unless_that_is_enabled() {
    let host = host!(with_agent());
    host.write_program("/usr/local/bin/askpass", "#!/bin/sh\necho word\n");
    let script = "export SSH_ASKPASS=askpass SSH_ASKPASS_REQUIRE=force; for change in /tmp/mine -x -X -D; do ssh-add $change 2>&-; echo $?; done | xargs";
    host.root("install -o netop -m 600 /tmp/hosts/known /tmp/mine").ok();
    assert_eq!(forwarded(&host, script).ok(), "1 1 1 1");
    ["add", "lock", "unlock", "remove"].into_iter().for_each(|operation| {
        drop(host.record(json!({"operation": operation, "decision": "deny"})))
    });
    host.write(CONFIG, "agent.allow_key_management = true");
    assert_eq!(forwarded(&host, script).ok(), "0 0 0 0");
}

#[test]
fn an_unprivileged_wrapper_guards_the_socket_too() {
    let host = host!(with_agent());
    host.write(POLICY, "rules: [{match: {signature_kind: unknown}, action: deny}]");
    host.root("install /run/bin/session-wrapper /tmp").ok();
    let ran = host.ssh(
        &format!("{FORWARDING} plain"),
        "exec /tmp/session-wrapper -c 'client sign; ssh plain@localhost id -un'",
    );
    assert_eq!(ran.ok(), "refused\nplain");
}
