//! `confine` never changes a command's data or its status: generated shell lines give the same output,
//! status and files confined as under plain sshd.

use crate::host::Host;
use fastrand::Rng;

const SEEDS: u64 = 100;

const RULES: &str = "version: 2\ndefault_action: allow\nrules:
- name: confined
  match: {run_as: '*', command: [sed, cat, head, tail, sort, tee, dd, cp, tr, wc, yes, tar, perl]}
  action: allow
  confine: {read: /mnt, write: /mnt/granted}";

/// The faults that pipes and reopened files once had. The generated lines follow them.
const KNOWN: [&str; 4] = [
    "sort big >small/out && rm big",
    "{ sed 1q; cat; } <a",
    "for run in {1..30}; do { tail -n+1 big; echo END; } >o; tail -n 1 o; done",
    "for run in {1..30}; do sed 1q a >o; read x <o; echo $x; done",
];

/// These stop early, so that the next command goes on where they have left off.
const PARTIAL_READERS: [&str; 5] = [
    "sed 2q",
    "head -n 3",
    "head -c 7",
    "dd bs=5 count=1 status=none",
    "dd bs=9 skip=1 count=1 status=none",
];
const FILTERS: [&str; 7] =
    ["cat", "sort -r", "tail -n 2", "tr 1 x", "wc -c", "tee /mnt/granted/copy", "cat /dev/stdin"];
const WRITERS: [&str; 8] = [
    "cat big",
    "cat a missing",
    "tail -n+1 big",
    "dd if=a bs=4 seek=2 conv=notrunc status=none",
    "cp a /dev/stdout",
    "cp -p a /mnt/granted/",
    "perl -e 'print -f STDOUT ? sysseek(STDOUT, 0, 1) : 0, -p STDIN; warn 1; exit 3'",
    "perl -e 'syswrite STDOUT, 1; truncate STDOUT, 5; flock STDOUT, 2 or die'",
];
const INPUTS: [&str; 7] = ["<a", "<big", "<>a", "<<<'1 2'", "< <(seq 9)", "</dev/null", "<&-"];
const OUTPUTS: [&str; 12] = [
    "",
    ">o",
    ">>o",
    "1<>o",
    ">o 2>&1",
    ">>o 2>>o",
    "2>e",
    ">/dev/null",
    ">/dev/full",
    ">small/out",
    ">>small/out 2>e",
    ">/mnt/granted/out",
];
const WITH_SIGNALS: [&str; 4] = [
    "RUN yes | RUN head -n 2; echo ${PIPESTATUS[*]}",
    "(trap '' PIPE; RUN yes 2>e | RUN head -n 2; echo ${PIPESTATUS[*]})",
    "(ulimit -c 0 -f 8; RUN cat big >o; echo $?) 2>/dev/null",
    "(RUN perl -e 'syswrite STDOUT, 1; kill 15, $$' >>o; echo $?) 2>/dev/null",
];

fn generate(rng: &mut Rng) -> String {
    // The files that one user leaves in the granted directory would be closed to another.
    let sudo = *rng.choice(&["", "sudo", "sudo -u daemon"]).unwrap();
    let mut pick = |all: &[&'static str]| *rng.choice(all).unwrap();
    let mut step = || match pick(&["read", "read", "filter", "write", "write", "pipe", "echo"]) {
        "read" => format!("RUN {}", pick(&PARTIAL_READERS)),
        "filter" => format!("RUN {}", pick(&FILTERS)),
        "write" => format!("RUN {} {}", pick(&WRITERS), pick(&["", "", "2>&1", "2>>e", ">&2"])),
        "pipe" => format!("RUN cat a | RUN {}", pick(&FILTERS)),
        _ => "echo shell".into(),
    };
    let steps = [step(), step(), step()].join("; echo $? >&3; ");
    let group = format!("{{ {steps}; }} 3>&1 {} {}", pick(&INPUTS), pick(&OUTPUTS));
    let after =
        pick(&[&["RUN wc -c o", "read x <o; echo $x", ":", ":"][..], &WITH_SIGNALS].concat());
    format!("{group}; echo $?; {after}").replace("RUN", sudo)
}

/// Runs each line in a new directory, and returns what each has printed and left.
fn results(host: &Host, user: &str, lines: &[String]) -> Vec<String> {
    host.root(&format!(
        "set -e; umount -R /mnt 2>&- || :; mount -t tmpfs -o mode=755 tmpfs /mnt
        install -d -o {user} -m 777 /mnt/{{granted,work,work/small}}; mount -t tmpfs -o size=16k tmpfs /mnt/work/small"
    ))
    .ok();
    let in_a_new_directory = |line: &String| {
        format!(
            "rm -f a big o e small/* ../granted/*; seq 20 >a; seq 30000 >big; echo old >o
            {line}
            echo status $?; find . ../granted -type f -exec cksum {{}} + -printf '%p %m\\n' | grep . | LC_ALL=C /usr/bin/busybox sort; echo END-OF-LINE\n"
        )
    };
    host.write(
        "/tmp/lines",
        format!(
            "cd /mnt/work; exec 2>&1\n{}",
            String::from_iter(lines.iter().map(in_a_new_directory))
        ),
    );
    let ran = host.ssh(user, ". /tmp/lines");
    // These programs' failures are followed by a word about the confinement.
    let mut out = ran.out;
    for name in ["dd", "perl"] {
        while let Some(start) = out.find(&format!("session-wrapper: /usr/bin/{name}: exited")) {
            out.drain(start..=start + out[start..].find('\n').unwrap());
        }
    }
    out.split_terminator("END-OF-LINE\n").map(String::from).collect()
}

#[test]
fn generated_lines_give_the_same_output_status_and_files() {
    let host = host!();
    host.set_rules(RULES);
    let generated = (0..SEEDS).map(|seed| generate(&mut Rng::with_seed(seed)));
    let lines = Vec::from_iter(KNOWN.map(String::from).into_iter().chain(generated));
    let [plain, confined] = ["plain", "netop"].map(|user| results(&host, user, &lines));
    assert_eq!((plain.len(), confined.len()), (lines.len(), lines.len()));
    for ((line, plain), confined) in lines.iter().zip(&plain).zip(&confined) {
        let (mut ours, mut theirs) = (confined.lines(), plain.lines());
        let difference =
            std::iter::from_fn(|| Some((ours.next()?, theirs.next()?))).find(|(a, b)| a != b);
        assert!(confined == plain, "{line}\nconfined and plain: {difference:?}");
    }
    assert!(plain[0].contains("No space left") && plain[0].contains("./big"), "{}", plain[0]);
    let confined_commands = host.records(&serde_json::json!({"rule": "confined"})).len();
    assert!(confined_commands > 2 * lines.len(), "{confined_commands}");
}
