//! The cost of recording a terminal, and of finding things in a long audit log.

use crate::rig::{Daemon, compare, output, seconds, shell};
use std::{
    cell::RefCell,
    fs::{self, File},
    io::{BufWriter, Read, Write},
    process::{Child, Command, Stdio},
    time::Duration,
};

const OUTPUT_BYTES: u64 = 30_000_000;
const RECORDS: i64 = 1_000_000;

fn ssh(user: &str, command: &str) -> Command {
    let mut ssh = Command::new("ssh");
    ssh.args(["-tt", "-p", "2202", "-l", user, "localhost", command]);
    ssh.stdin(Stdio::piped()).stdout(Stdio::piped());
    ssh
}

/// A login at bash's prompt.
struct Prompt(Child);

impl Prompt {
    fn new(user: &str) -> RefCell<Self> {
        let mut prompt = Self(ssh(user, "PS1=% exec bash --norc").spawn().unwrap());
        prompt.send_and_await(b"", b'%');
        prompt.into()
    }

    fn send_and_await(&mut self, keys: &[u8], last: u8) -> String {
        self.0.stdin.as_ref().unwrap().write_all(keys).unwrap();
        let (mut shown, mut buffer) = (Vec::new(), [0; 256]);
        while !shown.contains(&last) {
            let count = self.0.stdout.as_mut().unwrap().read(&mut buffer).unwrap();
            assert_ne!(count, 0);
            shown.extend(&buffer[..count]);
        }
        String::from_utf8_lossy(&shown).into()
    }

    fn echo(&mut self) -> f64 {
        // Everything is asleep when a person's key arrives.
        std::thread::sleep(Duration::from_millis(2));
        let time = seconds(|| drop(self.send_and_await(b"x", b'x')));
        self.send_and_await(b"\x7f", b'\x08');
        time
    }
}

impl Drop for Prompt {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}

pub fn terminal() {
    let daemon = Daemon::start("recording", 10, "");
    shell(&format!(
        "start-sshd 2202; seq -f 'line %8.0f of a long listing, about as wide as one of a log usually is' 1e6 | head -c {OUTPUT_BYTES} >/tmp/text
        echo 'Defaults:plain log_output' >/etc/sudoers.d/log-output"
    ));
    let flood = |user: &str, settings: &str, command: &str| {
        daemon.serve(settings);
        seconds(|| {
            let mut client = ssh(user, command).spawn().unwrap();
            let _input = client.stdin.take();
            let shown = std::io::copy(client.stdout.as_mut().unwrap(), &mut std::io::sink());
            assert!(shown.unwrap() > OUTPUT_BYTES && client.wait().unwrap().success());
        })
    };
    compare(
        "30 MB of terminal output, from the start of ssh to its end",
        15,
        &[
            ("plain sshd", &|| flood("plain", "", "cat /tmp/text")),
            ("supervised", &|| flood("netop", "", "cat /tmp/text")),
            ("recorded", &|| flood("netop", "recording = 'output'", "cat /tmp/text")),
            ("sudo's log_output", &|| flood("plain", "", "sudo cat /tmp/text")),
        ],
    );
    let stored = shell("find /proc/1/fd/0/recording/recordings -size +29000k | wc -l");
    assert_eq!(stored, "15");
    shell(
        "test -s /var/log/sudo-io/00/00/01/ttyout; rm -r /var/log/sudo-io /etc/sudoers.d/log-output /tmp/text",
    );

    let recorded = |mode: &str| {
        daemon.serve(&format!("recording = '{mode}'"));
        Prompt::new("netop")
    };
    let (plain, screen, all) = (Prompt::new("plain"), recorded("output"), recorded("all"));
    compare(
        "A keystroke's echo",
        1001,
        &[
            ("plain sshd", &|| plain.borrow_mut().echo()),
            ("recording output", &|| screen.borrow_mut().echo()),
            ("recording all", &|| all.borrow_mut().echo()),
        ],
    );

    let shown = all.borrow_mut().send_and_await(b"echo $'\\x3c'$PPID$'\\x3e'\r", b'>');
    let supervisor = shown.split(['<', '>']).nth(1).unwrap();
    let switches = || -> u64 {
        let tasks =
            format!("/proc/{{{supervisor},$(ps -o ppid= {supervisor} | xargs)}}/task/*/status");
        shell(&format!("cat {tasks} | awk '/ctxt_switches/ {{sum += $2}} END {{print sum}}'"))
            .parse()
            .unwrap()
    };
    std::thread::sleep(Duration::from_secs(1));
    let before = switches();
    std::thread::sleep(Duration::from_secs(15));
    println!("\nAn idle recorded login\n  {} wake-ups in 15 s", switches() - before);
}

pub fn long_log() {
    // Ten records a second, up to now, in files of the usual size.
    let now = jiff::Timestamp::now().as_microsecond();
    let time = |age: i64| {
        format!("{:.6}", jiff::Timestamp::from_microsecond(now - age * 100_000).unwrap())
    };
    for (dir, count) in [("short", 1000), ("long", RECORDS)] {
        fs::create_dir(format!("/proc/1/fd/0/{dir}")).unwrap();
        for (rotation, ages) in Vec::from_iter(0..count).chunks(250_000).enumerate() {
            let suffix = if rotation == 0 { String::new() } else { format!(".{rotation}") };
            let mut file = BufWriter::new(
                File::create(format!("/proc/1/fd/0/{dir}/audit.jsonl{suffix}")).unwrap(),
            );
            for age in ages.iter().rev() {
                let (time, seq) = (time(*age), count - age);
                writeln!(
                    file,
                    r#"{{"v":1,"time":"{time}","event":"exec","session":"fa3fbecb8c8ecca3","user":"netop","seq":{seq},"host":"sandbox","command":"/usr/bin/ls","args":["-l"],"decision":"allow","source":"local","outcome":"permitted","cwd":"/home/netop","pid":61,"ppid":58,"run_as":"netop"}}"#
                )
                .unwrap();
            }
        }
    }
    let log = |dir: &str, options: &[&str], expected: usize| {
        let mut command = Command::new("sessionctl");
        command.args(["--state-dir", &format!("/proc/1/fd/0/{dir}"), "log"]).args(options);
        seconds(|| assert_eq!(output(&mut command).lines().count(), expected))
    };
    let since = time(99);
    for (title, options, expected) in [
        ("log -n 5", ["-n", "5"], 5),
        ("log --since, for the last 100 records", ["--since", &since], 100),
    ] {
        compare(
            title,
            21,
            &[
                ("of 1,000 records", &|| log("short", &options, expected)),
                ("of 1,000,000 records", &|| log("long", &options, expected)),
            ],
        );
    }
}

/// Jobs that outlive their execs' records by so many other records that `log` has forgotten them.
pub fn late_exits() {
    let record = |fields: String| {
        format!(
            r#"{{"v":1,"time":"2030-01-01T00:00:00.000000Z","session":"s","user":"netop","host":"h",{fields}}}"#
        ) + "\n"
    };
    let log_of = |jobs: usize| {
        let dir = format!("/proc/1/fd/0/jobs{jobs}");
        let execs = (0..30 * jobs).map(|seq| {
            record(format!(
                r#""event":"exec","seq":{seq},"command":"/usr/bin/sleep","args":["{seq:0150}"]"#
            ))
        });
        let exits = (0..jobs)
            .map(|seq| record(format!(r#""event":"exit","exec_seq":{seq},"elapsed_ms":1"#)));
        fs::create_dir(&dir).unwrap();
        fs::write(format!("{dir}/audit.jsonl"), String::from_iter(execs.chain(exits))).unwrap();
        move || {
            let count = format!("sessionctl --state-dir {dir} log | grep -c 'ended.*sleep'");
            seconds(|| assert_eq!(shell(&count), jobs.to_string()))
        }
    };
    let contenders: [crate::rig::Contender; 2] =
        [("1,000 jobs in 9 MB", &log_of(1000)), ("10,000 jobs in 90 MB", &log_of(10_000))];
    compare("log, with exits long after their execs", 5, &contenders);
}
