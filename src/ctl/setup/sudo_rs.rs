//! Checks for the `noexec` of sudo-rs. It needs a seccomp listener, and a process can have only
//! one, which in a supervised login is the supervisor's.

use crate::findings::Findings;
use host::paths::naming;
use std::{
    collections::BTreeSet,
    fs,
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

pub fn inspect(findings: &mut Findings) {
    // sudo-rs prefers its own file. Its `sudo -l` does not list the defaults.
    let main =
        ["/etc/sudoers-rs", "/etc/sudoers"].map(Path::new).into_iter().find(|file| file.exists());
    let Some((file, line)) = main.and_then(|main| find_noexec(main, &mut BTreeSet::new())) else {
        return;
    };
    if ["sudo", "sudo-rs"]
        .iter()
        .flat_map(|name| naming::system_paths(name.as_bytes()))
        .any(is_sudo_rs)
    {
        findings.warn(
            format_args!(
                "{}:{line}: sudo-rs cannot apply `noexec` in a supervised login, and crashes instead of running the command",
                file.display()
            ),
            "remove it from sudoers, and give the rules for those commands `starts: nothing`",
        );
    }
}

fn is_sudo_rs(program: PathBuf) -> bool {
    let output = Command::new(program).arg("--version").env_clear().stdin(Stdio::null()).output();
    output.is_ok_and(|output| [output.stdout, output.stderr].concat().starts_with(b"sudo-rs"))
}

/// The first file and line that turn `noexec` on, in `file` or in what it includes.
fn find_noexec(file: &Path, seen: &mut BTreeSet<PathBuf>) -> Option<(PathBuf, usize)> {
    if !seen.insert(file.canonicalize().ok()?) {
        return None;
    }
    let text = String::from_utf8_lossy(&fs::read(file).ok()?).into_owned();
    text.lines().zip(1..).find_map(|(line, number)| {
        let here = turns_noexec_on(line).then(|| (file.into(), number));
        here.or_else(|| included_by(line, file).iter().find_map(|next| find_noexec(next, seen)))
    })
}

fn turns_noexec_on(line: &str) -> bool {
    let is_comment = |word: &str| word.starts_with('#') && !word[1..].starts_with(char::is_numeric);
    let words = line.split([' ', '\t', ',', ':', ')']).take_while(|word| !is_comment(word));
    words.into_iter().any(|word| word == "noexec" || word == "NOEXEC")
}

fn included_by(line: &str, file: &Path) -> Vec<PathBuf> {
    let Some((keyword, name)) = line.trim().split_once([' ', '\t']) else { return Vec::new() };
    let path = file.with_file_name(name.trim().trim_matches('"'));
    match keyword {
        "@include" | "#include" => vec![path],
        "@includedir" | "#includedir" => {
            let is_read = |name: &str| !name.contains('.') && !name.ends_with('~');
            let entries = fs::read_dir(path).into_iter().flatten().flatten();
            let entries = entries.filter(|entry| is_read(&entry.file_name().to_string_lossy()));
            BTreeSet::from_iter(entries.map(|entry| entry.path())).into_iter().collect()
        }
        _ => Vec::new(),
    }
}
