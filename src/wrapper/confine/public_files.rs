//! Finds the system's files that every account may read.
//!
//! Root owns most secrets, and so can read them without any capability. A directory is therefore
//! granted whole only if nothing in it is private.

use crate::host::paths::PathWalk;
use std::{
    fs,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

/// Installed software. These directories are too large to examine for each command.
const SOFTWARE: &str = "/usr/bin /usr/sbin /usr/lib /usr/lib32 /usr/lib64 /usr/libexec /usr/share \
    /usr/include /usr/local/lib /usr/local/lib64 /bin /sbin /lib /lib64";

/// Configuration, the site's own software, and the files through which names are looked up.
const EXAMINED: &str = "/etc /usr/local/bin /usr/local/sbin /usr/local/etc /usr/local/libexec \
    /usr/local/share /usr/local/include /run/systemd/resolve /run/resolvconf /run/NetworkManager/resolv.conf \
    /var/lib/sss/mc /sys/devices/system/cpu/online /sys/devices/system/cpu/possible";

/// Whatever lies beyond these limits is not granted.
const MAX_ENTRIES: usize = 50_000;
const MAX_DEPTH: usize = 32;

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Public {
    /// A file, or a directory with all that is in it.
    Whole(PathBuf),
    /// A directory that has private files, but in which every name is public.
    Names(PathBuf),
}

/// How much of a file or a directory is public.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Extent {
    Part,
    AllNames,
    Everything,
}

pub fn find() -> Vec<Public> {
    let resolved = |paths: &'static str| paths.split(' ').map(|path| PathWalk::new(path.as_ref()));
    let mut found = Vec::from_iter(resolved(SOFTWARE).map(|walk| Public::Whole(walk.resolved)));
    let mut entries_left = MAX_ENTRIES;
    for walk in resolved(EXAMINED) {
        if let Some(metadata) = walk.metadata() {
            examine(&walk.resolved, metadata, MAX_DEPTH, &mut entries_left, &mut found);
        }
    }
    found
}

/// Adds what is public at and under `path` to `found`.
fn examine(
    path: &Path,
    metadata: &fs::Metadata,
    depth_left: usize,
    entries_left: &mut usize,
    found: &mut Vec<Public>,
) -> Extent {
    let others_may = |bits: u32| metadata.mode() & bits == bits;
    if !metadata.is_dir() {
        if !metadata.is_file() || !others_may(0o004) {
            return Extent::AllNames;
        }
        found.push(Public::Whole(path.into()));
        return Extent::Everything;
    }
    let entries = (others_may(0o005) && depth_left > 0).then(|| fs::read_dir(path));
    let Some(Ok(entries)) = entries else { return Extent::Part };
    let (first_inside, mut extent) = (found.len(), Extent::Everything);
    for entry in entries {
        let Some(left) = entries_left.checked_sub(1) else { return Extent::Part };
        *entries_left = left;
        let inner = match entry {
            // Landlock checks the file that a link leads to.
            Ok(entry) if entry.file_type().is_ok_and(|kind| kind.is_symlink()) => continue,
            Ok(entry) => entry.metadata().map_or(Extent::Part, |metadata| {
                examine(&entry.path(), &metadata, depth_left - 1, entries_left, found)
            }),
            Err(_) => Extent::Part,
        };
        if inner < extent {
            extent = inner;
        }
    }
    match extent {
        Extent::Everything => {
            found.truncate(first_inside);
            found.push(Public::Whole(path.into()));
        }
        Extent::AllNames => found.push(Public::Names(path.into())),
        Extent::Part => {}
    }
    extent
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::os::unix::fs::PermissionsExt;

    #[test]
    fn a_directory_is_granted_whole_only_if_nothing_in_it_is_private() {
        let top = tempfile::tempdir().unwrap();
        let at = |name: &str| top.path().join(name);
        for (name, mode) in [
            ("", 0o755),
            ("open/", 0o755),
            ("open/a", 0o644),
            ("mixed/", 0o755),
            ("mixed/a", 0o644),
            ("mixed/key", 0o640),
            ("closed/", 0o750),
            ("closed/a", 0o644),
        ] {
            match name.is_empty() || name.ends_with('/') {
                true => fs::create_dir_all(at(name)).unwrap(),
                false => fs::write(at(name), "").unwrap(),
            }
            fs::set_permissions(at(name), fs::Permissions::from_mode(mode)).unwrap();
        }
        let with_limit = |mut entries_left| {
            let mut found = Vec::new();
            examine(top.path(), &top.path().metadata().unwrap(), 9, &mut entries_left, &mut found);
            found.sort();
            found
        };
        let expected =
            [Public::Whole(at("mixed/a")), Public::Whole(at("open")), Public::Names(at("mixed"))];
        assert_eq!(with_limit(99), expected);
        assert_eq!(with_limit(1), []);
    }
}
