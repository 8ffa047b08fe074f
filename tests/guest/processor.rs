//! What depends on the guest's processor: its two ABIs, and the check of a loaded program.

use crate::{
    host::{CONFIG, PROJECT},
    machine::{Guest, guest},
    shared::Machine,
};
use serde_json::json;
use std::process::Command;

/// Builds `probe` and the 32-bit `exit32` for the guest, and puts them there.
fn install_probes(guest: &Guest) {
    let (native, narrow) = match guest.root("uname -m").ok() {
        "aarch64" => ("aarch64-linux-gnu-gcc", "arm-linux-gnueabihf-gcc"),
        _ => ("cc", "cc -m32"),
    };
    for (name, compiler) in [
        ("probe", format!("{native} -O1 -pthread")),
        ("exit32", format!("{narrow} -nostdlib -static")),
    ] {
        let built = tempfile::NamedTempFile::new().unwrap();
        let mut words = compiler.split(' ');
        let mut compile = Command::new(words.next().unwrap());
        compile.args(words).arg(format!("{PROJECT}/tests/support/{name}.c"));
        assert!(compile.arg("-o").arg(built.path()).status().unwrap().success());
        guest.write(&format!("/usr/local/bin/{name}"), std::fs::read(built.path()).unwrap());
    }
    guest.root("chmod 755 /usr/local/bin/{probe,exit32}").ok();
}

#[test]
fn execs_by_a_32_bit_program_are_judged() {
    let guest = guest();
    install_probes(&guest);
    assert_eq!(guest.ssh("netop", "exit32 /bin/echo narrow").ok(), "narrow");
    let echo = guest.real_path("/usr/bin/echo");
    guest.record(json!({"command": echo, "args": ["narrow"], "outcome": "permitted"}));
    guest.ssh("netop", "exit32 /usr/local/bin/forbidden /tmp/ran").fails(32, "denied by policy");
    guest.root("! test -e /tmp/ran").ok();
    guest.ssh("plain", "exit32 /usr/local/bin/forbidden /tmp/ran && test -e /tmp/ran").ok();
}

/// `RACE_TRIES` sets how often each race is run.
#[test]
fn a_thread_that_rewrites_the_path_or_the_arguments_never_wins() {
    /// The tries per login, few enough that a login ends within the test's timeout.
    const AT_ONCE: u64 = 200;
    let tries = std::env::var("RACE_TRIES").map_or(AT_ONCE, |tries| tries.parse().unwrap());
    let guest = guest();
    install_probes(&guest);
    guest.root("cd /usr/local; cp lib/gnu/true bin/exit-0; cp lib/gnu/false bin/exit-1").ok();
    guest.set_rules(
        "default_action: allow\nrules:
        - {match: {command: /usr/local/bin/exit-1}, action: deny}
        - {match: {command: /usr/bin/test, args: 0 = 1}, action: deny}",
    );
    for command in ["0 /usr/local/bin/exit-0", "3 /usr/bin/test 0 = 0"] {
        let race = || guest.ssh("netop", &format!("probe race {AT_ONCE} {command}")).json();
        guest.write(CONFIG, "");
        let counts = Vec::from_iter((0..tries.div_ceil(AT_ONCE)).map(|_| race()));
        let sum = |name: &str| counts.iter().map(|one| one[name].as_u64().unwrap()).sum::<u64>();
        assert!(sum("denied") == 0 && sum("permitted") > 0, "{counts:?}");

        guest.write(CONFIG, "verify = false");
        let won = (0..20).map(|_| race()).find(|counts| counts["denied"] != 0);
        let won = won.expect("the race is never won, so it proves nothing");
        println!("{command}: won 0 times in {tries}; without verify, {won}");
    }
}
