//! What hosts in the field have: other shells, other clients, and faults in their files.

use crate::{
    agent::{FORWARDING, POLICY, with_agent},
    host::{CONFIG, Host, SUPPORT, quote},
};
use serde_json::json;

fn ending(host: &Host, user: &str, command: &str, signal: &str) -> String {
    let client = format!("python3 -W ignore {SUPPORT}/signal_client.py");
    host.root(&format!("{client} {user} {} {signal}", quote(command))).ok().into()
}

#[test]
fn a_kill_from_the_client_ends_the_group_as_under_sshd() {
    let host = host!();
    let script = "setsid sleep 302 >&- 2>&- & sudo sh -c 'exec sleep 303' >&- 2>&- &
        until [ $(pgrep -cx sleep) = 2 ]; do :; done; sh -c 'echo started; exec sleep 301'; true";
    for user in ["plain", "netop"] {
        assert_eq!(ending(&host, user, script, "KILL"), "KILL no core");
        host.wait_for("! pgrep -fx 'sleep 301'");
        // Two survive: one has left the process group, and the user may not signal the other.
        let spared = host.root("pgrep -fx 'sleep 30[23]'").ok().replace('\n', " ");
        assert_eq!(spared.split(' ').count(), 2, "{user}");
        host.root(&format!("kill {spared}")).ok();
        host.wait_for("! pgrep -x sleep");
    }
}

#[test]
fn a_client_is_told_of_the_signal_and_only_the_shell_dumps_core() {
    let host = host!();
    let script = "ulimit -Sc $(ulimit -Hc); kill -SEGV $$";
    assert!(ending(&host, "plain", script, "").starts_with("SEGV"));
    assert_eq!(ending(&host, "netop", script, ""), "SEGV no core");
    host.wait_for_no_wrapper();
    let cores = |user| host.root(&format!("ls -d /home/{user}/core* 2>&- | wc -l")).ok().to_owned();
    assert_eq!(cores("netop"), cores("plain"));
    // This saved group keeps the user's processes out of the front, whatever `fs.suid_dumpable` is.
    let front = "grep Gid /proc/$(($(ps -o ppid= $PPID)))/status | xargs";
    assert_eq!(host.ssh("netop", front).ok(), "Gid: 61001 61001 65534 61001");
}

#[test]
fn enable_keeps_the_shell_of_a_user() {
    let host = host!();
    let shell = || host.ssh("plain", "echo $SHELL ${ZSH_NAME-}").ok().to_owned();
    host.root("usermod -s /usr/bin/zsh plain; sessionctl enable plain").ok();
    assert_eq!(shell(), "/usr/bin/zsh zsh");
    host.ssh("plain", "forbidden /tmp/ran; exit 3").fails(3, "denied by policy");
    host.write(CONFIG, "[[match]]\nuser = 'plain'\nshell = '/bin/dash'");
    assert_eq!(shell(), "/bin/dash");
    host.write(CONFIG, "");

    // A user whom an earlier release enabled has no saved shell, and keeps getting bash.
    host.root("rm /var/lib/session-wrapper/kept-shells.json").ok();
    assert_eq!(shell(), "/bin/bash");
    host.set_rules(
        "default_action: allow\nrules: [{match: {command: /usr/bin/zsh}, action: deny}]",
    );
    let said = host.root("sessionctl disable plain && sessionctl enable plain");
    assert!(
        said.ok().contains("their shell will be /bin/bash instead of /usr/bin/zsh"),
        "{said:#?}"
    );
    assert_eq!(shell(), "/bin/bash");
}

#[test]
fn the_trial_login_of_enable_has_the_groups_of_the_user() {
    let host = host!();
    host.root("usermod -aG netops plain").ok();
    host.set_rules("rules: [{match: {group: netops, command: ''}, action: deny}]");
    host.root("sessionctl enable plain").fails(1, "denied by policy");
}

#[test]
fn a_broken_configuration_never_locks_out_a_rescue_user() {
    let host = host!(with_agent());
    let only_netop_gets_in = |config: &str, warning: &str| {
        host.write(CONFIG, config);
        let ran = host.ssh("netop", "sudo id -u; forbidden /tmp/ran");
        ran.fails(126, warning);
        assert!(ran.out == "0\n" && ran.err.contains("denied by policy"), "{ran:#?}");
        assert_ne!(host.ssh("viewer", "true").code, 0, "{config}");
    };
    // No login has read a good file yet.
    only_netop_gets_in(
        "fail_polcy = 'open'\nrescue_users = ['netop']",
        "the default configuration",
    );
    host.write(CONFIG, "rescue_users = ['netop']\nshell = '/bin/dash'");
    host.ssh("viewer", "true").ok();
    for broken in ["rescue_users = ['netop'", "rescue_user = ['netop']", "\u{200b}"] {
        only_netop_gets_in(broken, "the last good configuration");
    }
    assert_eq!(host.ssh("netop", "echo $SHELL").ok(), "/bin/dash");

    // Whoever can write the file is not thereby a rescue user.
    host.write(CONFIG, "rescue_users = ['viewer']");
    host.root(&format!("chmod 666 {CONFIG}")).ok();
    host.ssh("viewer", "true").fails(125, "is writable");
    host.ssh("netop", "true").ok();
    // A user whom the broken file no longer lists stops being a rescue user.
    host.write(CONFIG, "rescue_users = ['plain']\ntypo");
    host.ssh("netop", "true").fails(125, "config.toml:2");

    for (key, value) in [("shell", "/bin/bsah"), ("allowlist", "/no/such"), ("service_user", "who")]
    {
        let config = format!("rescue_users = ['netop']\n{key} = '{value}'");
        only_netop_gets_in(&config, &format!("let in without `{key}`"));
    }
    host.write(CONFIG, "rescue_users = ['netop']");
    host.write(POLICY, "rules: [");
    let ran = host.ssh(&format!("{FORWARDING} netop"), "echo ${SSH_AUTH_SOCK-none}");
    assert!(ran.ok() == "none" && ran.err.contains("agent.yaml"), "{ran:#?}");
    assert!(!host.exists("/tmp/ran"));
}

#[test]
fn internal_sftp_forced_by_a_key_is_found_and_the_snippet_closes_it() {
    let host = host!();
    host.root("set -e; sed -i /AuthorizedKeysFile/d /etc/ssh/sshd_config; start-sshd 2201
        groupadd -U netop,viewer,plain supervised
        for user in netop viewer; do install -o $user -D -m 600 /etc/ssh/authorized_keys /home/$user/.ssh/authorized_keys; done
        sed -i 's/^/command=\"internal-sftp\" /' /home/netop/.ssh/authorized_keys").ok();
    host.set_rules("default_action: allow\nrules: [{match: {command: /usr/lib/openssh/sftp-server}, action: deny}]");
    let sftp = |port| host.root(&format!("echo ls | sftp -b - -P {port} netop@localhost"));
    sftp(2201).ok();
    let report = host.root("sessionctl doctor").out;
    assert!(
        report.contains("/home/netop/.ssh/authorized_keys gives netop sftp with no verdict")
            && report.contains("netop, viewer can put command=\"internal-sftp\""),
        "{report}"
    );

    host.root(
        "cat /run/project/packaging/sshd_config.example >>/etc/ssh/sshd_config; start-sshd 2202",
    )
    .ok();
    sftp(2202).fails(255, "Connection closed");
    host.record(json!({"command": "/usr/lib/openssh/sftp-server", "outcome": "prevented"}));
    assert_eq!(host.ssh("-p 2202 viewer", "id -un").ok(), "viewer");
    assert!(!host.root("sessionctl doctor").out.contains("internal-sftp"));

    // A certificate can force the command too.
    host.root(
        "set -e; cd /root; ssh-keygen -q -t ed25519 -N '' -f ca
        ssh-keygen -q -s ca -I own -n netop -O force-command=internal-sftp .ssh/id_ed25519.pub
        echo Cert-Authority $(cat ca.pub) >/home/netop/.ssh/authorized_keys",
    )
    .ok();
    sftp(2201).ok();
    sftp(2202).fails(255, "Permission denied");
}

#[test]
fn doctor_and_enable_say_how_sudo_intercept_can_work() {
    let host = host!();
    let warns = |sudoers: &str| {
        host.write("/etc/sudoers.d/test", format!("{sudoers}\n"));
        host.root("sessionctl doctor").out.contains("Defaults intercept_type=dso")
    };
    for sudoers in [
        "Defaults intercept",
        "Defaults:netop log_subcmds",
        "Defaults!/bin/sh intercept",
        "netop ALL=(ALL) NOPASSWD: INTERCEPT: /bin/sh",
    ] {
        assert!(warns(sudoers), "{sudoers}");
        assert!(!warns(&format!("Defaults intercept_type=dso\n{sudoers}")), "{sudoers}");
    }
    assert!(
        !warns("Defaults intercept\nDefaults !intercept") && !warns("Defaults:plain intercept")
    );
    assert!(host.root("sessionctl enable plain").ok().contains("intercept_type=dso"));

    // The remedy works: sudo's own rule holds, and so do ours.
    let rule = "netop ALL=(ALL) NOPASSWD: ALL, !/usr/bin/whoami";
    warns(&format!("Defaults intercept, log_subcmds, intercept_type=dso\n{rule}"));
    assert_eq!(host.ssh("netop", "sudo sh -c '/usr/bin/id -un; :'").ok(), "root");
    let ran = host.ssh("netop", "sudo sh -c /usr/bin/whoami");
    assert!(ran.code != 0 && ran.out.is_empty() && ran.err.contains("not allowed"), "{ran:#?}");
    host.ssh("netop", "sudo sh -c 'forbidden /tmp/ran'").fails(126, "denied by policy");
}

#[test]
fn a_chroot_directory_needs_the_wrapper_files_inside() {
    let host = host!();
    host.root("set -e; mkdir /run/jail; cd /run/jail; mkdir -p usr etc dev proc run/tacacs; cp -d /bin /lib* . 2>&- || true
        for dir in usr etc dev run/tacacs; do mount --rbind /$dir $dir; done; start-sshd 2201 -o ChrootDirectory=/run/jail").ok();
    host.ssh("-p 2201 viewer", "true").fails(125, "/proc must be mounted");
    host.root("mount -t proc proc /run/jail/proc").ok();
    let ran = host.ssh("-p 2201 viewer", "id -un; ls /home; forbidden /tmp/ran");
    ran.fails(126, "denied by policy");
    assert_eq!(ran.out, "viewer\n");
    host.record(
        json!({"event": "session_start", "login_kind": "ssh", "remote_address": "127.0.0.1"}),
    );
}
