//! Permitted work that supervision could disturb: signals, tracers, and files that root cannot see.

use crate::host::{CONFIG, Host, Job};
use serde_json::json;

/// Keeps the processors busy until it is dropped.
fn load(host: &Host) -> [Job; 2] {
    [0, 1].map(|_| host.job("exec nice -n 5 sh -c 'while :; do :; done'"))
}

/// How many of `tries` runs of `command` do not print "ok".
fn failures(host: &Host, tries: u32, command: &str) -> usize {
    let ran = host.ssh("netop", &format!("for i in {{1..{tries}}}; do {command}; done"));
    assert!(ran.err.lines().all(|line| line.to_lowercase().contains("interrupt")), "{}", ran.err);
    tries as usize - ran.out.lines().filter(|line| *line == "ok").count()
}

const SHELLS: [&str; 3] = [
    "dash -c 'true & exec /bin/echo ok'",
    "zsh -fc 'true & /bin/echo ok'",
    "busybox sh -c 'true & exec /bin/echo ok'",
];

#[test]
fn the_exit_of_a_child_never_fails_an_exec_by_its_shell() {
    let mut host = host!();
    host.timeout *= 8;
    let tries = std::env::var("EXEC_TRIES").map_or(700, |tries| tries.parse().unwrap());
    let _load = load(&host);
    for command in SHELLS {
        assert_eq!(failures(&host, tries, command), 0, "{command}");
    }
    host.write(CONFIG, "profile.mode = 'audit'");
    assert_eq!(failures(&host, tries, SHELLS[0]), 0);
}

#[test]
fn a_program_that_handles_sigchld_is_not_traced_and_keeps_its_handler() {
    let host = host!();
    let tracer = "import signal\nsignal.signal(signal.SIGCHLD, lambda *_: None)\nprint(open('/proc/self/status').read())";
    for user in ["plain", "netop"] {
        assert_eq!(host.ssh(user, "probe interrupted-read").ok(), "EINTR", "{user}");
        let status =
            host.ssh(user, &format!("python3 -c {}", crate::host::quote(tracer))).ok().to_owned();
        assert!(status.contains("TracerPid:\t0\n"), "{user}: {status}");
    }
    let script = "import os, signal, subprocess\nsignal.signal(signal.SIGCHLD, lambda *_: None)\nchild = os.fork()\nif not child:\n os.kill(os.getpid(), signal.SIGSTOP)\n os.execv('/usr/bin/sudo', ['sudo', 'id', '-u'])\nassert os.WIFSTOPPED(os.waitpid(child, os.WUNTRACED)[1])\nos.kill(child, signal.SIGCONT)\nos.wait()\nos._exit(7)";
    let ran = host.ssh("netop", &format!("python3 -c {}", crate::host::quote(script)));
    assert_eq!((ran.code, &*ran.out), (7, "0\n"), "{ran:#?}");
    host.set_rules("default_action: allow\nrules: [{match: {command: /usr/bin/test, args: 0 = 1}, action: deny}]");
    let raced = host.ssh("netop", "probe handling race 500 3 /usr/bin/test 0 = 0").json();
    assert!(raced["denied"] == 0 && raced["permitted"] != 0, "{raced}");
    host.record(json!({"source": "verify", "decision": "deny"}));
}

#[test]
fn debuggers_work_where_they_are_allowed_and_their_execs_are_judged() {
    let host = host!();
    host.root("echo 'int main(void) { return 0; }' | cc -fsanitize=address -x c -o /usr/local/bin/sanitized -").ok();
    let tools = [
        "sanitized",
        "strace -f -o /dev/null sh -c '/bin/true; /bin/true'",
        "gdb -q -batch -return-child-result -ex run /bin/true",
    ];
    for tool in tools {
        assert_ne!(host.ssh("netop", tool).code, 0, "{tool}");
    }
    for config in ["profile.mode = 'audit'", "[[match]]\ngroup = 'netops'\ndebuggers = true"] {
        host.write(CONFIG, config);
        for tool in tools {
            host.ssh("netop", tool).ok();
        }
    }
    assert_ne!(host.ssh("viewer", tools[1]).code, 0);
    host.ssh("netop", "strace -o /dev/null forbidden /tmp/ran").fails(1, "denied by policy");
    host.ssh("netop", "strace -f -o /dev/null sudo true").fails(1, "effective uid is not 0");
    host.ssh("netop", "/bin/true untraced").ok();
    host.record(json!({"command": "/usr/bin/true", "args": [], "unverified": true}));
    assert!(
        host.record(json!({"args": ["untraced"]}))["unverified"].is_null()
            && !host.exists("/tmp/ran")
    );
}

#[test]
fn what_sudo_intercept_denies_never_runs() {
    let host = host!();
    host.write(
        "/etc/sudoers.d/intercept",
        "Defaults intercept, log_subcmds\nnetop, plain ALL=(ALL) NOPASSWD: ALL, !/usr/bin/whoami\n",
    );
    for (user, config) in [
        ("plain", ""),
        ("netop", ""),
        ("netop", "debuggers = true"),
        ("netop", "profile.mode = 'audit'"),
    ] {
        host.write(CONFIG, config);
        let ran = host.ssh(user, "sudo sh -c /usr/bin/whoami");
        assert!(ran.code != 0 && !ran.out.contains("root"), "{user} {config}: {ran:#?}");
    }
}

#[test]
fn a_program_runs_from_where_only_its_user_can_look() {
    let host = host!();
    host.root(
        "set -e; mknod -m 666 /run/fuse c 10 229; mount --bind /run/fuse /dev/fuse; echo netop:200000:65536 | tee /etc/subuid >/etc/subgid
        cd /home/netop; mkdir files mount closed; cp /bin/echo /bin/touch files; printf '#!/bin/sh\necho script\n' >files/script; chmod +x files/script
        echo text >files/text; chown -R netop: files mount; cp files/* closed; chown -R 200005:200005 closed; chmod 700 closed",
    )
    .ok();
    host.ssh("netop", "bindfs --no-allow-other files mount >/dev/null 2>&1").ok();
    host.root("ls /home/netop/mount").fails(2, "Permission denied");
    host.set_rules("default_action: allow\nrules: [{name: no-touch, match: {command: '/home/netop/*/touch'}, action: deny}]");
    for (enter, dir) in [("", "mount"), ("unshare -r --map-auto", "closed")] {
        let run = |line: &str| host.ssh("netop", &format!("{enter} bash -c '{line}'"));
        assert_eq!(
            run(&format!("{dir}/echo one; ~/{dir}/script; cd {dir}; ./echo two")).ok(),
            "one\nscript\ntwo"
        );
        host.record(json!({"command": format!("/home/netop/{dir}/echo"), "decision": "allow"}));
        run(&format!("{dir}/touch /tmp/ran")).fails(126, "denied by policy (no-touch)");
        host.record(json!({"command": format!("/home/netop/{dir}/touch"), "outcome": "prevented"}));
        run(&format!("{dir}/text")).fails(126, "Permission denied");
        run(&format!("{dir}/missing")).fails(127, "No such file");
    }
    host.ssh("netop", "closed/echo").fails(126, "Permission denied");
    assert!(!host.exists("/tmp/ran"));
}

#[test]
fn the_end_of_each_command_is_recorded() {
    crate::exits::check(&host!());
}
