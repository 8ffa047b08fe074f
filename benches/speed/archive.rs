//! Reading a fleet's archive from a real storage server. The hosts are simulated: their objects are
//! written here in the format that the manual describes.

use crate::rig::{median, output, shell};
use flate2::{Compression, write::GzEncoder};
use ring::digest::{SHA256, digest};
use std::{fs, io::Write, process::Command};

const HOSTS: i64 = 200;
const OBJECTS_EACH: i64 = 100;
const RECORDS_IN_OBJECT: i64 = 50;
const PARTS_EACH: i64 = 20;
/// A host's objects are spread over ten hours.
const OBJECT_SECONDS: i64 = 360;
/// Process 1 has a directory on the real disk as its standard input.
const DISK: &str = "/proc/1/fd/0";
const STORAGE: &str = "/run/project/tests/support/storage.sh";

fn store(key: &str, content: &[u8]) -> usize {
    let path = std::path::Path::new(DISK).join("fleet").join(key);
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
    encoder.write_all(content).unwrap();
    let object = encoder.finish().unwrap();
    fs::write(path, &object).unwrap();
    object.len()
}

fn time(second: i64) -> jiff::Timestamp {
    jiff::Timestamp::from_second(second).unwrap()
}

/// Returns the bytes stored.
fn simulate_log(host: &str, start: i64, rng: &mut fastrand::Rng) -> usize {
    let (mut hash, mut bytes) = ("0".repeat(64), 0);
    for number in 0..OBJECTS_EACH {
        let (second, session, mut lines) =
            (start + number * OBJECT_SECONDS, rng.u64(..), String::new());
        for index in 1..=RECORDS_IN_OBJECT {
            let (seq, pid) = (number * RECORDS_IN_OBJECT + index, rng.u32(..99_999));
            let file = if seq == 4321 { "needle".into() } else { format!("{:x}.log", rng.u32(..)) };
            let line = format!(
                r#"{{"v":1,"time":"{:.6}","event":"exec","session":"{session:016x}","user":"netop","seq":{index},"host":"{host}","command":"/usr/bin/tail","args":["-n","20","/var/log/{file}"],"decision":"allow","source":"local","outcome":"permitted","rule":"read-logs","cwd":"/home/netop","pid":{pid},"ppid":58,"run_as":"root","parent_seq":2,"chain_seq":{seq}"#,
                time(second)
            );
            let next = digest(&SHA256, format!("{hash}{line}").as_bytes());
            hash = String::from_iter(next.as_ref().iter().map(|byte| format!("{byte:02x}")));
            lines += &format!("{line},\"chain_hash\":\"{hash}\"}}\n");
        }
        let (day, number) = (time(second).strftime("%Y-%m-%d/%H%M%SZ"), number + 1);
        bytes += store(
            &format!("{host}/log/{day}_a_{number:010}_{second}-{second}.v1.jsonl.gz"),
            lines.as_bytes(),
        );
    }
    bytes
}

fn simulate_recording(host: &str, start: i64) {
    let frame = |kind: u8, body: &[u8]| {
        [&[kind][..], &(start * 1_000_000).to_be_bytes(), &(body.len() as u32).to_be_bytes(), body]
            .concat()
    };
    let mut part =
        [b"session-wrapper recording 1\n", &frame(b'B', br#"{"user":"netop"}"#)[..]].concat();
    let mut offset = 0;
    for number in 0..PARTS_EACH {
        let screen = String::from_iter((0..40).map(|line| {
            format!(
                "line {line} of screen {number}, as wide as a line of a log file tends to be\r\n"
            )
        }));
        part.extend(frame(b's', screen.as_bytes()));
        let end = offset + part.len();
        store(&format!("{host}/recordings/0123/{offset:012}-{end:012}_{start}.v1.rec.gz"), &part);
        (offset, part) = (end, Vec::new());
    }
}

/// Returns the median of the seconds, and the largest peak memory in megabytes.
fn measure(arguments: &str, expected_lines: i64) -> (f64, f64) {
    let once = |_| {
        let script = format!(
            "/usr/bin/time -f '%e %M' -o /tmp/cost sessionctl {arguments} --archive s3://audit/fleet | wc -l"
        );
        let mut command = Command::new("bash");
        command
            .args(["-o", "pipefail", "-c", &script])
            .env("AWS_ENDPOINT_URL", "http://127.0.0.1:9000")
            .env("TMPDIR", DISK);
        command
            .env("AWS_ACCESS_KEY_ID", "auditor")
            .env("AWS_SECRET_ACCESS_KEY", "auditor-secret-key");
        assert_eq!(output(&mut command), expected_lines.to_string(), "{arguments}");
        let cost = fs::read_to_string("/tmp/cost").unwrap();
        let (seconds, kilobytes) = cost.trim().split_once(' ').unwrap();
        (seconds.parse::<f64>().unwrap(), kilobytes.parse::<f64>().unwrap() / 1000.0)
    };
    let (seconds, megabytes): (Vec<_>, Vec<_>) = (0..3).map(once).unzip();
    (median(seconds), megabytes.into_iter().fold(0.0, f64::max))
}

pub fn run() {
    if !std::path::Path::new("/run/project/target/storage/bin/minio").exists() {
        return println!(
            "\n*** SKIPPED, NEEDS STORAGE SERVERS: the archive (install micromamba) ***"
        );
    }
    let (start, mut rng) = (
        jiff::Timestamp::now().as_second() - OBJECTS_EACH * OBJECT_SECONDS,
        fastrand::Rng::with_seed(1),
    );
    let mut bytes = 0;
    for host in (0..HOSTS).map(|number| format!("host{number}")) {
        bytes += simulate_log(&host, start, &mut rng);
        simulate_recording(&host, start);
    }
    shell(&format!(
        "export STORAGE_DIR={DISK}/storage; {STORAGE} minio start; {STORAGE} minio set-up
        /run/project/target/storage/bin/mc mirror --quiet --md5 {DISK}/fleet store/audit/fleet >/dev/null"
    ));
    let records = HOSTS * OBJECTS_EACH * RECORDS_IN_OBJECT;
    println!(
        "\nAn archive on MinIO: {HOSTS} hosts, {records} records of {} bytes each, {} objects (medians of 3 rounds)",
        bytes as i64 / records,
        HOSTS * (OBJECTS_EACH + PARTS_EACH)
    );
    let hour =
        format!("log --host host7 --since {} --until {}", time(start + 3600), time(start + 7200));
    for (name, arguments, lines) in [
        ("one host's hour", &*hour, 3600 / OBJECT_SECONDS * RECORDS_IN_OBJECT),
        ("a search of everything", "search needle", HOSTS),
        ("the whole log, in time order", "log", records),
        ("verify", "verify --silent-after 600", 1),
    ] {
        let (seconds, megabytes) = measure(arguments, lines);
        println!("  {name:42} {seconds:7.2} s {megabytes:7.0} MB");
    }
    shell("kill $(cat /run/storage.pid)");
}
