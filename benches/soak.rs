//! 200 recorded logins and 100,000 execs, while the daemon is killed, the TACACS+ server drops out
//! and leaves them to version 2 roles, and callers are signalled and killed in mid-request. Another
//! user floods the log meanwhile, the shipper and its storage server are killed, the disk fills up,
//! the daemon's clock is set, and a clone of the host ships too. It fails unless all counts are 0.

#[path = "../tests/support/host.rs"]
mod host;
#[path = "../tests/support/storage.rs"]
mod storage;

use host::{AUTHD_CONFIG, CONFIG, Host, Job, RULES, STATE};
use nix::time::{ClockId, clock_gettime};
use serde_json::Value;
use std::{
    collections::HashSet,
    ops::Range,
    path::PathBuf,
    process::ExitCode,
    thread::sleep,
    time::{Duration, Instant},
};
use storage::Storage;

const LOGINS: usize = 200;
const EXECS_EACH: usize = 500;
/// A login that has not finished by then counts as a hang.
const LIMIT: Duration = Duration::from_secs(1200);
const PORT: u16 = 4949;
const RECORDINGS: &str = "/var/lib/session-wrapper/recordings";
/// The whole log, once `whole_log` has run.
const WHOLE_LOG: &str = "/tmp/whole.jsonl";
const CLONE_RECORDS: usize = 60;
const ROLES: &str = "version: 2
include: [roles/helpdesk.yaml, roles/network-operator.yaml]
rules: [{ match: { group: netops, command: [probe, 'true'] }, action: allow }]";

const FLOOD: &str =
    "big=($(yes -- --password=a | head -n 90000)); while :; do forbidden \"${big[@]}\" 2>&-; done";

/// The shipper, and the storage server that it ships to.
struct Shipping {
    server: Storage,
    shipper: String,
    kills: usize,
}

impl Shipping {
    fn disturb(&mut self, host: &Host, rng: &mut fastrand::Rng) {
        if rng.u8(..4) == 0 {
            self.server.kill(host);
            sleep(Duration::from_millis(rng.u64(..2000)));
            self.server.start(host);
        } else {
            host.root(&format!("kill -KILL {}", self.shipper)).ok();
            host.wait_for_exit(&self.shipper);
            self.shipper = storage::start_shipper(host);
        }
        self.kills += 1;
    }

    /// Copies the state directory as a snapshot would. The daemon must be down.
    fn make_clone(&self, host: &Host) {
        let shipper = &self.shipper;
        host.root(&format!("kill -STOP {shipper}; cp -a {STATE} /tmp/clone; kill -CONT {shipper}"))
            .ok();
    }

    /// Has the clone log and ship. Counts its records that the archive lacks, and the faults that
    /// `verify` names other than the clone, or 1 if it does not name that.
    fn faults_with_clone(&self, host: &Host) -> [usize; 2] {
        let settings = "state_dir = '/tmp/clone'\nlisten = '/run/clone.sock'";
        host.write("/tmp/clone.toml", format!("{settings}\n{}", storage::TABLE));
        let (auditor, url) = (storage::as_account("auditor"), storage::URL);
        host.root(&format!(
            "session-authd --config /tmp/clone.toml >&- 2>&- & ctl='sessionctl --authd-config /tmp/clone.toml'
            until $ctl status; do sleep 0.1; done; for i in {{1..{CLONE_RECORDS}}}; do $ctl revoke plain; done
            kill $!; wait; for try in 1 2 3; do $ctl archive run --once && exit; done"
        ))
        .ok();
        let arrived = host.root(&format!(
            "{auditor} sessionctl log --archive {url} --event operator | grep revoke"
        ));
        let kinds = host.root(&format!(
            r#"{auditor} sessionctl verify --archive {url} --json | jq -r '.problems[] | select(.level == "error") | .kind + ": " + .message'"#
        ));
        print!("with the clone, verify says:\n{}", kinds.out);
        let others = kinds.out.lines().filter(|line| !line.starts_with("forked")).count();
        [
            CLONE_RECORDS.abs_diff(arrived.out.lines().count()),
            others.max(kinds.out.is_empty().into()),
        ]
    }

    /// Ships the rest, and counts the files that the archive does not have exactly once, byte for
    /// byte, and the faults that `verify` finds in it. On a full disk the host removes the oldest
    /// records that it has shipped, so the archive's become the whole log.
    fn faults(&self, host: &Host) -> [usize; 2] {
        host.root(&format!("kill {}", self.shipper)).ok();
        host.wait_for_exit(&self.shipper);
        host.wait_for("sessionctl archive run --once");
        let (mc, url) = (storage::MC, storage::URL);
        let differing = host.root(&format!(
            r#"{mc} mirror --quiet store/audit/fleet/sandbox /tmp/shipped >/dev/null || echo mirror; cd /tmp/shipped
            {mc} ls -r --versions --json store/audit | jq -r .key | sort | uniq -d
            mv {WHOLE_LOG} /tmp/local.jsonl; ls log/*/* | sort -t _ -k 3,3 | xargs zcat >{WHOLE_LOG}
            tail -n $(wc -l </tmp/local.jsonl) {WHOLE_LOG} | cmp - /tmp/local.jsonl 2>&1
            for file in {RECORDINGS}/*; do zcat recordings/$(basename $file .rec)/* | cmp - $file 2>&1; done"#
        ));
        let sizes = host.root("cd /tmp/shipped; for kind in log recordings; do echo $kind: $(find $kind -type f | wc -l) objects, $(cat $kind/*/* | wc -c) bytes, $(zcat $kind/*/* | wc -c) before compression, $(zcat $kind/*/* | wc -l) lines; done");
        print!(
            "the shipper or its server was killed {} times\n{}{}",
            self.kills, sizes.out, differing.out
        );
        [
            differing.out.lines().count(),
            verify(
                host,
                &format!(
                    "{} sessionctl verify --local --archive {url}",
                    storage::as_account("auditor")
                ),
            ),
        ]
    }
}

fn whole_log(host: &Host) {
    let files = "$(find audit.older -type f | sort) $(ls -v audit.jsonl* | tac)";
    host.root(&format!("cd {STATE}; zcat -f {files} | grep '}}$' >{WHOLE_LOG}")).ok();
}

/// Runs a `verify` command, and returns the number of its faults.
fn verify(host: &Host, command: &str) -> usize {
    let ran = host.root(command);
    print!("{}{}", ran.out, ran.err);
    ran.out.lines().filter(|line| line.starts_with("error")).count().max(ran.code as usize)
}

struct Attempt {
    name: String,
    denied: bool,
    disturbance: String,
    status: i32,
    time: Range<u128>,
}

fn now() -> u128 {
    Duration::from(clock_gettime(ClockId::CLOCK_MONOTONIC).unwrap()).as_micros()
}

/// What each of the process's descriptors is open on.
fn descriptors(host: &Host, pid: &str) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(host.path(&format!("/proc/{pid}/fd"))).unwrap();
    entries.filter_map(|entry| std::fs::read_link(entry.ok()?.path()).ok()).collect()
}

/// How many more descriptors the processes have than at rest, once what is under way has finished.
fn leaks(host: &Host, at_rest: &[(String, Vec<PathBuf>)]) -> usize {
    let began = Instant::now();
    let mut leaked = 0;
    for (pid, before) in at_rest {
        let mut open = descriptors(host, pid);
        while open.len() > before.len() && began.elapsed() < Duration::from_secs(20) {
            sleep(Duration::from_millis(100));
            open = descriptors(host, pid);
        }
        if open.len() > before.len() {
            println!("process {pid} had {before:?}\n  and has {open:?}");
            leaked += open.len() - before.len();
        }
    }
    leaked
}

fn await_quiet(host: &Host) {
    host.wait_for_no_wrapper();
    let began = Instant::now();
    while host.root(&format!("ls {STATE}/undelivered/*.pb || sessionctl status | grep -v '^0 records' | grep 'wait for'")).code == 0 {
        assert!(began.elapsed() < LIMIT, "the spool does not drain");
        sleep(Duration::from_millis(500));
    }
}

/// Makes faults until the logins are done. Returns when the daemon was down, and the last server.
fn wreak_havoc(
    host: &Host,
    mut server: (Job, String),
    shipping: &mut Option<Shipping>,
) -> (Vec<Range<u128>>, usize, (Job, String)) {
    let (mut rng, began) = (fastrand::Rng::with_seed(1), Instant::now());
    let (mut outages, mut dropouts) = (Vec::new(), 0);
    let done = || host.root("ls /tmp/done").out.lines().count();
    let (mut filler, mut fillings, mut steps) = (None, 0, 0);
    for round in (0..).take_while(|_| done() < LOGINS && began.elapsed() < LIMIT) {
        // The disk stays full, and the clock set, through the round's other faults.
        match round % 6 {
            1 => (filler, fillings) = (Some(host.keep_disk_full()), fillings + 1),
            step @ (3..=5) => {
                host.set_daemons_clock(["-3d", "+5y", "+0"][step - 3]);
                steps += 1;
            }
            _ => filler.take().iter().for_each(|filler| host.free_disk(filler)),
        }
        sleep(Duration::from_millis(rng.u64(1000..5000)));
        shipping.iter_mut().for_each(|shipping| shipping.disturb(host, &mut rng));
        // The last daemon has to live long enough to show a leak.
        if (rng.bool() || round == 1)
            && host.root("cat /tmp/log/* | wc -l").ok().parse::<usize>().unwrap()
                < LOGINS * EXECS_EACH * 6 / 10
        {
            let from = now();
            host.stop_daemon("KILL");
            if filler.is_none() && !host.exists("/tmp/clone") {
                shipping.iter().for_each(|shipping| shipping.make_clone(host));
            }
            sleep(Duration::from_millis(rng.u64(..2000)));
            host.start_daemon("");
            outages.push(from..now());
        } else {
            let signal = if rng.bool() { "KILL" } else { "STOP" };
            host.root(&format!("kill -{signal} {}", server.1)).ok();
            sleep(Duration::from_millis(rng.u64(..4000)));
            host.root(&format!("kill -KILL {}", server.1));
            host.wait_for_exit(&server.1);
            server = host.tacacs_server(PORT);
            dropouts += 1;
        }
    }
    filler.iter().for_each(|filler| host.free_disk(filler));
    host.set_daemons_clock("+0");
    println!("the disk was filled {fillings} times, and the clock was set {steps} times");
    (outages, dropouts, server)
}

fn attempts(host: &Host) -> Vec<Attempt> {
    let parse = |line: &str| match line.split(' ').collect::<Vec<_>>()[..] {
        [name, denied, disturbance, status, from, to] => Some(Attempt {
            name: name.into(),
            denied: denied == "1",
            disturbance: disturbance.into(),
            status: status.parse().ok()?,
            time: from.parse().ok()?..to.parse().ok()?,
        }),
        _ => None,
    };
    host.root("cat /tmp/log/*").out.lines().filter_map(parse).collect()
}

fn main() -> ExitCode {
    assert!(Host::is_possible());
    let mut host = Host::bare();
    host.timeout = 2 * LIMIT;
    let server = host.tacacs_server(PORT);
    let storage_server = storage::is_installed().then_some(Storage("minio"));
    storage_server.iter().for_each(|server| server.set_up(&host));
    host.write(
        AUTHD_CONFIG,
        format!(
            "methods = ['tacacs', 'local']\n{}{}",
            if storage_server.is_some() { storage::TABLE } else { "" },
            host.tacacs_table(&format!("127.0.0.1:{PORT}"))
        ),
    );
    host.write(RULES, ROLES);
    host.write(CONFIG, "recording = 'all'\nrecording_failure = 'continue'");
    host.root("cp -r /run/project/packaging/roles /etc/session-wrapper").ok();
    host.root("start-sshd; mkdir -m 777 /tmp/ran /tmp/log /tmp/done").ok();
    host.root(&format!("mkdir {STATE}; mount -t tmpfs -o size=2g,mode=700 tmpfs {STATE}")).ok();
    host.set_daemons_clock("+0");
    host.start_daemon("");
    host.ssh("netop", "/bin/true").ok();
    await_quiet(&host);
    let daemon_at_rest = descriptors(&host, &host.daemon_pid());

    let mut logins: Vec<Job> = (0..LOGINS).map(|_| host.login("netop")).collect();
    let supervisors: Vec<String> = logins.iter_mut().map(|login| login.ask("echo $PPID")).collect();
    // A supervisor opens its last descriptor with the first part of its recording. The login that
    // warmed the daemon up has a recording too.
    host.wait_for(&format!("[ $(ls {RECORDINGS}/*.rec | wc -l) -gt {LOGINS} ]"));
    let at_rest =
        Vec::from_iter(supervisors.iter().map(|pid| (pid.clone(), descriptors(&host, pid))));
    let mut shipping = storage_server.map(|server| Shipping {
        server,
        shipper: storage::start_shipper(&host),
        kills: 0,
    });
    let mut flooders = Vec::from_iter((0..5).map(|_| host.login("viewer")));
    flooders.iter_mut().for_each(|login| login.send(FLOOD));
    let began = Instant::now();
    for (number, login) in logins.iter_mut().enumerate() {
        login.send(&format!(
            "probe soak {number} {EXECS_EACH} | while read -r line; do echo $line; echo $line >&3; done 3>/tmp/log/{number}
            echo >/tmp/done/{number}"
        ));
    }
    host.wait_for(&format!("[ $(pgrep -cf '^probe soak') -ge {LOGINS} ]"));
    let (outages, dropouts, _server) = wreak_havoc(&host, server, &mut shipping);
    let took = began.elapsed();
    host.root("pkill -KILL -u viewer -x bash").ok();

    let hangs = LOGINS - host.root("ls /tmp/done").out.lines().count();
    let stopped = host.root("ps -eo stat= | grep -i ^t").out.lines().count();
    let mut leaked = leaks(&host, &at_rest);
    if hangs == 0 {
        logins.into_iter().for_each(|login| assert_eq!(login.finish(), 0));
        await_quiet(&host);
        leaked += leaks(&host, &[(host.daemon_pid(), daemon_at_rest)]);
    }

    host.stop_daemon("TERM");
    whole_log(&host);
    let [unshipped, archive_faults] = shipping.as_ref().map_or([0; 2], |one| one.faults(&host));
    let [unshipped_of_clone, faults_with_clone] =
        shipping.map_or([0; 2], |one| one.faults_with_clone(&host));

    let attempts = attempts(&host);
    let count =
        |holds: &dyn Fn(&Attempt) -> bool| attempts.iter().filter(|attempt| holds(attempt)).count();
    let in_outage = |attempt: &Attempt| {
        outages
            .iter()
            .any(|outage| outage.start < attempt.time.end && attempt.time.start < outage.end)
    };
    let killed = |attempt: &Attempt| attempt.disturbance == "kill" && attempt.status == 9;
    let (audited, accounted) =
        (host.json_lines(WHOLE_LOG), host.json_lines(&format!("/tmp/tacacs-{PORT}.jsonl")));
    let in_log: HashSet<&str> =
        audited.iter().filter_map(|record| record["args"][0].as_str()).collect();
    let stops = accounted.iter().filter(|request| request["call"] == "stop");
    let at_server: HashSet<&str> = stops
        .filter_map(|stop| stop["args"].as_array()?.last()?.as_str()?.strip_prefix("cmd-arg="))
        .collect();
    let lost = audited
        .iter()
        .filter(|record| record["event"] == "lost" && record["user"] != "viewer")
        .filter_map(|record| record["count"].as_u64())
        .sum::<u64>() as usize;

    println!("{LOGINS} logins made {} execs in {} s", attempts.len(), took.as_secs());
    println!(
        "the daemon was killed {} times, and the server dropped out {dropouts} times",
        outages.len()
    );
    println!(
        "{} execs ran, {} were to be denied, {} were signalled, {} died of it",
        count(&|one| one.status == 0),
        count(&|one| one.denied),
        count(&|one| one.disturbance != "none"),
        count(&killed)
    );
    println!(
        "{} failed closed in an outage, {lost} records were counted as lost",
        count(&|one| !one.denied && one.status == 126 << 8 && in_outage(one))
    );
    let by_source = |source: &str| audited.iter().filter(|one| one["source"] == source).count();
    println!(
        "the server gave {} verdicts, and the roles {}",
        by_source("tacacs"),
        by_source("local")
    );
    let key = |record: &Value, seq: &str| (record["session"].to_string(), record[seq].as_u64());
    let exits = audited.iter().filter(|record| record["exit_status"] == 0);
    let ended: HashSet<_> = exits.map(|record| key(record, "exec_seq")).collect();
    let with_an_exit: HashSet<&str> = audited
        .iter()
        .filter(|record| record["event"] == "exec" && ended.contains(&key(record, "seq")))
        .filter_map(|record| record["args"][0].as_str())
        .collect();
    // The probe is no shell, and its handler lacks `SA_RESTART`. The manual lists this as a limit.
    let interrupted = |one: &Attempt| one.disturbance == "interrupting" && one.status == 100 << 8;
    let missing_record = |one: &Attempt| match &*one.name {
        // Such an exec has failed before the supervisor learnt of it.
        _ if interrupted(one) => None,
        name if !killed(one) && !in_log.contains(name) => Some("no exec record"),
        name if one.status == 0 && !at_server.contains(name) => Some("no accounting"),
        name if one.status == 0 && !with_an_exit.contains(name) => Some("no exit record"),
        _ => None,
    };
    let missing = count(&|one| missing_record(one).is_some());
    let sessions: HashSet<&str> =
        audited.iter().filter_map(|record| record["session"].as_str()).collect();
    let replay = |id: &&str| host.root(&format!("sessionctl replay --text {id}")).out;
    let replayed: String = sessions.iter().map(replay).collect();
    let shown: HashSet<&str> = replayed.split_whitespace().collect();
    let signalled = count(&|one| one.disturbance == "interrupting");
    println!(
        "{} of {signalled} execs failed with EINTR when they were sent SIGCHLD",
        count(&interrupted)
    );
    let failed = |one: &Attempt| {
        !one.denied && one.status != 0 && !killed(one) && !in_outage(one) && !interrupted(one)
    };
    let fault = |one: &Attempt| if failed(one) { Some("failed") } else { missing_record(one) };
    for (attempt, fault) in attempts.iter().filter_map(|one| Some((one, fault(one)?))).take(10) {
        let Attempt { name, status, disturbance, .. } = attempt;
        println!("{name}: {fault}, with status {status} and disturbance {disturbance}");
        let execs = audited.iter().filter(|record| record["args"][0] == **name);
        for exec in execs {
            let exit = audited.iter().find(|record| key(record, "exec_seq") == key(exec, "seq"));
            println!("  {exec}\n  {}", exit.unwrap_or(&Value::Null));
        }
    }
    let flooded =
        audited.iter().filter(|record| record["user"] == "viewer" && record["truncated"] == true);
    println!("the flooding user made {} oversized execs", flooded.count());
    let removed_unshipped = audited.iter().filter(|one| one["unshipped_bytes"].is_u64()).count();
    let counts = [
        ("faults that verify finds on the host", verify(&host, "sessionctl verify")),
        ("files that the archive lacks, or has twice", unshipped),
        ("faults that verify finds in the archive", archive_faults),
        ("records of the clone that the archive lacks", unshipped_of_clone),
        ("faults that verify gets wrong with the clone", faults_with_clone),
        ("denied programs that ran", host.root("ls /tmp/ran").out.lines().count()),
        ("permitted ones that failed with the daemon up", count(&failed)),
        ("hangs", hangs),
        ("execs that were never made", LOGINS * EXECS_EACH - attempts.len()),
        ("processes left stopped", stopped),
        ("leaked descriptors", leaked),
        ("records missing or lost", missing + lost),
        ("recordings removed unshipped", removed_unshipped),
        ("lines of output missing from the recordings", count(&|one| !shown.contains(&*one.name))),
    ];
    counts.iter().for_each(|(what, count)| println!("{count:6} {what}"));
    ExitCode::from(u8::from(counts.iter().any(|(_, count)| *count > 0)))
}
