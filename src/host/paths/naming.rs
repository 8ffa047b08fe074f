//! The name under which a program is judged. Execs, rules and lists all get theirs here, which is
//! what makes `/bin/ls` and `/usr/bin/ls` one command.

use super::{FileId, Walk, basename, from_bytes, to_bytes};
use std::{
    fs::{self, Metadata},
    os::unix::fs::MetadataExt,
    path::Path,
};

/// Goes before the apparent path of a file that the host does not have under that path.
pub const UNNAMED: &str = "unnamed:";

pub const SYSTEM_DIRS: [&str; 6] =
    ["/usr/sbin", "/usr/bin", "/sbin", "/bin", "/usr/local/sbin", "/usr/local/bin"];

/// Programs that become the tool which their first argument names.
const TOOLBOXES: [&str; 3] = ["busybox", "toybox", "coreutils"];

/// Further programs that `argv[0]` turns into a different tool.
const MULTI_CALL: [&str; 9] = [
    "systemctl",
    "udevadm",
    "kmod",
    "lvm",
    "git",
    "xtables-legacy-multi",
    "xtables-nft-multi",
    "dropbearmulti",
    "rustup",
];

/// Alpine has `busybox.static` and Yocto `busybox.nosuid`; busybox takes any such name for its own.
pub fn is_toolbox(path: &Path) -> bool {
    TOOLBOXES.iter().any(|name| basename(to_bytes(path)).starts_with(name.as_bytes()))
}

#[derive(Debug, PartialEq, Eq)]
pub enum Name {
    /// The resolved path says it all.
    Own,
    /// A tool of a multi-call program, by the path of the host's link to it.
    Linked(Vec<u8>),
    /// A tool to which the host has no link: `PROGRAM:NAME`.
    Unlinked(Vec<u8>),
}

/// What the file at `resolved` is when it is called as `argv0`.
pub fn name(resolved: &Path, file: &Metadata, argv0: &[u8]) -> Name {
    let called = basename(argv0);
    // A login shell's name has a dash before it.
    let called = called.strip_prefix(b"-").unwrap_or(called);
    let multi_call = file.nlink() > 1
        || is_toolbox(resolved)
        || MULTI_CALL.iter().any(|name| resolved.ends_with(name));
    if !multi_call || called == basename(to_bytes(resolved)) {
        return Name::Own;
    }
    let dirs = resolved.parent().into_iter().chain(SYSTEM_DIRS.iter().map(Path::new));
    let link = dirs
        .filter(|dir| FileId::from(file).is_at(dir.join(from_bytes(called))))
        .find_map(|dir| Some(fs::canonicalize(dir).ok()?.join(from_bytes(called))));
    match link {
        Some(link) => Name::Linked(to_bytes(&link).to_vec()),
        None => Name::Unlinked([to_bytes(resolved), b":", called].concat()),
    }
}

/// The command that a path in a rule or a list stands for.
pub fn command_at(path: &Path, walk: &Walk) -> Vec<u8> {
    let file = walk.found().filter(|file| file.is_file());
    match file.map(|file| name(&walk.resolved, file, to_bytes(path))) {
        Some(Name::Linked(command) | Name::Unlinked(command)) => command,
        Some(Name::Own) | None => to_bytes(&walk.resolved).to_vec(),
    }
}

/// The last part of a command, to compare with lists of program names.
pub fn tool(command: &[u8]) -> &[u8] {
    basename(command).rsplit(|byte| *byte == b':').next().unwrap_or(command)
}
