//! Logins on a real host, with its PAM, systemd and Yama.

use crate::{
    host::CONFIG,
    machine::{Guest, guest, is_debian_13},
};
use serde_json::json;
use std::{
    io::{BufRead, BufReader},
    process::{Child, Stdio},
};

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
fn a_forwarded_agent_is_guarded_and_its_socket_is_cleaned_up() {
    let guest = guest();
    guest.trust_root();
    let sign = "echo $SSH_AUTH_SOCK; ssh-add -L >key.pub; ssh-add -T key.pub";
    let ran = guest.root(&format!(
        "ssh-agent sh -c \"ssh-add -q; ssh -A netop@localhost '{}'\"",
        sign.replace('$', r"\$")
    ));
    assert!(ran.ok().starts_with("/run/session-wrapper/"), "{ran:#?}");
    guest.record(json!({"event": "agent", "user": "netop", "operation": "sign"}));
    guest.wait_for("! ls -d /tmp/ssh-*");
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

#[test]
fn the_daemon_reloads_on_a_host_without_a_kill_program() {
    let guest = guest();
    let reload = "mv /bin/kill /bin/kill.away; systemctl reload session-authd; status=$?
        mv /bin/kill.away /bin/kill; exit $status";
    let daemon = || guest.root("systemctl show -P MainPID session-authd").ok().to_owned();
    let before = daemon();
    guest.root(reload).ok();
    assert_eq!(daemon(), before);
}

/// Starts a login with a terminal, which is recorded if the user is supervised. Returns it with the
/// name of the terminal that the user sees.
fn idle_login(guest: &Guest, user: &str) -> (Child, String) {
    guest.write(CONFIG, "recording = 'output'");
    // The `tty` of uutils 0.8 does not end its line.
    let mut ssh = guest.client();
    ssh.args(["-tt", &format!("{user}@127.0.0.1"), "echo $(tty); exec sleep 1000"]);
    let mut login = ssh.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let mut terminal = String::new();
    BufReader::new(login.stdout.as_mut().unwrap()).read_line(&mut terminal).unwrap();
    guest.wait_for(&format!("pgrep -u {user} -x sleep"));
    (login, terminal.trim().trim_start_matches("/dev/").into())
}

#[test]
fn w_shows_the_terminal_of_a_recorded_login_that_the_manual_says() {
    let guest = guest();
    let (mut login, inner) = idle_login(&guest, "viewer");
    let start = guest.record(json!({"event": "session_start", "user": "viewer"}));
    let outer = start["port"].as_str().unwrap().trim_start_matches("/dev/");
    let (terminal, program) =
        if is_debian_13() { (outer, "session-wrapper") } else { (&*inner, "sleep 1000") };
    let shown = guest.root("COLUMNS=200 w -h viewer").out;
    assert!(shown.contains(terminal) && shown.contains(program), "{inner} {outer}: {shown}");
    assert_eq!(shown.lines().count(), 1, "{shown}");
    guest.root("pkill -u viewer -x sleep").ok();
    login.wait().unwrap();
    guest.wait_for("! who | grep viewer");
}

#[test]
fn an_idle_login_is_ended_in_the_same_way_whether_or_not_it_is_recorded() {
    let guest = guest();
    // Without utmp, logind knows the terminal of no SSH login, so there sshd has to end it.
    let has_utmp = !is_debian_13();
    if has_utmp {
        guest.write("/etc/systemd/logind.conf.d/test.conf", "[Login]\nStopIdleSessionSec=20\n");
        guest.root("systemctl restart systemd-logind").ok();
    } else {
        guest.write(
            "/etc/ssh/sshd_config.d/test.conf",
            "Match User plain,viewer\nChannelTimeout session=60s\n",
        );
        guest.root("systemctl restart ssh").ok();
    }
    for user in ["plain", "viewer"] {
        let (mut login, _) = idle_login(&guest, user);
        let sessions = guest.root(&format!("loginctl list-sessions | grep {user}"));
        assert_eq!(sessions.ok().contains("pts/"), has_utmp, "{sessions:#?}");
        guest.wait_for(&format!("! pgrep -u {user} -x sleep"));
        login.wait().unwrap();
    }
    guest.record(json!({"user": "viewer", "event": "session_start", "recording": "output"}));
    guest.record(json!({"user": "viewer", "event": "session_end"}));
}

#[test]
fn rules_see_a_host_name_that_was_set_after_the_daemon_started() {
    let guest = guest();
    guest.set_rules("version: 2\ndefault_action: allow\nrules: [{match: {host: 'prod*', command: date}, action: deny}]");
    guest.ssh("netop", "date").ok();
    guest.root("echo prod-1 >/proc/sys/kernel/hostname").ok();
    let ran = guest.ssh("netop", "date");
    guest.root("echo guest >/proc/sys/kernel/hostname").ok();
    ran.fails(126, "denied by policy");
}

#[test]
fn enable_has_closed_the_ways_round_the_login_shell_in_the_running_sshd() {
    let guest = guest();
    guest
        .root(
            "for user in viewer plain; do echo 'echo rc >&2' >/home/$user/.ssh/rc; done
        sed -i.saved 's/^/command=\"internal-sftp\" /' ~netop/.ssh/authorized_keys",
        )
        .ok();
    let [supervised, plain] = ["viewer", "plain"].map(|user| guest.ssh(user, "true").err);
    let transfer = guest.ssh("netop", "true");
    guest.root("rm /home/*/.ssh/rc; mv ~netop/.ssh/authorized_keys{.saved,}").ok();
    assert_eq!([&*supervised, &*plain, transfer.ok()], ["", "rc\n", ""]);
    guest.record(json!({"user": "netop", "command": "/usr/lib/openssh/sftp-server"}));
}
