//! Dropbear in place of OpenSSH's server.

use crate::{
    agent::{FORWARDING, with_agent},
    host::Host,
    terminal::Terminal,
};
use serde_json::json;

const SERVER: &str = "dropbear -s -r /root/dropbear.key";

/// Dropbear listens on port 2201, and with `-c session-wrapper` on 2202. Port 2203 is for `-i`.
fn with_dropbear() -> Host {
    let host = with_agent();
    host.root(&format!(
        "set -e; cp /etc/ssh/ssh_host_ed25519_key /root/host; dropbearconvert openssh dropbear /root/host /root/dropbear.key
        for user in netop plain; do install -d -o $user /home/$user/.ssh; install -o $user -m 600 /etc/ssh/authorized_keys /home/$user/.ssh; done
        {SERVER} -p 127.0.0.1:2201 -P /run/2201.pid; {SERVER} -p 127.0.0.1:2202 -P /run/2202.pid -c session-wrapper
        setsid busybox nc -ll -p 2203 -e {SERVER} -i >/dev/null 2>&1 </dev/null &"
    ))
    .ok();
    host.wait_for("[ $(ss -Hltn | grep -c ':220[123] ') = 3 ]");
    host
}

#[test]
fn the_agent_is_guarded_with_a_terminal_or_without_and_under_inetd() {
    let host = host!(with_dropbear());
    host.root("mkfifo /run/silence").ok();
    let script =
        "client sign; client reach /tmp/dropbear-*/auth-*; forbidden /tmp/ran 2>&-; echo $?";
    for (done, options) in ["2201 -T", "2201 -tt", "2203 -T", "2203 -tt"].iter().enumerate() {
        // Dropbear may close the terminal before the command starts if the input ends at once.
        let ran = host.ssh(&format!("0<>/run/silence {FORWARDING} -p {options} netop"), script);
        let lines: Vec<&str> = ran.ok().lines().filter(|line| !line.contains("denied")).collect();
        assert_eq!(lines, ["signed", "PermissionError", "126"], "{options}: {ran:#?}");
        host.wait_for_no_wrapper();
        assert_eq!(host.records(&json!({"operation": "sign"})).len(), done + 1, "{options}");
        let start = json!({"login_kind": "ssh", "user": "netop", "remote_address": "127.0.0.1"});
        assert_eq!(host.records(&start).len(), done + 1, "{options}");
    }
}

#[test]
fn as_its_forced_command_the_wrapper_gives_a_shell() {
    let host = host!(with_dropbear());
    for user in ["plain", "netop"] {
        let login = format!("-p 2202 {user}");
        host.ssh(&login, "forbidden /tmp/ran").fails(126, "denied by policy");
        let terminal = Terminal::login(&host, user, &login);
        terminal.enter("forbidden /tmp/ran; exit");
        terminal.expect("ended with 126");
    }
}

#[test]
fn a_dropbear_run_by_a_user_is_not_trusted() {
    let host = host!(with_dropbear());
    host.root("install -o plain -m 600 /root/dropbear.key /home/plain/key").ok();
    host.by_hand("plain", "dropbear -s -r ~/key -p 127.0.0.1:2204 -P ~/pid").ok();
    host.wait_for("ss -Hltn | grep :2204");
    host.ssh("-p 2204 plain", "exec session-wrapper --profile audit -- true")
        .fails(125, "would weaken the configuration");
}

#[test]
fn a_setgid_program_of_a_user_does_not_pass_for_the_ssh_server() {
    let host = host!(with_dropbear());
    host.set_rules(
        "rules: [{name: office, match: {remote_address: 127.0.0.9}, action: allow}, {match: {command: /bin/true}, action: deny}]",
    );
    // It keeps its second group as the saved one, and has a connection from the permitted address.
    host.write(
        "/tmp/server.py",
        "import os, socket, subprocess
os.setresgid(-1, os.getgid(), -1)
listener = socket.create_server(('127.0.0.1', 2299))
client = socket.create_connection(('127.0.0.1', 2299), source_address=('127.0.0.9', 0))
connection = listener.accept()
exit(subprocess.run(['session-wrapper', '-c', '/bin/true']).returncode)",
    );
    host.by_hand("netop", "cd; install -g netops -m 2755 $(realpath /usr/bin/python3) dropbear")
        .ok();
    host.by_hand("netop", "PYTHONHOME=/usr ~/dropbear /tmp/server.py")
        .fails(126, "denied by policy");
    host.record(json!({"event": "session_start", "login_kind": "other"}));
    host.ssh("-b 127.0.0.9 -p 2201 netop", "/bin/true").ok();
}
