//! The cost of an exec: alone, in real jobs, and as things grow.

use crate::{
    rig::{Daemon, MYSELF, as_netop, compare, output, proc_field, race, rules, seconds, shell},
    tacacs::Responder,
};
use std::{fs, process::Command};

/// Prints the seconds that one spawn takes. Each has a new last argument.
pub fn spawn_loop(count: u32, arguments: u32) {
    let fixed = Vec::from_iter((0..arguments).map(|number| format!("{number:08}")));
    let spawn = |last: u32| {
        let status = Command::new("/usr/bin/true").args(&fixed).arg(last.to_string()).status();
        assert!(status.unwrap().success());
    };
    println!("{}", seconds(|| (0..count).for_each(spawn)) / f64::from(count));
}

fn per_spawn(mut command: Command) -> f64 {
    output(&mut command).parse().unwrap()
}

pub fn spawning() {
    const COUNT: u64 = 500;
    const ROUNDS: u64 = 41;
    let (responder, script) = (Responder::start(), format!("{MYSELF} --spawn {COUNT} 0"));
    let (local, remote) =
        (Daemon::start("local", 10, ""), Daemon::start("remote", 10, &responder.settings()));
    let supervised = |daemon: &Daemon, settings: &str| {
        daemon.serve(settings);
        per_spawn(as_netop("session-wrapper", &script))
    };
    let sudoers = "Defaults:netop intercept, intercept_type=trace, intercept_verify\nnetop ALL=(ALL) NOPASSWD: ALL, !/usr/bin/false\n";
    fs::write("/etc/sudoers.d/intercept", sudoers).unwrap();
    let denied = as_netop("bash", "sudo sh -c /usr/bin/false").output().unwrap();
    assert!(
        String::from_utf8_lossy(&denied.stderr).contains("not allowed"),
        "sudo does not intercept: {denied:?}"
    );
    compare(
        "Spawning /usr/bin/true with an argument that changes, and that a rule looks at",
        ROUNDS as usize,
        &[
            ("bare", &|| per_spawn(as_netop("bash", &script))),
            ("lockdown, local rules", &|| supervised(&local, "")),
            ("lockdown, allowlisted", &|| {
                supervised(&local, "allowlist = '/etc/session-wrapper/allowlist'")
            }),
            ("audit", &|| supervised(&local, "profile.mode = 'audit'")),
            ("lockdown, TACACS+ with accounting", &|| supervised(&remote, "")),
            ("sudo, intercept with trace and verify", &|| {
                per_spawn(as_netop("bash", &format!("sudo {script}")))
            }),
        ],
    );
    // Besides its execs, each session has a start, a shell and this program.
    assert_eq!(local.recorded().0, 3 * ROUNDS * (COUNT + 3), "every exec has its record");
    let (authorizations, connections) = responder.counts();
    println!(
        "  TACACS+: {authorizations} requests for {} verdicts, over {connections} connections with accounting's",
        remote.recorded().1
    );
    println!("  TACACS+: a round trip to this server takes {:.3} ms", responder.round_trip() * 1e3);
}

pub fn confining() {
    const COUNT: u32 = 20;
    const ROUNDS: usize = 31;
    let rule = "- {match: {run_as: '*', command: tail, args: '-n 1 **'}, action: allow, confine: {read: /var/log}}
- {match: {run_as: '*', command: tail, args: '-n 2 **'}, action: allow, confine: {write: /var/log}}
- {match: {run_as: root, command: python3}, action: allow, confine: {write: /var/log}}";
    let daemon =
        Daemon::with_rules("confine", &rules(10).replace("rules:", &format!("rules:\n{rule}")), "");
    daemon.serve("");
    shell("rm -f /etc/sudoers.d/intercept; echo line >/var/log/file");
    let tail = |shell: &str, start: &str, lines: u32| {
        let script =
            format!("for i in {{1..{COUNT}}}; do {start} tail -n {lines} /var/log/file; done 2>&1");
        seconds(|| drop(output(&mut as_netop(shell, &script)))) / f64::from(COUNT)
    };
    let bubblewrap = "bwrap --ro-bind / / --bind /var/log /var/log --proc /proc --tmpfs /dev/shm";
    for (title, start) in
        [("sudo tail", "sudo"), ("sudo -u daemon tail", "sudo -u daemon"), ("tail", "")]
    {
        let results = race(
            ROUNDS,
            &[
                ("", &|| tail("session-wrapper", start, 3)),
                ("", &|| tail("session-wrapper", start, 1)),
                ("", &|| tail("session-wrapper", start, 2)),
                ("", &|| tail("bash", start, 3)),
                ("", &|| tail("bash", &format!("{start} {bubblewrap}"), 3)),
            ],
        );
        let more = |index: usize| results[index].2 * 1e3;
        println!(
            "\n{title} takes {:.2} ms (medians of {ROUNDS} rounds)\n  confining adds {:.2} ms with read, and {:.2} ms with write\n  \
             bubblewrap adds {:.2} ms, without supervision",
            results[0].0 * 1e3,
            more(1),
            more(2),
            more(4) - more(3)
        );
    }

    let calls = "import ctypes, os, time
libc, began = ctypes.CDLL(None), time.perf_counter()
for _ in range(2000): os.close(libc.syscall(437, -100, b'/var/log/file', bytes(24), 24))
print((time.perf_counter() - began) / 2000)";
    fs::write("/usr/local/bin/calls.py", calls).unwrap();
    let python = |shell: &str, start: &str| {
        per_spawn(as_netop(shell, &format!("{start} python3 /usr/local/bin/calls.py")))
    };
    compare(
        "openat2 and close, from Python",
        11,
        &[
            ("bare", &|| python("bash", "")),
            ("supervised", &|| python("session-wrapper", "")),
            ("confined as root", &|| python("session-wrapper", "sudo")),
        ],
    );
}

pub fn jobs() {
    let daemon = Daemon::start("jobs", 10, "");
    daemon.serve("");
    shell(
        r#"cd /home/netop; for i in $(seq 24); do sed "s/^int main/int main$i/" /run/project/tests/support/probe.c >unit$i.c; done
        printf 'CFLAGS = -O2\nlib.a: $(patsubst %%.c,%%.o,$(wildcard *.c))\n\tar rcs $@ $^\n' >Makefile"#,
    );
    let pipelines = "for i in $(seq 100); do cat /etc/passwd | grep -v nologin | cut -d : -f 7 | sort | uniq -c | sed 's/^ *//' | head -n 3; done";
    for (title, rounds, script) in [
        ("Building 24 C files with make -j4", 11, "make -s -B -j4"),
        ("A script of 100 pipelines of 7 commands", 21, pipelines),
    ] {
        let run = |shell| seconds(|| drop(output(&mut as_netop(shell, script))));
        compare(
            title,
            rounds,
            &[("bare", &|| run("bash")), ("lockdown, local rules", &|| run("session-wrapper"))],
        );
    }
}

pub fn scaling() {
    let daemon = Daemon::start("scaling", 10, "");
    daemon.serve("");
    let with = |arguments: u32| {
        per_spawn(as_netop("session-wrapper", &format!("{MYSELF} --spawn 10 {arguments}")))
    };
    compare(
        "One exec in lockdown",
        11,
        &[
            ("1,000 arguments", &|| with(1000)),
            ("10,000", &|| with(10_000)),
            ("100,000", &|| with(100_000)),
        ],
    );

    println!("\nOne login with an agent, for which the supervisor remembers the most");
    let (mut login, mut done) = (crate::logins::Login::with_agent(), 0);
    for total in [10_000, 100_000] {
        let each: f64 = login.ask(&format!("{MYSELF} --spawn {} 0", total - done)).parse().unwrap();
        let memory = proc_field(&login.supervisor, "status", "RssAnon:") / 1000.0;
        println!(
            "  up to {total:6} execs: {:.3} ms each, supervisor {memory:.2} MB, daemon {:.1} MB",
            each * 1e3,
            daemon.megabytes()
        );
        done = total;
    }
}
