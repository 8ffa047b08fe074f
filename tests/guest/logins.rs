//! Logins on a real host, with its PAM, systemd and Yama.

use crate::machine::guest;
use serde_json::json;

#[test]
fn the_installed_package_permits_denies_and_records() {
    let guest = guest();
    assert_eq!(guest.ssh("netop", "id -un; sudo id -un").ok(), "netop\nroot");
    guest.ssh("netop", "sudo forbidden /tmp/ran").fails(1, "denied by policy (no-forbidden)");
    guest.ssh("-tt viewer", "forbidden /tmp/ran; test $? = 126").ok();
    guest.root("! test -e /tmp/ran").ok();
    guest.record(json!({"user": "netop", "run_as": "root", "outcome": "prevented"}));
}

#[test]
fn it_works_under_each_yama_scope_that_allows_root_to_trace() {
    let guest = guest();
    for scope in [2, 1, 0] {
        guest.root(&format!("sysctl kernel.yama.ptrace_scope={scope}")).ok();
        guest.ssh("netop", "sudo true && forbidden /tmp/ran").fails(126, "denied by policy");
    }
}

#[test]
fn a_console_login_has_its_terminal_and_its_kind() {
    let guest = guest();
    let typed = b"tty >/tmp/tty; forbidden /tmp/ran; exit\n";
    guest.root_with_input("echo >/tmp/tty; chmod 666 /tmp/tty; cat >/tmp/typed", typed).ok();
    // login discards what was typed before it started, so the typing waits for the shell.
    guest.root("{ until pgrep -u viewer -x bash >/dev/null; do sleep 0.2; done; cat /tmp/typed
        while pgrep -x login >/dev/null; do sleep 0.2; done; } | script -qc 'exec login -f viewer' /dev/null");
    let terminal = guest.root("cat /tmp/tty").ok().to_owned();
    guest.record(json!({"user": "viewer", "login_kind": "console", "port": terminal}));
    guest.record(json!({"user": "viewer", "outcome": "prevented"}));
}

#[test]
fn a_tmux_in_a_scope_of_its_own_outlives_the_login_supervised() {
    let guest = guest();
    guest.write("/etc/systemd/logind.conf.d/test.conf", "[Login]\nKillUserProcesses=yes\n");
    guest.root("systemctl restart systemd-logind; loginctl enable-linger netop").ok();
    let script = "echo $PPID $XDG_SESSION_ID; systemd-run -q --user --scope tmux new -d; sleep 1000 >&- 2>&- &";
    let ran = guest.ssh("netop", script);
    let (supervisor, session) = ran.ok().split_once(' ').unwrap();
    // Once the scope is gone, systemd has nothing left to kill.
    guest.wait_for(&format!("! systemctl list-units --all | grep session-{session}.scope"));
    guest.root(&format!("! pgrep -x sleep && kill -0 {supervisor}")).ok();
    let tmux = "setpriv --reuid netop --regid netop --clear-groups tmux";
    guest
        .root(&format!("{tmux} send-keys 'forbidden /tmp/ran; /bin/echo $? >~/status' Enter"))
        .ok();
    guest.wait_for("grep -x 126 /home/netop/status");
    guest.root(&format!("{tmux} kill-server")).ok();
    guest.record(json!({"user": "netop", "event": "session_end"}));
}

#[test]
fn without_such_a_scope_systemd_ends_the_whole_login() {
    let guest = guest();
    guest.write("/etc/systemd/logind.conf.d/test.conf", "[Login]\nKillUserProcesses=yes\n");
    guest.root("systemctl restart systemd-logind").ok();
    guest.ssh("netop", "tmux new -d").ok();
    guest.record(json!({"user": "netop", "event": "session_end"}));
    guest.wait_for("! pgrep -x session-wrapper && ! pgrep tmux");
}
