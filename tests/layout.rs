//! The directories of `src/`, which may use which, and which may open files as root.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::{Path, PathBuf},
    process::Command,
};

/// From the bottom up. A module may use only those of an earlier layer.
const LAYERS: [&[&str]; 10] = [
    &["sys"],
    &["base"],
    &["programs"],
    &["host"],
    &["rpc"],
    &["policy"],
    &["record"],
    &["config"],
    &["command"],
    &["evidence", "kernel", "signing", "tacacs"],
];
const PROGRAMS: [&str; 3] = ["wrapper", "daemon", "ctl"];
/// What the setuid program must not reach, by any way.
const NOT_SETUID: [&str; 5] = ["daemon", "ctl", "evidence", "kernel", "tacacs"];

fn layer(module: &str) -> usize {
    let shared = LAYERS.iter().position(|modules| modules.contains(&module));
    assert!(shared.is_some() || PROGRAMS.contains(&module), "src/{module} is in no layer");
    shared.unwrap_or(LAYERS.len())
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

/// The modules that the files under `dir` use. `depth` is that of `dir` below `src/`.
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

fn used_by(module: &str) -> BTreeSet<String> {
    let mut used = used_in(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src").join(module), 1);
    used.remove(module);
    used
}

#[test]
fn a_module_uses_only_lower_layers_and_no_other_program() {
    for entry in fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/src")).unwrap() {
        let module = entry.unwrap().file_name().into_string().unwrap();
        if !["bin", "lib.rs", "fuzz.rs"].contains(&module.as_str()) {
            for used in used_by(&module) {
                assert!(layer(&used) < layer(&module), "src/{module} uses src/{used}");
            }
        }
    }
}

#[test]
fn the_setuid_program_reaches_neither_the_daemon_nor_sessionctl_nor_tacacs() {
    let (mut reached, mut ahead) = (BTreeSet::new(), vec!["wrapper".to_owned()]);
    while let Some(module) = ahead.pop() {
        assert!(!NOT_SETUID.contains(&module.as_str()), "the wrapper reaches src/{module}");
        if reached.insert(module.clone()) {
            ahead.extend(used_by(&module));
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

#[test]
fn time_zones_are_linked_into_the_daemon_and_not_into_the_setuid_program() {
    let has_zones = |program: &str| {
        let text = "is not a time zone of this host";
        Command::new("grep").args(["-qaF", text, program]).status().unwrap().success()
    };
    assert!(has_zones(env!("CARGO_BIN_EXE_session-authd")));
    assert!(!has_zones(env!("CARGO_BIN_EXE_session-wrapper")));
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
const MAY_OPEN_FILES: [(&str, &str); 12] = [
    ("host/root_files.rs", "it is the module for that"),
    ("host/procfs/mod.rs", "it opens fixed entries of /proc, by a process's number"),
    ("host/filter_source.rs", "it runs in the build"),
    ("programs/table.rs", "it only has the names of the programs chown and chmod"),
    ("base/file.rs", "the wrapper gives it only a checked path: see session/trusted_files.rs"),
    ("command/lookup.rs", "it follows an exec's path with the caller's rights"),
    ("command/lookup_as_caller.rs", "it does the same in a process that has become the caller"),
    ("command/reexec.rs", "it reopens a program that the caller may execute"),
    ("wrapper/exec/confined_calls.rs", "it only has the names of system calls"),
    ("wrapper/exec/confined_open.rs", "it makes a confined process open a file by itself"),
    ("wrapper/confine/calls.rs", "it only has the names of system calls"),
    ("wrapper/confine/mounts.rs", "it makes a confined process reopen a file that it already has"),
];

fn files_under(dir: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { files_under(&path) } else { vec![path] }).collect()
}

/// Each Rust file of `src/`, by its path from there, with its code but without its tests and comments.
fn sources() -> BTreeMap<String, String> {
    let src = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let is_code = |path: &PathBuf| path.extension().unwrap() == "rs" && !path.ends_with("tests.rs");
    let read = |path: PathBuf| {
        let source = fs::read_to_string(&path).unwrap();
        let lines = source.split("#[cfg(test)]\nmod tests {").next().unwrap().lines();
        let code = Vec::from_iter(lines.filter(|line| !line.trim_start().starts_with("//")));
        (path.strip_prefix(&src).unwrap().to_str().unwrap().to_owned(), code.join("\n"))
    };
    files_under(&src).into_iter().filter(is_code).map(read).collect()
}

fn files_that_contain(texts: &[&str]) -> Vec<String> {
    let found =
        sources().into_iter().filter(|(_, code)| texts.iter().any(|text| code.contains(text)));
    found.map(|(path, _)| path).collect()
}

#[test]
fn the_setuid_program_opens_and_changes_files_only_through_one_module() {
    let is_setuid = |path: &String| !NOT_SETUID.contains(&path.split('/').next().unwrap());
    let with_calls =
        BTreeSet::from_iter(files_that_contain(&FILE_CALLS).into_iter().filter(is_setuid));
    assert_eq!(with_calls, BTreeSet::from(MAY_OPEN_FILES.map(|(file, _)| file.to_owned())));
}

#[test]
fn the_files_of_a_directory_do_not_use_each_other_in_a_circle() {
    let mut uses: BTreeMap<String, BTreeSet<String>> = BTreeMap::new();
    for (path, code) in sources().into_iter().filter(|(path, _)| !path.ends_with("mod.rs")) {
        let Some((dir, _)) = path.rsplit_once('/') else { continue };
        let mut names = named_after("super::", &code);
        names.extend(named_after(&format!("{}::", dir.rsplit('/').next().unwrap()), &code));
        let siblings = names.iter().map(|name| format!("{dir}/{name}.rs"));
        uses.insert(path.clone(), siblings.filter(|sibling| *sibling != path).collect());
    }
    // Only a file in a circle, or above one, is left when those that use no other are taken away.
    while let Some((path, _)) =
        uses.iter().find(|(_, used)| !used.iter().any(|one| uses.contains_key(one)))
    {
        uses.remove(&path.clone());
    }
    assert!(uses.is_empty(), "{uses:#?}");
}

#[test]
fn one_file_tells_the_profiles_apart() {
    let profiles =
        ["Audit", "Prompt", "Session", "Lockdown", "Smart"].map(|name| format!("Profile::{name}"));
    assert_eq!(files_that_contain(&profiles.each_ref().map(String::as_str)), [""; 0]);
}

#[test]
fn only_loading_and_sessionctl_know_the_version_of_a_rule_file() {
    let mut files = files_that_contain(&["Version::One", "Version::Two"]);
    files.retain(|path| !path.starts_with("ctl/rules/"));
    assert_eq!(files, ["fuzz.rs", "policy/rules.rs"]);
}
