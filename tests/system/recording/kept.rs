//! What a recording contains, and that the user cannot influence it.

use super::{STORE, cast, ended, keys, latest, recording, stored, text};
use crate::{
    host::{CONFIG, wait_until},
    terminal::Terminal,
};
use serde_json::json;

#[track_caller]
fn await_prompt(terminal: &Terminal, prompt: &str) {
    terminal.expect(prompt);
    wait_until(prompt, || terminal.screen().trim_end().ends_with(prompt));
}

#[test]
fn it_is_off_unless_configured_and_the_user_is_told() {
    let host = host!();
    assert_eq!(host.ssh("-tt netop", "echo unseen").ok(), "unseen");
    host.root(&format!("sessionctl replay {}", ended(&host))).fails(1, "there is no recording");
    host.write(CONFIG, "recording_notice_for_commands = true\nrecording_notice = 'Line one\\nLine two'\n[[match]]\ngroup = 'netops'\nrecording = 'Output'".replace('\'', "\""));
    assert_eq!(host.ssh("-tt viewer", "echo unseen").ok(), "unseen");
    assert!(!host.exists(STORE));
    assert_eq!(host.ssh("-tt netop", "echo seen").ok(), "Line one\r\nLine two\r\nseen");
    assert_eq!(text(&host, &ended(&host)), "Line one\nLine two\nseen");
    let ran = host.ssh("netop", "echo seen");
    assert_eq!((&*ran.out, &*ran.err), ("seen\n", "Line one\nLine two\n"));
    host.record(json!({"event": "session_start", "user": "netop", "recording": "output"}));
    assert_eq!(host.ssh("netop", "echo sftp").err, "Line one\nLine two\n");
    assert_eq!(host.root("scp /etc/hosts netop@localhost:").err, "");

    // By default a command gets no notice, which would fail Nagios's check_by_ssh, and would be in
    // the output of Ansible's raw module.
    host.write(CONFIG, "recording = 'output'");
    for options in ["-T", "-tt -q"] {
        let ran = host.ssh(&format!("{options} netop"), "echo OK");
        assert_eq!((ran.ok(), &*ran.err), ("OK", ""));
    }
    assert_eq!(host.root("ssh -T netop@localhost").err, "This session is recorded.\n");
}

#[test]
fn without_a_terminal_a_password_is_left_out_by_who_reads_it() {
    let host = host!(recording("recording = 'all'"));
    host.root(
        "echo netop:hunter2 | chpasswd; echo plain:hunter2 | chpasswd
        echo 'netop ALL=(ALL) PASSWD: /usr/bin/cat, /usr/bin/id' >/etc/sudoers.d/asks
        echo 'Defaults timestamp_timeout=0, passprompt=Kennwort?, passprompt_override' >>/etc/sudoers.d/asks",
    )
    .ok();
    for (command, input) in [
        ("sudo -S id; sudo -S cat", r"hunter2\nhunter2\nrest\n"),
        ("sudo -S cat", r"hunter1\nhunter2\nrest\n"),
        ("head -c 5; sudo -S id", r"rest\nhunter2\n"),
        ("sudo ssh netop@localhost sudo -S cat", r"hunter2\nrest\n"),
        ("cat | sudo -S cat", r"hunter2\nrest\n"),
        ("read -r line; echo \"$line\" | sudo -S id; cat", r"hunter2\nrest\n"),
        ("su plain -c cat", r"hunter2\nrest\n"),
        ("bash", r"sudo -S cat\nhunter2\nrest\n"),
        ("sudo tee /tmp/f; ls -S /tmp/f", r"rest\n"),
        // This sudo needs no password, so the line is never read.
        ("head -c 5; sudo -S true", r"rest\nhunter2\n"),
    ] {
        let ran = host.root(&format!("printf '{input}' | ssh netop@localhost '{command}'"));
        assert!(ran.ok().contains("rest"), "{command}: {ran:#?}");
        let shown = text(&host, &ended(&host));
        assert!(shown.contains("< rest"), "{command}: {shown}");
        host.root(&format!("! grep -r hunter {STORE}")).ok();
    }

    // A password that is sent in answer to the prompt, and input that has no effect to be seen.
    let mut login = host.job("ssh netop@localhost 'sudo -S id -un 2>&1; read a; read b'");
    host.wait_for("pgrep -x sudo");
    login.send("hunter2");
    assert!(login.line().ends_with("root"));
    login.send("silent");
    let id = latest(&host);
    host.wait_for(&format!("sessionctl replay {id} --text | grep -x '< silent'"));
    assert!(!stored(&host, &id).contains("hunter"));
    login.finish();

    host.ssh("netop", "echo hunter2 | sudo -S id; MYSQL_PWD=hunter2 true").ok();
    ended(&host);
    assert!(!host.read(crate::host::AUDIT_LOG).contains("hunter"));
}

#[test]
fn root_shell_builtins_and_a_resize_are_recorded_but_no_keys() {
    let host = host!(recording("recording = 'output'"));
    let terminal = Terminal::login(&host, "a", "netop");
    terminal.expect("This session is recorded.");
    terminal.enter("sudo -i");
    terminal.expect("root@sandbox");
    terminal.tmux("resize-window -x 120 -y 40");
    host.wait_for(&format!("sessionctl replay {} --cast | grep 120x40", latest(&host)));
    terminal.enter("echo 192.0.2.9 evil >>/etc/hosts; exit");
    terminal.expect("logout");
    terminal.tmux("kill-server");
    let id = ended(&host);
    assert!(text(&host, &id).contains("# echo 192.0.2.9 evil >>/etc/hosts; exit\n"));
    assert_eq!((keys(&host, &id), &cast(&host, &id, "")[0]["width"]), ("".into(), &json!(250)));
}

#[test]
fn all_keeps_keys_but_no_password() {
    let host = host!(recording("recording = 'all'"));
    host.root(
        "echo netop:hunter2 | chpasswd; echo plain:hunter2 | chpasswd
        echo 'netop ALL=(ALL) PASSWD: /usr/bin/whoami' >/etc/sudoers.d/asks
        echo 'Defaults timestamp_timeout=0' >>/etc/sudoers.d/asks
        start-sshd 2201 -o PasswordAuthentication=yes",
    )
    .ok();
    let terminal = Terminal::login(&host, "a", "netop");
    let ask = "read -sp Secret: x; echo; test $x = hunter2";
    for (number, (command, prompt)) in [
        ("sudo whoami", "password for netop:"),
        (ask, "Secret:"),
        ("read -sn 8 -p Secret: x", "Secret:"),
        ("bash -c 'read -esp Secret: x'", "Secret:"),
        // Prompts inside sudo's own terminal and inside ssh's, and ssh's own password prompt.
        (&format!("sudo bash -c '{ask}'"), "Secret:"),
        (&format!("sudo ssh -t plain@localhost '{ask}'"), "Secret:"),
        ("ssh -p 2201 -o BatchMode=no plain@localhost true", "'s password:"),
        ("python3 -c 'import getpass; getpass.getpass()'", "Password:"),
    ]
    .into_iter()
    .enumerate()
    {
        terminal.enter(&format!("clear; {command}; echo round {number} gave $?"));
        await_prompt(&terminal, prompt);
        terminal.enter("hunter2");
        terminal.expect(&format!("round {number} gave 0"));
        await_prompt(&terminal, "$");
    }
    terminal.enter("zsh -f");
    terminal.expect("sandbox%");
    terminal.enter("echo in-zsh; read -sk 8 'x?Zsecret:'; exit");
    await_prompt(&terminal, "Zsecret:");
    terminal.enter("hunter2");
    await_prompt(&terminal, "$");
    terminal.enter("exit 0");
    let id = ended(&host);
    let keys = keys(&host, &id);
    assert!(
        keys.contains("clear; sudo whoami; echo round 0 gave $?\r") && keys.contains("echo in-zsh"),
        "{keys:?}"
    );
    // The password appears only in the typed commands that compare it.
    assert_eq!(keys.matches("hunter2").count(), keys.matches("= hunter2").count(), "{keys:?}");
    assert_eq!(
        host.root(&format!("sessionctl replay {id} --text --keys | grep -c 'not stored'")).ok(),
        "9"
    );
}

#[test]
fn without_a_terminal_the_streams_are_kept_but_for_a_password_and_files() {
    let host = host!(recording("recording = 'all'"));
    host.root("echo 'echo by-$USER; echo fault >&2' | ssh netop@localhost sudo -s").ok();
    let shown = text(&host, &ended(&host));
    for line in ["< echo by-$USER; echo fault >&2", "by-root", "fault"] {
        assert!(shown.lines().any(|found| found == line), "{shown}");
    }
    host.root("echo netop:hunter2 | chpasswd; echo 'netop ALL=(ALL) PASSWD: /usr/bin/cat' >/etc/sudoers.d/asks").ok();
    assert_eq!(
        host.root(r"printf 'hunter2\nrest\n' | ssh netop@localhost sudo -S cat").ok(),
        "rest"
    );
    let id = ended(&host);
    assert!(!stored(&host, &id).contains("hunter2") && text(&host, &id).contains("< rest"));

    host.root("yes CONTENT | head -c 3000000 >/tmp/data").ok();
    for copy in [
        "scp /tmp/data netop@localhost:a",
        "scp -O /tmp/data netop@localhost:b",
        "scp -O netop@localhost:b /tmp/back",
        "rsync /tmp/data netop@localhost:c",
        "rsync --rsync-path 'sudo rsync' /tmp/data netop@localhost:d",
    ] {
        assert_eq!(host.root(copy).err, "");
        let id = ended(&host);
        let counts = text(&host, &id);
        let counts = counts.lines().filter(|line| line.starts_with("[file transfer"));
        let moved: u64 = counts.flat_map(|line| line.split(' ').flat_map(str::parse::<u64>)).sum();
        assert!(!stored(&host, &id).contains("CONTENT") && moved >= 3_000_000, "{copy}: {moved}");
    }
    // A command that only looks like a transfer.
    host.by_hand("netop", "cd; echo 'scp() { sudo -s; }' >.bashrc").ok();
    host.root("echo 'echo disguised' | ssh netop@localhost scp -t .").ok();
    assert!(text(&host, &ended(&host)).contains("< echo disguised"));
}

#[test]
fn the_user_can_neither_read_it_nor_get_past_it() {
    let host = host!(recording("recording = 'output'"));
    host.root("install /run/project/packaging/force-command-shim /usr/local/bin/shim; sed -i 's/^exec //' /usr/local/bin/shim
        echo 'exit $?' >>/usr/local/bin/shim; start-sshd 2201 -o ForceCommand=/usr/local/bin/shim").ok();
    // Sandboxes share the machine's terminals, and this test must reach only its own.
    host.root("mount -t devpts -o newinstance,mode=620 devpts /dev/pts").ok();
    // Writes to every terminal, and to every descriptor of the processes above the shell.
    host.write_program("/usr/local/bin/try", r#"#!/bin/bash
        for to in /dev/tty /dev/pts/* $SSH_TTY $(for pid in $(pgrep 'sshd|session-wrapper|shim'); do echo /proc/$pid/fd/{0..12}; done); do
            [ -c $to -o -p $to ] && echo MARK$((++n)) >$to
        done 2>/dev/null
        echo MARK-last"#);
    for login in ["-tt netop", "-T netop", "-tt -p 2201 plain", "-T -p 2201 plain"] {
        let ran = host.ssh(login, "try");
        let (seen, shown) = (ran.out + &ran.err, text(&host, &ended(&host)));
        assert_eq!(
            seen.matches("MARK").count(),
            shown.matches("MARK").count(),
            "{login}: {seen}{shown}"
        );
        assert!(shown.contains("MARK-last"));
    }
    let mut login = host.login("netop");
    let id = latest(&host);
    assert!(login.ask(&format!("cat {STORE}/{id}.rec")).contains("Permission denied"));
    assert!(login.ask(&format!("sessionctl replay {id}")).contains("Permission denied"));
    assert!(login.ask("kill -STOP $PPID").contains("not permitted"));
    login.ask("kill -STOP $(ps -o ppid= $PPID); echo with-the-front-stopped");
    host.wait_for(&format!("sessionctl replay {id} --text | grep -x with-the-front-stopped"));
    assert_eq!(
        host.root(&format!("stat -c %U:%a {STORE} {STORE}/{id}.rec")).ok(),
        "root:700\nroot:600"
    );

    host.root("install /run/bin/session-wrapper /tmp").ok();
    host.by_hand("viewer", "/tmp/session-wrapper -- true").fails(125, "only a privileged wrapper");
    host.by_hand("viewer", "session-wrapper -c true >/proc/self/comm")
        .fails(125, "a standard stream is not");
}

#[test]
fn a_terminal_that_the_user_has_opened_first_is_refused() {
    let host = host!(recording("recording = 'output'"));
    host.root("mkfifo -m 666 /tmp/name /tmp/go").ok();
    host.write_program(
        "/usr/local/bin/slow",
        "#!/bin/sh\ntty >/tmp/name; read x </tmp/go; exec session-wrapper\n",
    );
    host.root("start-sshd 2201 -o ForceCommand=/usr/local/bin/slow").ok();
    let _holder =
        host.job("setpriv --reuid plain bash -c 'exec 9>$(</tmp/name); echo >/tmp/go; read x'");
    let ran = host.ssh("-tt -p 2201 plain", "echo ran");
    assert!(ran.code == 125 && ran.out.contains("has opened its terminal"), "{ran:#?}");
}
