//! Determines the name under which a program is judged. Execs, rules and lists all use this module,
//! so that `/bin/ls` and `/usr/bin/ls` are one command.

use super::{FileId, MAX_LINKS, PathWalk, basename, from_bytes, is_root, to_bytes};
use crate::programs::{self, Fact, without_version};
use std::{
    collections::BTreeSet,
    fs,
    os::unix::fs::{DirEntryExt, MetadataExt},
    path::{Path, PathBuf},
    sync::LazyLock,
};

/// The prefix for the apparent path of a file that is not at that path on the host.
pub const UNNAMED: &str = "unnamed:";

pub const SYSTEM_DIRS: [&str; 6] =
    ["/usr/sbin", "/usr/bin", "/sbin", "/bin", "/usr/local/sbin", "/usr/local/bin"];

/// Where a program of this name would be, in each of the system's directories.
pub fn system_paths(name: &[u8]) -> [PathBuf; SYSTEM_DIRS.len()] {
    SYSTEM_DIRS.map(|dir| Path::new(dir).join(from_bytes(name)))
}

pub fn is_in_a_system_dir(path: &Path) -> bool {
    path.parent().is_some_and(|dir| SYSTEM_DIRS.iter().any(|known| dir == *known))
}

pub const ALTERNATIVES: &str = "/etc/alternatives";

fn file_has(path: &Path, fact: Fact) -> bool {
    programs::facts_of_name(basename(to_bytes(path))).contains(&fact)
}

pub fn is_restricted_variant(path: &[u8]) -> bool {
    file_has(from_bytes(path), Fact::RestrictedVariant)
}

/// Whether the program is busybox or the like. A prefix is enough: busybox accepts names such as
/// Alpine's `busybox.static` and Yocto's `busybox.nosuid` as its own.
pub fn is_toolbox(path: &Path) -> bool {
    static TOOLBOXES: LazyLock<Vec<&str>> =
        LazyLock::new(|| programs::names_with(Fact::Toolbox).collect());
    TOOLBOXES.iter().any(|name| basename(to_bytes(path)).starts_with(name.as_bytes()))
}

#[derive(Debug, PartialEq, Eq)]
pub enum CommandName {
    /// The resolved path is the command.
    Own,
    /// A tool of a multi-call program, by the path of the host's link to it.
    Linked(Vec<u8>),
    /// A tool to which the host has no link: `PROGRAM:NAME`.
    Unlinked(Vec<u8>),
}

/// The name by which a program was called, without the leading dash of a login shell.
pub fn called(argv0: &[u8]) -> &[u8] {
    let name = basename(argv0);
    name.strip_prefix(b"-").unwrap_or(name)
}

/// The directories that are searched for links to a program.
fn link_dirs(resolved: &Path) -> impl Iterator<Item = &Path> {
    resolved.parent().into_iter().chain(SYSTEM_DIRS.iter().map(Path::new))
}

fn find_link<'a>(
    dirs: impl Iterator<Item = &'a Path>,
    file: FileId,
    name: &[u8],
) -> Option<PathBuf> {
    dirs.filter(|dir| file.is_at(dir.join(from_bytes(name))))
        .find_map(|dir| Some(fs::canonicalize(dir).ok()?.join(from_bytes(name))))
}

/// The entries of `link_dirs`. Each directory is read once, though several paths may lead to it.
fn link_dir_entries(resolved: &Path) -> impl Iterator<Item = fs::DirEntry> {
    let dirs: BTreeSet<PathBuf> = link_dirs(resolved).flat_map(fs::canonicalize).collect();
    dirs.into_iter().flat_map(fs::read_dir).flatten().flatten()
}

/// Every other name that the host has for a file, by a link of either kind.
pub fn other_names(resolved: &Path, file: FileId) -> BTreeSet<PathBuf> {
    let may_lead_there = |entry: &fs::DirEntry| {
        entry.ino() == file.inode || entry.file_type().is_ok_and(|kind| kind.is_symlink())
    };
    let paths = link_dir_entries(resolved).filter(may_lead_there).map(|entry| entry.path());
    paths.filter(|path| path != resolved && file.is_at(path)).collect()
}

/// Whether the file has a hard link of another name in `link_dirs`. A link in a backup or a home
/// directory does not make it a multi-call program.
fn is_hard_linked_as_another_tool(resolved: &Path, file: FileId) -> bool {
    link_dir_entries(resolved)
        .filter(|entry| {
            entry.ino() == file.inode && Some(&*entry.file_name()) != resolved.file_name()
        })
        .any(|entry| file.is_at(entry.path()))
}

/// Whether the program is known to act differently depending on `argv[0]`.
pub fn is_multi_call(resolved: &Path) -> bool {
    is_toolbox(resolved) || file_has(resolved, Fact::MultiCall)
}

/// Names the file at `resolved`, which has `links` hard links, when it is called as `argv0`.
pub fn name(resolved: &Path, file: FileId, links: u64, argv0: &[u8]) -> CommandName {
    let called = called(argv0);
    if called == basename(to_bytes(resolved)) {
        return CommandName::Own;
    }
    let multi_call =
        is_multi_call(resolved) || (links > 1 && is_hard_linked_as_another_tool(resolved, file));
    if !multi_call && !is_restricted_variant(called) {
        return CommandName::Own;
    }
    match find_link(link_dirs(resolved), file, called) {
        Some(link) => CommandName::Linked(to_bytes(&link).to_vec()),
        None if multi_call => CommandName::Unlinked([to_bytes(resolved), b":", called].concat()),
        None => CommandName::Own,
    }
}

fn is_same_name(one: &[u8], other: &[u8]) -> bool {
    without_version(basename(one)) == without_version(basename(other))
}

/// The name under which version 2 rules permit a program. This is `command`, unless `argv0` is more
/// than another path, an alternative or a version of it. `given_path` is the exec's path.
pub fn identity(
    resolved: &Path,
    file: FileId,
    command: &[u8],
    argv0: &[u8],
    given_path: &Path,
) -> Vec<u8> {
    let (called, own) = (called(argv0), to_bytes(resolved));
    if command == own && is_same_name(called, own) {
        // Debian's `perl5.36.0` is a hard link of `perl`, and the two need one identity.
        let plain = without_version(own);
        let is_linked = || {
            fs::symlink_metadata(from_bytes(plain)).is_ok_and(|found| FileId::from(&found) == file)
        };
        return if plain != own && is_linked() { plain } else { own }.into();
    }
    let only_root_can_change =
        |dir: &&Path| PathWalk::new(dir).check_only_changeable_by(is_root).is_ok();
    let own_dir =
        std::iter::once_with(|| given_path.parent().filter(only_root_can_change)).flatten();
    let Some(mut link) = find_link(link_dirs(resolved).chain(own_dir), file, called) else {
        return [own, b":", called].concat();
    };
    let first = link.clone();
    for _ in 0..MAX_LINKS {
        let Ok(target) = fs::read_link(&link) else { break };
        let target = link.with_file_name(".").join(target);
        let is_alternative =
            [&link, &target].iter().any(|path| path.parent() == Some(Path::new(ALTERNATIVES)));
        if !is_alternative && !is_same_name(to_bytes(&link), to_bytes(&target)) {
            break;
        }
        let (Some(Ok(dir)), Some(name)) =
            (target.parent().map(fs::canonicalize), target.file_name())
        else {
            break;
        };
        link = dir.join(name);
    }
    // An alternative can lead straight to a program that tells its tools apart by their names.
    if link == resolved && command != own && !is_same_name(called, own) {
        return to_bytes(&first).into();
    }
    if link == resolved || (!link.is_symlink() && is_same_name(to_bytes(&link), own)) {
        return identity(resolved, file, own, own, given_path);
    }
    to_bytes(&link).into()
}

/// The command that a path in a rule or a list stands for.
pub fn command_at(path: &Path, walk: &PathWalk) -> Vec<u8> {
    let file = walk.metadata().filter(|file| file.is_file());
    match file.map(|file| name(&walk.resolved, file.into(), file.nlink(), to_bytes(path))) {
        Some(CommandName::Linked(command) | CommandName::Unlinked(command)) => command,
        Some(CommandName::Own) | None => to_bytes(&walk.resolved).to_vec(),
    }
}

/// The identity that a path in a version 2 rule stands for.
pub fn identity_at(path: &Path, walk: &PathWalk) -> Vec<u8> {
    let command = command_at(path, walk);
    match walk.metadata().filter(|file| file.is_file()) {
        Some(file) => identity(&walk.resolved, file.into(), &command, to_bytes(path), path),
        None => command,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::os::unix::fs::symlink;

    #[test]
    fn a_link_is_another_command_unless_only_its_version_differs() {
        let dir = tempfile::tempdir().unwrap();
        let dir = dir.path().canonicalize().unwrap();
        for file in ["pack", "tool3.11", "camel", "pgrep"] {
            fs::write(dir.join(file), "").unwrap();
        }
        fs::hard_link(dir.join("camel"), dir.join("camel5.36")).unwrap();
        for (link, target) in [
            ("unpack", "pack"),
            ("unpack2", "unpack"),
            ("tool", "tool3"),
            ("tool3", "tool3.11"),
            ("pkill", "pgrep"),
        ] {
            symlink(target, dir.join(link)).unwrap();
        }
        for (path, command, identity) in [
            ("pack", "pack", "pack"),
            ("unpack", "pack", "unpack"),
            ("unpack2", "pack", "unpack"),
            ("tool", "tool3.11", "tool3.11"),
            ("camel", "camel", "camel"),
            ("camel5.36", "camel5.36", "camel"),
            ("pkill", "pkill", "pkill"),
        ] {
            let (path, walk) = (dir.join(path), PathWalk::new(&dir.join(path)));
            assert_eq!(from_bytes(&command_at(&path, &walk)), dir.join(command));
            assert_eq!(from_bytes(&identity_at(&path, &walk)), dir.join(identity));
        }
        let pack = dir.join("pack");
        let forged = identity(&pack, FileId::at(&pack).unwrap(), to_bytes(&pack), b"-x", &pack);
        assert_eq!(from_bytes(&forged), dir.join("pack:x"));
    }
}
