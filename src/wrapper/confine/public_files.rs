//! Finds the system's files that every account may read.
//!
//! Root owns most secrets, and so can read them without any capability. A directory is therefore
//! granted whole only if nothing in it is private.

use crate::{
    base::error::{Context, Result},
    host::paths::PathWalk,
};
use std::{
    fs, io,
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

/// A directory that lies deeper counts as private.
const MAX_DEPTH: usize = 32;

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Public {
    /// A file, or a directory with all that is in it.
    Whole(PathBuf),
    /// A directory that has private files, but in which every name is public.
    Names(PathBuf),
}

/// How much of a file or a directory is public.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Extent {
    Part,
    AllNames,
    Everything,
}

fn resolved(paths: &'static str) -> impl Iterator<Item = PathBuf> {
    let walks = paths.split(' ').map(|path| PathWalk::new(path.as_ref()));
    walks.filter(|walk| walk.stopped_by.is_none()).map(|walk| walk.resolved)
}

/// The places that have only public files.
pub fn software() -> impl Iterator<Item = PathBuf> {
    resolved(SOFTWARE)
}

/// The places that have private files too.
pub fn configuration() -> impl Iterator<Item = PathBuf> {
    resolved(EXAMINED)
}

pub fn find_in(place: &Path) -> Result<Vec<Public>> {
    let mut found = Vec::new();
    examine(place, place.symlink_metadata(), MAX_DEPTH, &mut found).map(|_| found)
}

/// Adds what is public at and under `path` to `found`.
fn examine(
    path: &Path,
    metadata: io::Result<fs::Metadata>,
    depth_left: usize,
    found: &mut Vec<Public>,
) -> Result<Extent> {
    let Some(metadata) = if_reachable(path, metadata)? else { return Ok(Extent::Part) };
    let others_may = |bits: u32| metadata.mode() & bits == bits;
    if !metadata.is_dir() {
        if !metadata.is_file() || !others_may(0o004) {
            return Ok(Extent::AllNames);
        }
        found.push(Public::Whole(path.into()));
        return Ok(Extent::Everything);
    }
    if !others_may(0o005) || depth_left == 0 {
        return Ok(Extent::Part);
    }
    let Some(entries) = if_reachable(path, fs::read_dir(path))? else { return Ok(Extent::Part) };
    let (first_inside, mut extent) = (found.len(), Extent::Everything);
    for entry in entries {
        let Some(entry) = if_reachable(path, entry)? else { return Ok(Extent::Part) };
        // Landlock checks the file that a link leads to.
        if !entry.file_type().is_ok_and(|kind| kind.is_symlink()) {
            extent = extent.min(examine(&entry.path(), entry.metadata(), depth_left - 1, found)?);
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
    Ok(extent)
}

/// Returns `None` for a file that has just been removed or replaced, or that nobody could open by this
/// path. Any other failure must not leave a command without its files.
pub fn if_reachable<T>(path: &Path, result: io::Result<T>) -> Result<Option<T>> {
    use libc::{EACCES, ELOOP, ENAMETOOLONG, ENOENT, ENOTDIR};
    match result.as_ref().map_err(io::Error::raw_os_error) {
        Err(Some(ENOENT | ENOTDIR | ELOOP | ENAMETOOLONG | EACCES)) => Ok(None),
        _ => result.map(Some).context(format_args!("cannot examine {}", path.display())),
    }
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
        let mut found = find_in(top.path()).unwrap();
        found.sort();
        let expected =
            [Public::Whole(at("mixed/a")), Public::Whole(at("open")), Public::Names(at("mixed"))];
        assert_eq!(found, expected);
    }
}
