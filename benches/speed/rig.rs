//! Daemons, sessions and statistics for the measurements.

use std::{
    fs,
    io::{BufRead, BufReader},
    os::unix::process::CommandExt,
    process::{Child, Command, Stdio},
    time::Instant,
};

pub const MYSELF: &str = "/usr/local/bin/bench";
const NETOP: u32 = 61001;

pub fn prepare() {
    fs::copy(std::env::current_exe().unwrap(), MYSELF).unwrap();
    fs::write("/etc/session-wrapper/allowlist", "/usr/bin/true\n").unwrap();
}

pub fn shell(script: &str) -> String {
    output(Command::new("bash").args(["-ec", script]))
}

pub fn output(command: &mut Command) -> String {
    let output = command.stdin(Stdio::null()).stderr(Stdio::inherit()).output().unwrap();
    assert!(output.status.success(), "{command:?}");
    String::from_utf8(output.stdout).unwrap().trim().into()
}

pub fn seconds(work: impl FnOnce()) -> f64 {
    let began = Instant::now();
    work();
    began.elapsed().as_secs_f64()
}

/// A field of /proc/PID/status or the like, in its own unit.
pub fn proc_field(pid: &str, file: &str, key: &str) -> f64 {
    let text = fs::read_to_string(format!("/proc/{pid}/{file}")).unwrap();
    text.lines()
        .find_map(|line| line.strip_prefix(key))
        .unwrap()
        .split_whitespace()
        .next()
        .unwrap()
        .parse()
        .unwrap()
}

/// Rules of version 2 that match nothing, in six shapes, and after them one that permits.
pub fn rules(count: usize) -> String {
    let rule = |number| match number % 6 {
        0 => format!("- {{match: {{command: /opt/tool{number}, group: netop}}, action: allow}}\n"),
        1 => format!("- {{match: {{command: 'true', args: 'show {number} *'}}, action: deny}}\n"),
        2 => format!(
            "- {{match: {{command: '/opt/vendor{number}/*'}}, action: allow, starts: [grep]}}\n"
        ),
        3 => format!(
            "- {{match: {{run_as: root, command: 'true', options: ['-n *', -f], args: '/var/log/{number}/*'}}, action: allow}}\n"
        ),
        4 => format!(
            "- {{match: {{group: team{number}, run_as: root, command: tail, env: {{A: '*'}}}}, action: allow}}\n"
        ),
        _ => format!("- {{match: {{user: user{number}, args: '~^-[a-z]$'}}, action: deny}}\n"),
    };
    format!(
        "version: 2\nrules:\n{}- {{match: {{group: [netop, root], run_as: '*'}}, action: allow}}\n",
        (1..count).map(rule).collect::<String>()
    )
}

pub struct Daemon {
    child: Child,
    name: &'static str,
}

impl Daemon {
    pub fn start(name: &'static str, rule_count: usize, settings: &str) -> Self {
        Self::with_rules(name, &rules(rule_count), settings)
    }

    pub fn with_rules(name: &'static str, rules: &str, settings: &str) -> Self {
        fs::write(format!("/run/{name}.yaml"), rules).unwrap();
        // Process 1 has the directory on the real disk as its standard input.
        let config = format!(
            "listen = '/run/{name}.sock'\npolicy = '/run/{name}.yaml'\nstate_dir = '/proc/1/fd/0/{name}'\n{settings}"
        );
        fs::write(format!("/run/{name}.toml"), config).unwrap();
        let mut child = Command::new("session-authd")
            .arg(format!("--config=/run/{name}.toml"))
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let line = BufReader::new(child.stderr.take().unwrap()).lines().next().unwrap().unwrap();
        assert!(line.contains("listening"), "{line}");
        Self { child, name }
    }

    pub fn socket(&self) -> String {
        format!("/run/{}.sock", self.name)
    }

    pub fn megabytes(&self) -> f64 {
        proc_field(&self.child.id().to_string(), "status", "VmRSS:") / 1000.0
    }

    pub fn status(&self) -> serde_json::Value {
        serde_json::from_str(&shell(&format!(
            "sessionctl status --json --service-endpoint {}",
            self.socket()
        )))
        .unwrap()
    }

    /// How many events it has recorded, and how many of them it was asked about.
    pub fn recorded(&self) -> (u64, u64) {
        let status = self.status();
        let counts = status["decisions"]
            .as_array()
            .unwrap()
            .iter()
            .map(|one| one["count"].as_u64().unwrap());
        (counts.sum(), status["latency_count"].as_u64().unwrap())
    }

    /// Points the wrapper at this daemon.
    pub fn serve(&self, settings: &str) {
        fs::write(
            "/etc/session-wrapper/config.toml",
            format!("service_endpoint = '{}'\n{settings}", self.socket()),
        )
        .unwrap();
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = (self.child.kill(), self.child.wait());
    }
}

/// `shell` running `script` as netop: bash, or the setuid wrapper.
pub fn as_netop(shell: &str, script: &str) -> Command {
    let mut command = Command::new(shell);
    command.args(["-c", script]).uid(NETOP).gid(NETOP).current_dir("/home/netop");
    command
}

pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

pub type Contender<'a> = (&'a str, &'a dyn Fn() -> f64);

/// Runs each contender once a round, in a new order each time. Returns for each its median, and
/// its median ratio to and difference from the first contender of the same round.
pub fn race(rounds: usize, contenders: &[Contender]) -> Vec<(f64, f64, f64)> {
    let mut results = vec![Vec::new(); contenders.len()];
    let (mut order, mut rng) = (Vec::from_iter(0..contenders.len()), fastrand::Rng::with_seed(1));
    for _ in 0..rounds {
        rng.shuffle(&mut order);
        order.iter().for_each(|index| results[*index].push(contenders[*index].1()));
    }
    let against_first = |own: &[f64], compare: fn(f64, f64) -> f64| {
        median(own.iter().zip(&results[0]).map(|(own, first)| compare(*own, *first)).collect())
    };
    let summarize = |own: &Vec<f64>| {
        (
            median(own.clone()),
            against_first(own, |own, first| own / first),
            against_first(own, |own, first| own - first),
        )
    };
    results.iter().map(summarize).collect()
}

/// The same for contenders that return seconds, printed as a table.
pub fn compare(title: &str, rounds: usize, contenders: &[Contender]) {
    println!("\n{title} (medians of {rounds} rounds)");
    for ((name, _), (time, ratio, more)) in contenders.iter().zip(race(rounds, contenders)) {
        println!("  {name:42} {:10.3} ms {ratio:6.2}x {:+10.3} ms", time * 1e3, more * 1e3);
    }
}
