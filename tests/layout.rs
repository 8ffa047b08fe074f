//! The directories of `src/`, which may use which, and which may open files as root.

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

/// The calls that open, create or change a file by its name, or that change an owner or a mode.
const FILE_CALLS: [&str; 16] = [
    "File::open",
    "File::create",
    "OpenOptions",
    "DirBuilder",
    "PathFd",
    "fs::read(",
    "fs::read_to_string",
    "fs::write",
    "fs::rename",
    "fs::remove_",
    "fcntl::open",
    "openat",
    "chown",
    "chmod",
    "set_permissions",
    "from_operator",
];

/// The files of the setuid program that make such calls themselves, and why they may.
const MAY_OPEN_FILES: [(&str, &str); 7] = [
    ("host/root_files.rs", "it is the module for that"),
    ("host/procfs/mod.rs", "it opens fixed entries of /proc, by a process's number"),
    ("host/filter_source.rs", "it runs in the build"),
    ("base/file.rs", "the wrapper gives it only a checked path: see session/trusted_files.rs"),
    ("command/lookup.rs", "it follows an exec's path with the caller's rights"),
    ("command/lookup_as_caller.rs", "it does the same in a process that has become the caller"),
    ("command/reexec.rs", "it reopens a program that the caller may execute"),
];

fn files_under(dir: &Path) -> Vec<std::path::PathBuf> {
    let paths = fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { files_under(&path) } else { vec![path] }).collect()
}

#[test]
fn the_setuid_program_opens_and_changes_files_only_through_one_module() {
    let src = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let setuid = FLOORS.iter().copied().flatten().chain(&["wrapper"]);
    let setuid = setuid.filter(|dir| !NOT_SETUID.contains(dir));
    let mut with_calls = Vec::new();
    for path in setuid.flat_map(|dir| files_under(&src.join(dir))) {
        let source = fs::read_to_string(&path).unwrap();
        let outside_tests = source.split("#[cfg(test)]\nmod tests").next().unwrap();
        let mut code = outside_tests.lines().filter(|line| !line.trim_start().starts_with("//"));
        if code.any(|line| FILE_CALLS.iter().any(|call| line.contains(call))) {
            with_calls.push(path.strip_prefix(&src).unwrap().to_str().unwrap().to_owned());
        }
    }
    let listed = BTreeSet::from(MAY_OPEN_FILES.map(|(file, _)| file.to_owned()));
    assert_eq!(BTreeSet::from_iter(with_calls), listed);
}
