//! What naming the person adds to a login.

use crate::rig::{Daemon, compare, seconds, shell};
use base64::{Engine, prelude::BASE64_STANDARD};
use std::fs;

const PEOPLE: usize = 10_000;

fn people_file() -> String {
    let mut rng = fastrand::Rng::with_seed(1);
    let person = |number| {
        let mut key = b"\0\0\0\x0bssh-ed25519\0\0\0\x20".to_vec();
        key.extend((0..32).map(|_| rng.u8(..)));
        let key = BASE64_STANDARD.encode(key);
        format!(
            "  person{number}: {{ groups: [team{}], keys: ['ssh-ed25519 {key}'] }}\n",
            number % 100
        )
    };
    let others = String::from_iter((1..PEOPLE).map(person));
    let own = shell("cat /root/.ssh/id_ed25519.pub");
    format!(
        "version: 1\nshared_accounts: [netop]\npeople:\n{others}  last: {{ keys: ['{own}'] }}\n"
    )
}

pub fn run() {
    fs::write("/run/people.yaml", people_file()).unwrap();
    let without = Daemon::start("without-people", 10, "");
    let mut with = None;
    let took =
        seconds(|| with = Some(Daemon::start("with-people", 10, "people = '/run/people.yaml'")));
    let with = with.unwrap();
    shell(
        "sessionctl gate on; start-sshd 2222 -o UsePAM=yes
        ssh -p 2222 -fNM -S /run/people.master netop@localhost >/dev/null 2>&1",
    );
    // Every login is a channel of one connection, so that the handshake's noise is left out.
    let log_in = |daemon: &Daemon| {
        daemon.serve("");
        seconds(|| drop(shell("ssh -S /run/people.master netop@localhost exit")))
    };
    compare(
        "A login through sshd to a shared account",
        1001,
        &[("without people.yaml", &|| log_in(&without)), ("with 10,000 people", &|| log_in(&with))],
    );
    let last = shell("sessionctl --state-dir /proc/1/fd/0/with-people log -n 1");
    assert!(last.contains(" last "), "{last}");
    println!(
        "  the daemon starts in {:.0} ms, and takes {:.1} MB instead of {:.1}",
        took * 1e3,
        with.megabytes(),
        without.megabytes()
    );
    shell(
        "ssh -S /run/people.master -O exit localhost 2>&-; kill $(</run/sshd-2222.pid); sessionctl gate off",
    );
}
