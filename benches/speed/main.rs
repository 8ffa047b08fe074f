//! What supervision costs. It runs itself inside `scripts/sandbox.sh`. Arguments choose parts.

mod agent;
mod archive;
mod daemon;
mod execs;
mod flood;
mod logins;
mod people;
mod recording;
mod rig;
mod tacacs;

use std::{env, fs::File, path::Path, process::Command};

const PARTS: [(&str, fn()); 13] = [
    ("execs", execs::spawning),
    ("confine", execs::confining),
    ("jobs", execs::jobs),
    ("scaling", execs::scaling),
    ("logins", logins::run),
    ("people", people::run),
    ("agent", agent::run),
    ("daemon", daemon::run),
    ("recording", recording::terminal),
    ("log", recording::long_log),
    ("exits", recording::late_exits),
    ("flood", flood::run),
    ("archive", archive::run),
];

fn main() {
    let args: Vec<String> = env::args().skip(1).filter(|arg| arg != "--bench").collect();
    let args: Vec<&str> = args.iter().map(String::as_str).collect();
    match args[..] {
        ["--spawn", count, arguments] => {
            execs::spawn_loop(count.parse().unwrap(), arguments.parse().unwrap())
        }
        ["--sign"] => agent::sign_loop(),
        ["--inside", ref wanted @ ..] => {
            rig::prepare();
            PARTS
                .iter()
                .filter(|(name, _)| wanted.is_empty() || wanted.contains(name))
                .for_each(|(_, run)| run());
        }
        _ => {
            let bin = Path::new(env!("CARGO_BIN_EXE_session-wrapper")).parent().unwrap();
            let myself =
                Path::new("/run/bin").join(env::current_exe().unwrap().strip_prefix(bin).unwrap());
            // The sandbox is all in memory, and the audit log should be on a real disk.
            let disk = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
            let mut sandbox =
                Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/sandbox.sh"));
            sandbox
                .arg(bin)
                .arg(myself)
                .arg("--inside")
                .args(args)
                .stdin(File::open(disk.path()).unwrap());
            assert!(sandbox.status().unwrap().success());
        }
    }
}
