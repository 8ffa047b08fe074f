//! Parses the `struct event` records that the BPF program writes to the ring buffer.

use host::paths::naming::UNNAMED;
use rpc::{
    Source,
    proto::{Decision, Exec, Verdict},
};

/// The user and the login to which an event is attributed. `session` is empty outside a login.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct EventSubject {
    pub uid: u32,
    pub session: String,
}

#[derive(Debug)]
pub struct KernelEvent {
    pub boot_nanos: u64,
    pub subject: EventSubject,
    pub exec: Exec,
    pub verdict: Verdict,
}

fn take<const BYTES: usize>(bytes: &mut &[u8]) -> Option<[u8; BYTES]> {
    let (first, rest) = bytes.split_first_chunk()?;
    *bytes = rest;
    Some(*first)
}

fn number(bytes: &mut &[u8]) -> Option<u32> {
    take(bytes).map(u32::from_ne_bytes)
}

/// Splits NUL-terminated strings. The last one lacks its NUL if it was truncated.
fn strings(bytes: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    bytes.split_inclusive(|byte| *byte == 0).map(|one| one.strip_suffix(&[0]).unwrap_or(one))
}

/// Rebuilds a path from components in reverse order, where an empty one is the root. The root is
/// missing for a memfd and for a path that was too long, which become `unnamed:`.
fn path(bytes: &[u8]) -> Vec<u8> {
    let parts: Vec<&[u8]> = strings(bytes).rev().collect();
    match parts[..] {
        [[]] => b"/".to_vec(),
        [[], ..] => parts.join(&b'/'),
        _ => [UNNAMED.as_bytes(), &parts.join(&b'/')].concat(),
    }
}

pub fn parse(mut bytes: &[u8]) -> Option<KernelEvent> {
    let rest = &mut bytes;
    let boot_nanos = u64::from_ne_bytes(take(rest)?);
    let (uid, _flags, session) = (number(rest)?, number(rest)?, take::<32>(rest)?);
    let (mapped, verdict, euid) = (number(rest)? != 0, number(rest)?, number(rest)?);
    let (pid, ppid, args_are_cut) = (number(rest)?, number(rest)?, number(rest)? != 0);
    let (file_end, cwd_end) = (number(rest)? as usize, number(rest)? as usize);
    let (paths, argv) = rest.split_at_checked(cwd_end)?;
    let (file, cwd) = paths.split_at_checked(file_end)?;

    let verdict = match verdict {
        0 if args_are_cut => {
            Verdict::new(Decision::Allow, Source::Kernel, "the arguments are cut short")
        }
        0 => Verdict::allow(Source::Kernel),
        1 => Verdict::deny(Source::Kernel, "it is on the deny list"),
        2 => Verdict::deny(Source::Kernel, "it is outside the trusted directories"),
        _ => return None,
    };
    let mut argv = strings(argv);
    let exec = Exec {
        command: path(file),
        argv0: host::paths::naming::called(argv.next().unwrap_or_default()).into(),
        args: argv.map(Vec::from).collect(),
        cwd: path(cwd),
        pid,
        ppid,
        run_as: Some(euid),
        as_other: euid != uid,
        mapped,
        ..Exec::default()
    };
    let session = String::from_utf8_lossy(strings(&session).next()?).into();
    Some(KernelEvent { boot_nanos, subject: EventSubject { uid, session }, exec, verdict })
}

pub fn fuzz(bytes: &[u8]) {
    if let Some(seen) = parse(bytes) {
        assert!(
            seen.exec.command.starts_with(b"/")
                || seen.exec.command.starts_with(UNNAMED.as_bytes())
        );
    }
    super::mounts::Mounts::parse(bytes);
}

#[cfg(test)]
mod tests {
    use super::*;

    fn event(file: &[u8], cwd: &[u8], argv: &[u8]) -> Vec<u8> {
        let ends = [file.len() as u32, (file.len() + cwd.len()) as u32];
        let numbers =
            |numbers: &[u32]| Vec::from_iter(numbers.iter().flat_map(|n| n.to_ne_bytes()));
        let (head, tail) =
            (numbers(&[0, 0, 1000, 0]), numbers(&[0, 0, 0, 7, 6, 0, ends[0], ends[1]]));
        [&head[..], &[0; 32], &tail, file, cwd, argv].concat()
    }

    #[test]
    fn paths_are_turned_round_and_empty_arguments_are_kept() {
        let seen = parse(&event(b"ls\0bin\0usr\0\0", b"\0", b"-ls\0\0a b\0cu")).unwrap();
        assert_eq!(seen.subject, EventSubject { uid: 1000, session: String::new() });
        assert_eq!(
            [&seen.exec.command[..], &seen.exec.cwd, &seen.exec.argv0],
            [&b"/usr/bin/ls"[..], b"/", b"ls"]
        );
        assert_eq!(seen.exec.args, [&b""[..], b"a b", b"cu"]);
        assert_eq!(
            parse(&event(b"memfd:x\0", b"\0", b"")).unwrap().exec.command,
            b"unnamed:memfd:x"
        );
    }

    #[test]
    fn no_damage_to_an_event_causes_a_panic() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..5000 {
            let mut bytes = event(b"ls\0bin\0\0", b"tmp\0\0", b"ls\0-l\0");
            let at = random.usize(..bytes.len());
            bytes[at] = random.u8(..4);
            bytes.truncate(random.usize(60..130));
            fuzz(&bytes);
        }
    }
}
