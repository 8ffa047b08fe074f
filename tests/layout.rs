//! The rooms of `src/`, and which may use which.

use std::{collections::BTreeSet, fs, path::Path, process::Command};

/// From the bottom up. A room may use only those of an earlier floor.
const FLOORS: [&[&str]; 9] = [
    &["sys"],
    &["base"],
    &["host"],
    &["rpc"],
    &["policy"],
    &["record"],
    &["config"],
    &["command"],
    &["kernel", "signing", "tacacs"],
];
const PROGRAMS: [&str; 3] = ["wrapper", "daemon", "ctl"];
/// What the setuid program must not reach, by any way.
const NOT_SETUID: [&str; 4] = ["daemon", "ctl", "kernel", "tacacs"];

fn floor(room: &str) -> usize {
    let shared = FLOORS.iter().position(|rooms| rooms.contains(&room));
    assert!(shared.is_some() || PROGRAMS.contains(&room), "src/{room} is on no floor");
    shared.unwrap_or(FLOORS.len())
}

/// The names that follow `root` in `source`, also where a `{` begins a list of them.
fn named_after(root: &str, source: &str) -> BTreeSet<String> {
    let name = |text: &str| -> String {
        text.trim_start().chars().take_while(|c| c.is_alphanumeric() || *c == '_').collect()
    };
    let mut names = BTreeSet::new();
    for rest in source.split(root).skip(1) {
        names.insert(name(rest));
        let mut depth = 0;
        for (at, c) in rest.char_indices() {
            depth += i32::from(c == '{') - i32::from(c == '}');
            match (depth, c) {
                (0, _) => break,
                (1, '{' | ',') => _ = names.insert(name(&rest[at + 1..])),
                _ => {}
            }
        }
    }
    names.remove("");
    names
}

/// The rooms that the files under `dir` use. `depth` is that of `dir` below `src/`.
fn used_in(dir: &Path, depth: usize) -> BTreeSet<String> {
    let mut used = BTreeSet::new();
    for path in fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path()) {
        if path.is_dir() {
            used.extend(used_in(&path, depth + 1));
        } else if path.extension().is_some_and(|kind| kind == "rs") {
            let source = fs::read_to_string(&path).unwrap();
            let to_the_top = "super::".repeat(depth + usize::from(!path.ends_with("mod.rs")));
            let outside_tests = source.split("#[cfg(test)]\nmod tests").next().unwrap();
            used.extend(named_after("crate::", &source));
            used.extend(named_after(&to_the_top, outside_tests));
        }
    }
    used
}

fn used_by(room: &str) -> BTreeSet<String> {
    let mut used = used_in(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src").join(room), 1);
    used.remove(room);
    used
}

#[test]
fn no_arrow_points_up_or_between_the_programs() {
    for entry in fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/src")).unwrap() {
        let room = entry.unwrap().file_name().into_string().unwrap();
        if !["bin", "lib.rs", "fuzz.rs"].contains(&room.as_str()) {
            for used in used_by(&room) {
                assert!(floor(&used) < floor(&room), "src/{room} uses src/{used}");
            }
        }
    }
}

#[test]
fn the_setuid_program_reaches_neither_the_daemon_nor_sessionctl_nor_tacacs() {
    let (mut reached, mut ahead) = (BTreeSet::new(), vec!["wrapper".to_owned()]);
    while let Some(room) = ahead.pop() {
        assert!(!NOT_SETUID.contains(&room.as_str()), "the wrapper reaches src/{room}");
        if reached.insert(room.clone()) {
            ahead.extend(used_by(&room));
        }
    }
    assert!(reached.contains("sys"), "{reached:?}");
}

#[test]
fn every_spelling_of_an_import_is_seen() {
    let source = "use crate::{a::{x, y}, b,\n c::z,\n}; let _ = crate::d::f({e, 1});";
    assert_eq!(Vec::from_iter(named_after("crate::", source)), ["a", "b", "c", "d"]);
}

#[test]
fn the_bpf_loader_is_linked_into_sessionctl_and_not_into_the_setuid_program() {
    let has_loader = |program: &str| {
        let found = Command::new("grep").arg("-qaF").arg("error relocating").arg(program).status();
        found.unwrap().success()
    };
    assert!(has_loader(env!("CARGO_BIN_EXE_sessionctl")));
    assert!(!has_loader(env!("CARGO_BIN_EXE_session-wrapper")));
}
