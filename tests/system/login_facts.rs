//! A record states as fact only what the user cannot have set.

use crate::host::Host;
use serde_json::{Value, json};

fn start_of(host: &Host, login: &str, command: &str) -> Value {
    host.ssh(login, command).ok();
    host.record(json!({"event": "session_start"}))
}

fn fingerprint(host: &Host, file: &str) -> String {
    host.root(&format!("ssh-keygen -lf {file} | cut -d ' ' -f 2")).ok().into()
}

#[test]
fn pam_environment_forges_neither_the_key_nor_the_command_nor_the_port() {
    let host = host!();
    let forged = "/tmp/sshauth.aaaaaaaaaaaaaaa";
    host.root("start-sshd 23 -o UsePAM=yes; start-sshd 24 -o UsePAM=yes -o ExposeAuthInfo=yes")
        .ok();
    host.write(
        "/home/netop/.pam_environment",
        format!("SSH_USER_AUTH={forged}\nSSH_ORIGINAL_COMMAND=harmless\nSSH_TTY=/dev/tty1\nSSH_CLIENT=192.0.2.1\n"),
    );
    // Keep the forged file's timestamp as fresh as that of sshd's own file.
    let refresh = format!(
        "umask 077; while :; do echo publickey $(</etc/ssh/ssh_host_ed25519_key.pub) 1<>{forged}; done"
    );
    let _refreshing = host
        .job(&format!("setpriv --reuid netop --regid netop --clear-groups bash -c '{refresh}'"));
    host.wait_for(&format!("test -s {forged}"));
    assert_eq!(
        host.ssh("-p 23 netop", "echo $SSH_TTY $SSH_USER_AUTH").ok(),
        format!("/dev/tty1 {forged}")
    );
    let start = start_of(&host, "-p 23 netop", "true");
    let facts = json!({"original_command": "true", "claimed_command": "harmless", "port": "ssh",
        "remote_address": "127.0.0.1", "authenticated_by": null});
    assert!(crate::host::contains(&start, &facts), "{start}");

    // With the gate on, the auth info comes from sshd through PAM, whatever happens to that file.
    host.root("sessionctl gate on; mkdir ~netop/.ssh; echo 'echo password >$SSH_USER_AUTH' >~netop/.ssh/rc").ok();
    let key =
        json!([{"method": "publickey", "key": fingerprint(&host, "/root/.ssh/id_ed25519.pub")}]);
    for port in [23, 24] {
        let start = start_of(&host, &format!("-p {port} netop"), "true");
        assert_eq!(
            (&start["authenticated_by"], &start["authenticated_by_source"]),
            (&key, &json!("pam"))
        );
    }
}

#[test]
fn a_key_from_a_user_owned_file_is_marked_as_unverified() {
    let host = host!();
    host.root("start-sshd 23 -o ExposeAuthInfo=yes").ok();
    assert_eq!(start_of(&host, "-p 23 netop", "true")["authenticated_by_source"], "user_file");
    assert!(host.root("sessionctl log").ok().contains("(unverified)"));
}

#[test]
fn rules_see_the_address_of_the_sshd_socket_whatever_the_environment_says() {
    let host = host!();
    host.set_rules("rules: [{match: {remote_address: 192.0.2.0/24}, action: allow}]");
    host.root("start-sshd 23 -o ForceCommand=/usr/local/bin/session-wrapper; start-sshd 40022 -o ForceCommand=/usr/local/bin/session-wrapper").ok();
    host.write(
        "/home/plain/.bashrc",
        "export SSH_CONNECTION='192.0.2.1 1 127.0.0.1 23' SSH_TTY=/dev/tty1\n",
    );
    // On an ephemeral port, the client's socket cannot be told apart from one that sshd opened.
    for (port, address) in [(23, "127.0.0.1"), (40_022, "")] {
        host.ssh(&format!("-p {port} plain"), "date").fails(126, "denied by policy");
        let start = host.record(json!({"event": "session_start"}));
        assert_eq!((&start["remote_address"], &start["port"]), (&json!(address), &json!("ssh")));
    }
    host.write("/home/plain/.bashrc", "");
    assert_eq!(start_of(&host, "-p 40022 plain", "true")["remote_address"], "127.0.0.1");
    // A shim's flag still counts, and the record then has the socket's address beside it.
    let start = start_of(&host, "plain", "exec session-wrapper --rem-addr 192.0.2.1 -- true");
    assert_eq!(
        (&start["remote_address"], &start["socket_address"]),
        (&json!("192.0.2.1"), &json!("127.0.0.1"))
    );
}

#[test]
fn a_word_that_looks_like_an_option_for_a_secret_hides_no_file() {
    let host = host!();
    host.write("/var/log/auth.log", "x --token\n");
    for (line, args) in [
        (
            "grep -E '.| --token' /var/log/auth.log",
            json!(["-E", ".| --token", "/var/log/auth.log"]),
        ),
        ("sudo grep -e --token /var/log/auth.log", json!(["-e", "--token", "/var/log/auth.log"])),
        ("cd /var/log; grep -- --token auth.log", json!(["--", "--token", "auth.log"])),
        ("grep -s -e --token /made/up+secret; :", json!(["-s", "-e", "--token", "***"])),
    ] {
        host.ssh("netop", line).ok();
        assert_eq!(host.record(json!({"command": "/usr/bin/grep"}))["args"], args, "{line}");
    }
}
