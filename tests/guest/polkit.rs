//! polkit has no service act as root for a supervised user. These tests need Debian 13.

use crate::{
    host::skip,
    machine::{Guest, guest, is_debian_13},
};
use serde_json::json;

/// Runs a command on a terminal of its own, and answers each request for a password. polkit discards
/// what is typed before it turns the echo off, so no other terminal, such as sudo's, may be in between.
const WITH_PASSWORD: &str = "#!/usr/bin/python3
import os, pty, sys, termios
pid, terminal = pty.fork()
if pid == 0:
    os.execvp(sys.argv[1], sys.argv[1:])
seen = b''
try:
    while text := os.read(terminal, 4096):
        os.write(1, text)
        seen += text
        if b'Password:' in seen:
            seen = b''
            while termios.tcgetattr(terminal)[3] & termios.ECHO:
                pass
            os.write(terminal, b'made-up-password\\n')
except OSError:
    pass
";

const RUN0: &str = "with-password run0";
const WAYS: [&str; 3] =
    [RUN0, "with-password systemd-run --pipe --wait", "sudo -u daemon with-password run0"];

/// Makes `user` polkit's only administrator.
fn make_administrator(guest: &Guest, user: &str) {
    guest.write("/usr/local/bin/with-password", WITH_PASSWORD);
    guest.root(&format!(
        "chmod 755 /usr/local/bin/with-password; rm -f /etc/polkit-1/rules.d/10-test.rules; gpasswd -M {user} sudo
        echo {user}:made-up-password | chpasswd; install -m 600 <(echo hidden) /srv/secret; systemctl restart polkit"
    ))
    .ok();
}

fn shows_the_secret(guest: &Guest, user: &str, line: &str) -> bool {
    guest.ssh(user, &format!("{line} cat /srv/secret")).out.contains("hidden")
}

#[test]
fn no_client_gets_an_administrators_action_and_pkexec_follows_the_rules() {
    if !is_debian_13() {
        return skip("polkit", "set GUEST_DEBIAN=13");
    }
    let guest = guest();
    make_administrator(&guest, "plain");
    assert!(shows_the_secret(&guest, "plain", RUN0));

    make_administrator(&guest, "netop");
    for line in WAYS {
        let ran = guest.ssh("netop", &format!("{line} cat /srv/secret"));
        assert!(
            ran.out.contains("Access denied") && !ran.out.contains("hidden"),
            "{line}: {ran:#?}"
        );
    }
    assert!(
        guest.ssh("netop", "with-password systemctl restart cron").out.contains("Access denied")
    );
    guest.root("journalctl -b | grep 'manage-units of netop was refused by the gate'").ok();
    let explained = guest.root("sessionctl explain --user netop -- run0 cat /srv/secret");
    assert!(
        explained.ok().contains("no rule judges it") && !explained.ok().contains("when it runs")
    );

    assert!(shows_the_secret(&guest, "netop", "with-password pkexec"));
    guest.record(json!({"event": "exec", "args": ["/srv/secret"], "run_as": "root"}));
    assert!(
        guest
            .ssh("netop", "with-password pkexec /usr/local/bin/forbidden")
            .out
            .contains("denied by policy")
    );
    // An action that is open to all users stays so.
    guest.ssh("netop", "loginctl enable-linger && loginctl disable-linger").ok();

    // Nor does a rule of the site help, inside a login or outside.
    guest.write(
        "/etc/polkit-1/rules.d/10-test.rules",
        "polkit.addRule(function () { return polkit.Result.YES; });",
    );
    let restart = |user: &str| {
        format!(
            "setpriv --reuid {user} --regid {user} --init-groups systemctl --no-ask-password restart cron"
        )
    };
    guest.wait_for(&restart("plain"));
    guest.root(&restart("netop")).fails(4, "Access denied");
    assert!(!shows_the_secret(&guest, "netop", RUN0));
    guest.root("groupadd -U plain supervised").ok();
    let as_a_member = guest.root(&restart("plain"));
    guest.root("groupdel supervised").ok();
    as_a_member.fails(4, "Access denied");

    guest.root("sessionctl gate off").ok();
    make_administrator(&guest, "netop");
    for line in WAYS {
        let ran = guest.ssh("netop", &format!("{line} cat /srv/secret"));
        assert!(ran.out.contains("hidden"), "{line}: {ran:#?}");
    }
    guest.root("gpasswd -M '' sudo").ok();
}
