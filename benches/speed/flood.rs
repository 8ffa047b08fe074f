//! What one user's flood of oversized commands costs another user.

use crate::rig::{Daemon, as_netop, median, output, proc_field, seconds, shell};
use std::{
    os::unix::process::CommandExt,
    process::{Command, Stdio},
    time::Duration,
};

const VIEWER: u32 = 61002;
const LOGINS: usize = 10;
const EXECS: u32 = 200;
const ROUNDS: usize = 40;
/// Two ways to set `big`: many arguments, and one that is slow to mask.
const FLOODS: [(&str, &str); 2] = [
    ("2 MB of", "a=--password=a; big=($a{,,,,,,,,,}{,,,,,,,,,}{,,,,,,,,,}{,,,,,,,,,}{,,,,,,,,})"),
    ("15 KB of", "printf -v big -- '--password=a %.0s' {1..1150}"),
];

pub fn run() {
    FLOODS.into_iter().for_each(|(size, arguments)| measure(size, arguments));
}

fn measure(size: &str, arguments: &str) {
    let flood = format!("{arguments}; while :; do /bin/true \"${{big[@]}}\"; done");
    let daemon = Daemon::start("flood", 10, "");
    daemon.serve("");
    let script = format!("set -e; for i in {{1..{EXECS}}}; do /bin/true $i; done");
    let round = |_| {
        seconds(|| drop(output(&mut as_netop("session-wrapper", &script)))) * 1e3 / f64::from(EXECS)
    };
    let quiet = Vec::from_iter((0..ROUNDS).map(round));

    let flooder = |_| {
        let mut command = Command::new("session-wrapper");
        command.args(["-c", &flood]).uid(VIEWER).gid(VIEWER).current_dir("/");
        command.stdin(Stdio::null()).stderr(Stdio::null()).spawn().unwrap()
    };
    let mut flooders = Vec::from_iter((0..LOGINS).map(flooder));
    // The rounds are spread over time, so that they see the first burst and what follows it.
    let flooded = Vec::from_iter(
        (0..ROUNDS).map(round).inspect(|_| std::thread::sleep(Duration::from_millis(700))),
    );
    let wrappers = shell("pgrep -x session-wrapper");
    let peaks = wrappers.lines().map(|pid| proc_field(pid, "status", "VmHWM:") / 1000.0);
    let (supervisor, denied) = (peaks.fold(0.0, f64::max), daemon.status()["decisions"].clone());
    shell(&format!("pkill -KILL -u {VIEWER} -x bash"));
    flooders.iter_mut().for_each(|child| drop(child.wait()));
    let denied = denied.as_array().unwrap().iter().filter(|one| one["decision"] == "deny");

    let mean = |times: &[f64]| times.iter().sum::<f64>() / times.len() as f64;
    println!(
        "\nAn exec while another user loops a denied one with {size} arguments in {LOGINS} logins"
    );
    for (name, times) in [("without the flood", &quiet), ("with it", &flooded)] {
        let (middle, worst) = (median(times.clone()), times.iter().copied().fold(0.0, f64::max));
        println!(
            "  {name:20} median {middle:.3} ms, mean {:.3} ms ({:.2}x), worst round {worst:.3} ms",
            mean(times),
            mean(times) / mean(&quiet)
        );
    }
    println!(
        "  {} execs were denied; the largest supervisor peaked at {supervisor:.0} MB, and the daemon has {:.0} MB",
        denied.map(|one| one["count"].as_u64().unwrap()).sum::<u64>(),
        daemon.megabytes()
    );
}
