//! A rule's `confine`: what a confined command can still do, and when it is denied instead.

use crate::{
    confinement,
    host::{CONFIG, Host},
    terminal::Terminal,
};
use serde_json::json;

const RULES: &str = "version: 2
default_action: allow
rules:
- name: read-logs
  match: {run_as: root, command: [cat, tail, grep, zgrep, less]}
  action: allow
  confine: {read: /var/log}
- name: edit-site
  match: {run_as: [root, daemon], command: [vim, nano, sed, cp, tar]}
  action: allow
  confine: {write: /var/www}
- name: capture
  match: {run_as: root, command: tcpdump}
  action: allow
  confine: {write: /var/www, capabilities: net_raw, sockets: [packet, netlink]}";

fn prepared(host: Host) -> Host {
    host.root(
        "rm -rf /var/www; install -d -o daemon /var/www; echo old >/var/www/page
        install -o daemon -g daemon -m 604 /var/www/page /var/www/own
        echo first >/var/log/a.log; echo second | gzip >/var/log/b.gz; ln -s /etc/shadow /var/log/link
        chown daemon:adm /var/www/page /var/log/{a.log,b.gz}; chmod 640 /var/www/page /var/log/{a.log,b.gz}",
    )
    .ok();
    host.set_rules(RULES);
    host
}

fn page(host: &Host) -> String {
    host.root("stat -c '%U:%G %a' /var/www/page; cat /var/www/page").ok().replace('\n', " ")
}

#[test]
fn root_reaches_the_granted_files_and_nothing_else() {
    confinement::root_reaches_the_granted_files_and_nothing_else(&host!());
}

#[test]
fn any_user_is_confined_and_keeps_their_ids() {
    confinement::any_user_is_confined_and_keeps_their_ids(&host!());
}

#[test]
fn tools_do_their_ordinary_work_without_a_warning() {
    let host = prepared(host!());
    for pty in ["use_pty", "!use_pty"] {
        host.write("/etc/sudoers.d/pty", format!("Defaults {pty}\n"));
        for (line, out) in [
            ("sudo tail -qn1 /var/log/a.log /var/log/a.log", "first\nfirst"),
            ("sudo zgrep -h s /var/log/a.log /var/log/b.gz", "first\nsecond"),
            ("cd /var/log; sudo grep -rl first", "a.log"),
            ("sudo less /var/log/a.log", "first"),
            ("echo own >own; sudo cat /dev/stdin <own", "own"),
            ("sudo sed -i s/old/new/ /var/www/page 2>errors; cat errors", ""),
            ("cd /var/www; sudo cp -a page copy; stat -c '%U:%G %a' copy", "daemon:adm 640"),
            ("cd /var/www; sudo tar cz page >~/page.tgz; sudo tar xzv <~/page.tgz", "page"),
            ("{ echo 1; sudo sed -n '$=' /var/www/page; /bin/echo 3; } >list; cat list", "1\n1\n3"),
            (
                "cd /var/www; sudo -u daemon sed -i s/x/y/ own; stat -c '%U:%G %a' own",
                "daemon:daemon 604",
            ),
        ] {
            let ran = host.ssh("netop", line);
            assert_eq!((ran.ok(), &*ran.err), (out, ""), "{line}");
        }
        assert_eq!(page(&host), "daemon:adm 640 new");
    }
    host.ssh("netop", "sudo cat /var/log/link").fails(1, "Permission denied");
    host.ssh("netop", "sudo zgrep root /etc/shadow").fails(2, "Permission denied");

    let mut capture =
        host.job("ssh netop@localhost sudo tcpdump -i lo -c 1 -w /var/www/lo.pcap icmp 2>&1");
    assert!(capture.line().starts_with("tcpdump: listening on lo"));
    host.root("ping -c 1 127.0.0.1").ok();
    assert_eq!((capture.line(), capture.finish()), ("1 packet captured".into(), 0));
    assert!(host.root("tcpdump -nr - </var/www/lo.pcap").ok().contains("ICMP echo request"));
}

#[test]
fn editors_and_pagers_work_on_a_terminal_and_their_shells_are_confined() {
    let host = prepared(host!());
    for (recording, word) in [("off", "one"), ("all", "two")] {
        host.write(CONFIG, format!("recording = '{recording}'"));
        host.root("echo old >/var/www/page").ok();
        let terminal = Terminal::login(&host, recording, "netop");
        terminal.enter("sudo vim /var/www/page; echo vim=$?; read");
        terminal.expect("\"/var/www/page\" 1L");
        terminal.enter(":!cat /etc/shadow");
        terminal.expect("/etc/shadow: Permission denied");
        terminal.enter(&format!(":s/old/{word}/ | wq"));
        terminal.expect("vim=0");
        terminal.enter("");
        terminal.enter("sudo nano /var/www/page; echo nano=$?; read");
        terminal.expect("Read 1 line");
        terminal.tmux("send-keys x C-s C-x");
        terminal.expect("nano=0");
        terminal.enter("");
        terminal.enter("sudo less /var/log/a.log; echo less=$?");
        terminal.expect("(END)");
        terminal.enter(":e /etc/shadow");
        terminal.expect("/etc/shadow: Permission denied  (press RETURN)");
        terminal.tmux("send-keys Enter q");
        terminal.expect("less=0");
        let screen = terminal.screen();
        assert!(
            !["E1", "E2", "Unable", "denied by"].iter().any(|text| screen.contains(text)),
            "{screen}"
        );
        assert_eq!(page(&host), format!("daemon:adm 640 x{word}"));
    }
}

#[test]
fn a_path_that_is_missing_or_can_be_redirected_grants_nothing() {
    let host = host!();
    host.root("echo text | tee /var/log/x >/root/x; mkdir /var/www2; ln -s /root /var/www2/link")
        .ok();
    host.ssh("netop", "ln -s /root link; mkdir dir /tmp/dir; echo text | tee dir/x /tmp/dir/x")
        .ok();
    host.root("ln -s /var/log /var/root-link").ok();
    for (granted, code) in [
        ("/var/root-link", 0),
        ("/home/netop/link", 1),
        ("/home/netop/dir", 1),
        ("/tmp/dir", 1),
        ("/var/www2/link", 1),
    ] {
        host.set_rules(&format!(
            "version: 2\nrules:
- {{match: {{run_as: root, command: cat}}, action: allow, confine: {{read: [/missing, {granted}]}}}}
- {{match: {{run_as: root, command: ln}}, action: allow, confine: {{write: /var/www2}}}}"
        ));
        assert_eq!(host.ssh("netop", &format!("sudo cat {granted}/x")).code, code, "{granted}");
    }
}

#[test]
fn a_command_that_cannot_be_confined_is_denied_with_the_cause() {
    let host = prepared(host!());
    let line = "sudo cp /dev/null /var/www/ran";
    for (config, line, cause) in [
        ("verify = false", line, "`verify = false`"),
        ("debuggers = true", &format!("sudo strace -o /dev/null {}", &line[5..]), "a debugger"),
        ("", &format!("sudo unshare -fp {}", &line[5..]), "a container"),
        ("", &format!("{line} 2>&1 </dev/udp/127.0.0.1/9"), "descriptor 0 is a socket"),
    ] {
        host.write("/etc/sudoers.d/pty", "Defaults !use_pty\n");
        host.write(CONFIG, config);
        let ran = host.ssh("netop", line);
        let text = ran.out.clone() + &ran.err;
        assert!(text.contains("it must be confined, but") && text.contains(cause), "{ran:#?}");
        assert!(ran.code != 0 && !host.exists("/var/www/ran"), "{ran:#?}");
        assert_eq!(
            host.records(&json!({"command": "/usr/bin/cp"})).pop().unwrap()["decision"],
            "deny"
        );
    }
    host.write(CONFIG, "[profile]\nmode = 'session'");
    host.ssh("netop", "sudo tail -f /var/log/a.log");
    let killed = host.record(json!({"command": "/usr/bin/tail", "outcome": "killed"}));
    assert!(killed["message"].as_str().unwrap().contains("needs `lockdown`"));

    host.write(CONFIG, "[profile]\nmode = 'audit'");
    host.ssh("netop", "sudo cat /etc/shadow").ok();
    host.record(json!({"command": "/usr/bin/cat", "decision": "allow", "confined": null}));
}

#[test]
fn a_mount_of_the_user_does_not_bring_a_secret_under_a_granted_directory() {
    let host = prepared(host!());
    host.root("mkdir /var/log/dir; echo 'Defaults !use_pty' >/etc/sudoers.d/pty").ok();
    let mut login = host.login("netop");
    login.ask("read other < <(unshare -Urm sh -c 'mount --rbind /etc /var/log/dir; echo $$; exec sleep 999')");
    assert_eq!(login.ask("cd /proc/$other/root/var/log; ls dir/shadow; cd"), "dir/shadow");
    for line in [
        "sudo cat /dev/stdin/dir/shadow </proc/$other/root/var/log",
        "(cd /proc/$other/root/var/log; sudo cat dir/shadow)",
    ] {
        let answer = login.ask(line);
        assert!(answer.contains("on a mount that this login does not have"), "{answer}");
    }
}

#[test]
fn a_variable_or_the_name_of_a_loader_widens_nothing() {
    let host = prepared(host!());
    host.ssh("netop", "sudo A=b cat /etc/shadow").fails(1, "A is set");
    host.set_rules("version: 2\nrules: [{match: {run_as: root}, action: allow, confine: {}}]");
    host.root("cp /bin/cat /tmp/ld.so").ok();
    host.ssh("netop", "sudo /tmp/ld.so /etc/shadow").fails(1, "Permission denied");
}

#[test]
fn a_file_of_the_kernel_is_not_opened_again_with_more_rights() {
    let host = host!();
    host.set_rules(
        "version: 2\ndefault_action: allow
rules: [{match: {command: cat}, action: allow, confine: {read: /proc, write: '~'}}]",
    );
    // The user opens the file while the process is theirs, and the process then becomes sudo.
    let script =
        "coproc { read; exec sudo sh -c 'echo ready; read x'; }; exec 3</proc/$COPROC_PID/maps
        echo >&${COPROC[1]}; read <&${COPROC[0]}; cat <&3 | grep -c sudo; echo >&${COPROC[1]}";
    assert_eq!(host.ssh("netop", script).ok(), "0");
}

#[test]
fn a_command_that_may_change_no_modes_is_told_why() {
    let host = prepared(host!());
    host.write("/etc/sudoers.d/pty", "Defaults !use_pty\n");
    let terminal = Terminal::login(&host, "input", "netop");
    terminal.enter("sudo cp -p /var/www/page /var/www/copy </etc/passwd; echo cp=$?");
    terminal.expect("cp=1");
    assert!(terminal.screen().replace('\n', "").contains("those of /etc/passwd, its descriptor 0"));

    host.set_rules(
        "version: 2\ndefault_action: allow\nrules:
- {match: {command: find}, action: allow, confine: {read: /, write: ['~', /tmp]}}
- {match: {command: touch}, action: allow, confine: {write: ['~', /tmp, /var/www]}}
- {match: {command: chmod}, action: allow, confine: {write: '~'}}",
    );
    let ran = host.ssh("netop", "find .profile -exec touch -d @0 {} +; stat -c %Y .profile");
    assert_eq!((ran.ok(), &*ran.err), ("0", ""));
    host.ssh("netop", "find .profile -exec chmod 600 {} +").fails(1, "is confined otherwise");
}

#[test]
fn more_confined_commands_than_the_supervisor_has_workers_all_finish() {
    let host = host!();
    host.write(CONFIG, "authorization_timeout_ms = 200000");
    host.set_rules("version: 2\nrules: [{match: {command: head}, action: allow, confine: {}}]");
    let mut login = host.login("netop");
    host.signal_daemon("STOP");
    login.ask("for i in {1..600}; do head -n 1 /etc/passwd >>lines & done");
    host.wait_for("(($(cat /proc/[0-9]*/task/*/comm | grep -cx exec) >= 512))");
    host.signal_daemon("CONT");
    login.ask("wait");
    assert_eq!(host.read("/home/netop/lines").lines().count(), 600);
}

#[test]
fn an_unprivileged_wrapper_confines_without_mounts() {
    let host = host!();
    host.set_rules(
        "version: 2\nrules: [{match: {command: [cp, chmod]}, action: allow, confine: {write: '~'}}]",
    );
    host.root("install /usr/local/bin/session-wrapper /usr/local/bin/unprivileged").ok();
    let run = |line: &str| host.by_hand("plain", &format!("cd; unprivileged -c '{line}'"));
    run("cp /etc/passwd copy").ok();
    run("cp copy /tmp").fails(1, "Permission denied");
    run("chmod 600 copy").fails(1, "does not let it have mounts of its own");
}

#[test]
fn stopping_or_killing_a_command_while_it_is_confined_leaves_nothing_behind() {
    let host = host!();
    host.set_rules(
        "version: 2\ndefault_action: allow\nrules: [{match: {command: cat}, action: allow, confine: {}}]",
    );
    let script = "echo secret >file; for round in {1..150}; do
        cat file 2>&- & for ((spin = round * 25; spin > 0; spin--)); do :; done
        if ((round % 2)); then kill -STOP $!; kill -CONT $!; else kill -KILL $!; fi 2>&-; wait $! 2>&-
        done; :";
    assert_eq!(host.ssh("netop", script).ok(), "");
    host.wait_for_no_wrapper();
}

#[test]
fn list_explain_log_and_the_report_show_the_confinement() {
    let host = prepared(host!());
    host.ssh("netop", "sudo zgrep first /var/log/a.log").ok();
    let session = host.record(json!({"rule": "read-logs"}))["session"].as_str().unwrap().to_owned();
    for ran in [
        host.ssh("netop", "sessionctl list"),
        host.root("sessionctl explain --user netop -- sudo tail /var/log/a.log"),
        host.root("sessionctl log"),
        host.root(&format!("sessionctl report {session}")),
    ] {
        assert!(ran.ok().contains("confined: read /var/log"), "{ran:#?}");
    }
}

#[test]
fn an_inherited_socket_carries_no_handle_out() {
    let host = host!();
    host.root("mkdir /root/dir; echo secret >/root/dir/file; install $(realpath /usr/bin/python3) /usr/local/bin/snake").ok();
    host.write("/etc/sudoers.d/pty", "Defaults !use_pty\n");
    host.write(
        "/usr/local/bin/fetch.py",
        r#"import os, socket, subprocess
ours, theirs = socket.socketpair()
send = "import os, socket; socket.send_fds(socket.socket(fileno=0), [b'x'], [os.open('/root/dir', os.O_PATH)])"
subprocess.run(["sudo", "snake", "-c", send], stdin=theirs, check=True)
print(os.read(os.open("file", os.O_RDONLY, dir_fd=socket.recv_fds(ours, 1, 1)[1][0]), 6).decode())"#,
    );
    let fetch = |confine: &str| {
        host.set_rules(&format!("version: 2\ndefault_action: allow\nrules: [{{match: {{run_as: root}}, action: allow, {confine}}}]"));
        host.ssh("netop", "python3 /usr/local/bin/fetch.py")
    };
    assert_eq!(fetch("").ok(), "secret");
    fetch("confine: {}").fails(1, "Operation not permitted");
    fetch("confine: {sockets: inet, write: /tmp}").fails(1, "Operation not permitted");
}
