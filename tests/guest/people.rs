//! A shared account and notices, with the package's PAM lines and units.

use crate::{
    host::{AUTHD_CONFIG, skip},
    machine::{Guest, guest},
    people_support as people,
};
use std::sync::MutexGuard;

fn with_people() -> MutexGuard<'static, Guest> {
    let guest = guest();
    people::set_up(&*guest, "/home/netop/.ssh/authorized_keys");
    guest
}

#[test]
fn people_share_an_account_and_a_chat_hears_of_their_requests() {
    let guest = with_people();
    guest.write("/root/webhook.py", include_str!("../support/webhook.py"));
    guest.write(
        AUTHD_CONFIG,
        "[notify]\nprogram = '/usr/share/doc/session-wrapper/examples/post-to-chat'\nevents = ['request']\nsecret_file = '/etc/session-wrapper/url'",
    );
    guest
        .root(
            "set -e; (umask 077; echo http://127.0.0.1:8065/hooks/secret >/etc/session-wrapper/url); sessionctl check
            systemd-run -u webhook python3 /root/webhook.py; systemctl restart session-authd; systemctl enable --now session-notify",
        )
        .ok();
    people::each_has_their_own_rights(&*guest);
    people::a_signature_approves_once_and_an_auditor_can_check_it(&*guest);
    guest.wait_for("[ $(grep -c 'waits for approval' /tmp/chat.jsonl) = 3 ]");
}

#[test]
fn interop_a_real_server_sees_the_people_of_a_shared_account() {
    let Ok(address) = std::env::var("TACACS_SERVER") else {
        return skip("a TACACS+ server", "see docs/tacacs.md");
    };
    let guest = with_people();
    // The guest has no network, so ssh forwards the server's port.
    let mut forwarding = guest.client();
    forwarding.args(["-R", &format!("4949:{address}"), "root@127.0.0.1", "cat"]);
    let mut forwarding = forwarding.stdin(std::process::Stdio::piped()).spawn().unwrap();
    guest.root("umask 077; echo made-up-test-key-0123 >/etc/session-wrapper/tacacs.key").ok();
    guest.write(
        AUTHD_CONFIG,
        "[[server]]\naddress = '127.0.0.1:4949'\nkey_file = '/etc/session-wrapper/tacacs.key'",
    );
    guest.wait_for(": </dev/tcp/127.0.0.1/4949 && systemctl restart session-authd");
    people::a_server_sees_each_person(&*guest);
    guest.wait_for("sessionctl status | grep '^0 records'");
    forwarding.wait().unwrap();
}
