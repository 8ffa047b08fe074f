//! How a session starts and ends.

use crate::{host::CONFIG, terminal::Terminal};
use serde_json::json;

#[test]
pub fn as_a_force_command_with_a_shim_or_without() {
    let host = host!();
    host.root("install /run/project/packaging/force-command-shim /usr/local/bin/shim").ok();
    host.write_program("/usr/local/bin/old-shim", "#!/bin/sh\nsession-wrapper --user \"$USER\" --user-uid \"$(id -u)\" --user-gid \"$(id -g)\" \
        --service-endpoint /run/tacacs/tacacs.sock --fail-policy open --authorization-timeout-ms 9000 --privilege-level 15 \
        --port vty0 --rem-addr 192.0.2.1 -- /bin/bash ${SSH_ORIGINAL_COMMAND:+-c \"$SSH_ORIGINAL_COMMAND\"}\n");
    host.root("sed -i 's|^Subsystem.*|Subsystem sftp internal-sftp -u 077|' /etc/ssh/sshd_config")
        .ok();
    for (port, program) in [(2201, "session-wrapper"), (2202, "shim"), (2203, "old-shim")] {
        host.root(&format!("start-sshd {port} -o ForceCommand=/usr/local/bin/{program}")).ok();
        let login = format!("-p {port} plain");
        assert_eq!(host.ssh(&login, "echo \"a  'b'\"; sudo id -u").ok(), "a  'b'\n0");
        host.ssh(&login, "forbidden /tmp/ran").fails(126, "denied by policy");
        host.root(&format!("scp -q -P {port} /etc/hosts plain@localhost:{port}")).ok();
        assert_eq!(host.root(&format!("stat -c %a /home/plain/{port}")).ok(), "600");
        let terminal = Terminal::login(&host, program, &login);
        terminal.enter("forbidden /tmp/ran; exit");
        terminal.expect("ended with 126");
    }
    host.record(json!({"event": "session_start", "port": "vty0", "remote_address": "192.0.2.1", "privilege_level": 15}));
    host.record(json!({"event": "session_start", "port": "ssh", "remote_address": "127.0.0.1", "original_command": "forbidden /tmp/ran"}));
    // The login shell is the wrapper too, and so is the command.
    assert_eq!(host.ssh("-p 2201 netop", "echo 'echo nested' | session-wrapper").ok(), "nested");
    assert!(!host.exists("/tmp/ran"));
}

#[test]
pub fn as_the_login_shell_it_sees_the_start_up_files() {
    let host = host!();
    host.by_hand("netop", "cd; mkdir .ssh; echo 'forbidden /tmp/ran' | tee .ssh/rc >.bashrc").ok();
    let ran = host.ssh("netop", "true");
    assert!(ran.err.contains("denied by policy") && !host.exists("/tmp/ran"), "{ran:#?}");
    host.write(CONFIG, "shell = '/bin/dash'");
    assert_eq!(host.ssh("viewer", "echo $0 $SHELL").ok(), "dash /bin/dash");
}

#[test]
pub fn the_exit_status_is_that_of_the_command() {
    let host = host!();
    for (command, code) in [
        ("sh -c 'exit 42'", 42),
        ("no-such", 127),
        ("/etc/passwd", 126),
        ("forbidden x", 126),
        ("sh -c 'kill -TERM $$'", -15),
        ("bash -c 'kill -RTMIN+3 $$'", -37),
    ] {
        let script = "import shlex, subprocess, sys; print(subprocess.run(shlex.split(sys.argv[1])).returncode)";
        let ran = host.by_hand(
            "netop",
            &format!(
                "python3 -c '{script}' {}",
                crate::host::quote(&format!("session-wrapper -- {command}"))
            ),
        );
        assert_eq!(ran.ok(), code.to_string(), "{command}");
    }
    assert_eq!(host.ssh("netop", "exit 42").code, 42);
    assert_eq!(host.ssh("netop", "kill -KILL $$").code, host.ssh("plain", "kill -KILL $$").code);
    host.record(json!({"event": "session_end", "exit_status": 137}));
    assert_eq!(
        host.root("session-wrapper -vvvv -- true").ok(),
        "",
        "nothing goes to standard output"
    );
}

#[test]
pub fn signals_to_the_wrapper_reach_the_session() {
    let host = host!();
    let mut login = host.login("netop");
    let front = login.ask("ps -o ppid= $PPID");
    login.send("sleep 1000 & for s in HUP INT TERM USR1 WINCH; do trap \"echo $s\" $s; done; trap 'exit 9' QUIT; echo set; while :; do wait; done");
    assert_eq!(login.line(), "set");
    for signal in ["HUP", "INT", "TERM", "USR1", "WINCH"] {
        host.by_hand("netop", &format!("kill -{signal} {front}")).ok();
        assert_eq!(login.line(), signal);
    }
    host.by_hand("netop", &format!("kill -KILL {front}")).ok();
    host.wait_for("! pgrep -u netop -x bash");
}

#[test]
pub fn a_dropped_connection_hangs_the_session_up() {
    let host = host!();
    let terminal = Terminal::login(&host, "a", "netop");
    terminal.enter("sleep 1001 & sh -c 'trap \"echo >/tmp/hung-up\" HUP; sleep 1002'");
    host.wait_for("pgrep -fx 'sleep 1001' && pgrep -fx 'sleep 1002'");
    terminal.tmux("kill-server");
    host.wait_for_no_wrapper();
    assert!(host.exists("/tmp/hung-up"));
}

#[test]
pub fn started_from_a_terminal_it_is_a_job_like_any_other() {
    let host = host!();
    let terminal = Terminal::login(&host, "a", "plain");
    terminal.enter("session-wrapper -- sleep 1000");
    terminal.control_a_sleeping_job();
    host.wait_for_no_wrapper();
}

#[test]
pub fn logout_returns_while_a_job_runs_on() {
    let host = host!();
    for options in ["-T", "-tt"] {
        let ran = host.ssh(
            &format!("{options} netop"),
            "set -m; sleep 1000 >/dev/null 2>&1 </dev/null & echo $! $PPID; exit 7",
        );
        let (job, supervisor) = ran.out.trim().split_once(' ').unwrap();
        assert_eq!(
            (ran.code, host.root(&format!("ps -o ppid= {job}")).ok().trim()),
            (7, supervisor)
        );
        let held =
            host.root(&format!("readlink /proc/{supervisor}/fd/* /proc/{supervisor}/cwd")).out;
        assert!(
            !held.contains("pipe:")
                && !held.contains("/dev/pts")
                && !held.contains("/dev/tty")
                && !held.contains("/home"),
            "{held}"
        );
        host.wait_for("pgrep -x sleep");
        host.root(&format!("kill {job}")).ok();
        host.wait_for_no_wrapper();
    }
    assert_eq!(host.records(&json!({"event": "session_end", "exit_status": 7})).len(), 2);
}

#[test]
pub fn wait_stays_for_the_tree_and_kill_ends_it() {
    let host = host!();
    let mut waiting = host.job("mkfifo /tmp/go; session-wrapper -- sh -c '(read x </tmp/go; /bin/echo late) & echo $$; exit 5'; echo status=$?");
    host.wait_for_exit(&waiting.line());
    host.root("echo >/tmp/go").ok();
    assert_eq!([waiting.line(), waiting.line()], ["late", "status=5"]);

    let mut waiting = host.job("echo $$; exec session-wrapper -- sh -c 'sleep 1000 & echo $$'");
    let front = waiting.line();
    host.wait_for_exit(&waiting.line());
    host.root(&format!("kill {front}")).ok();
    assert_eq!(waiting.finish(), 0);

    host.write(CONFIG, "on_shell_exit = 'kill'");
    let script = "setsid sh -c 'trap \"\" HUP TERM; sleep 1000' & sudo -b sleep 1000; until [ $(pgrep -cx sleep) = 2 ]; do :; done; exit 6";
    assert_eq!(host.ssh("netop", script).code, 6);
    assert_eq!(host.root("pgrep -x sleep").out, "");
    // This job keeps forking, so its pid changes constantly.
    assert_eq!(host.ssh("netop", "trap '' HUP TERM; hop() { hop & }; hop; exit 6").code, 6);
    host.wait_for_no_wrapper();
}

#[test]
pub fn a_nested_wrapper_gives_a_shell_under_the_outer_supervisor() {
    let host = host!();
    let script = "session-wrapper -c 'id -u; sudo id -u'; sudo session-wrapper --user viewer -- id -un; session-wrapper -c 'forbidden /tmp/ran'";
    let ran = host.ssh("netop", script);
    assert_eq!((ran.code, &*ran.out), (126, "61001\n0\nviewer\n"), "{ran:#?}");
    assert_eq!(host.records(&json!({"event": "session_start"})).len(), 1);
}

#[test]
pub fn it_works_under_pam_and_as_the_login_shell_of_root() {
    let host = host!(crate::agent::with_agent());
    host.root(
        "usermod -p '*' -s /usr/local/bin/session-wrapper root; start-sshd 2201 -o UsePAM=yes",
    )
    .ok();
    for user in ["netop", "root"] {
        let ran = host.ssh(
            &format!("-p 2201 {} {user}", crate::agent::FORWARDING),
            "sudo id -un; client sign; forbidden /tmp/ran",
        );
        assert_eq!((ran.code, &*ran.out), (126, "root\nsigned\n"), "{ran:#?}");
        host.record(json!({"event": "agent", "user": user}));
    }
}

#[test]
fn three_hundred_jobs_run_under_a_hard_limit_of_256_open_files() {
    let host = host!();
    let without_raising = "setpriv --bounding-set -sys_resource --inh-caps -sys_resource";
    host.root(&format!(
        "mkfifo -m 666 /tmp/wait; ulimit -n 256; {without_raising} start-sshd 2201"
    ))
    .ok();
    let script = "exec 3<>/tmp/wait
        for job in {1..300}; do head -c 1 <&3 >/dev/null & done
        for try in {1..500}; do [ $(pgrep -cx head) = 300 ] && break; sleep 0.1; done
        ulimit -Hn; pgrep -cx head; ls /absent 2>&-; printf %300s >&3; wait";
    let ran = host.ssh("-p 2201 viewer", script);
    assert_eq!((ran.ok(), &*ran.err), ("256\n300", ""));
    host.record(json!({"event": "session_end"}));
    let exits = host.records(&json!({"event": "exit"}));
    let exit_of =
        |exec: &serde_json::Value| exits.iter().find(|exit| exit["exec_seq"] == exec["seq"]);
    let jobs = host.records(&json!({"command": "/usr/bin/head"}));
    assert_eq!(jobs.iter().filter_map(exit_of).count(), 300);
    assert!(exit_of(&host.record(json!({"command": "/usr/bin/ls"}))).is_some());
    assert!(host.records(&json!({"event": "lost"})).is_empty());
}
