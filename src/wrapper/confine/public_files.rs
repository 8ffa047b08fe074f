//! Finds the system's files that every account may read.
//!
//! Root owns most secrets, and so can read them without any capability. A directory is therefore
//! allowed whole only if nothing in it is private.

use base::{
    error::{Context, Result},
    sync::lock,
};
use host::paths::{FileId, PathWalk};
use std::{
    collections::HashMap,
    ffi::OsString,
    fs, io,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    sync::{Arc, LazyLock, Mutex},
    time::SystemTime,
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
    File(PathBuf),
    /// A directory with all that is in it.
    Directory(PathBuf),
    /// A directory that has private files, but in which every name is public.
    Names(PathBuf),
}

impl Public {
    pub fn path(&self) -> &Path {
        let (Self::File(path) | Self::Directory(path) | Self::Names(path)) = self;
        path
    }
}

/// How much of a file or a directory is public.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Extent {
    Part,
    AllNames,
    Everything,
}

/// Those of `paths` that exist, without links.
fn resolved(paths: &'static str) -> impl Iterator<Item = Public> {
    paths.split(' ').filter_map(|path| {
        let walk = PathWalk::new(path.as_ref());
        let is_dir = walk.metadata()?.is_dir();
        Some(if is_dir { Public::Directory(walk.resolved) } else { Public::File(walk.resolved) })
    })
}

/// What a command may read besides the places that are `allowed` to it. The login user has no more
/// rights in a confinement than outside it, so their files need no examining.
pub fn find(as_other: bool, allowed: &[PathBuf]) -> Result<Vec<Public>> {
    let is_needed = |place: &Public| !allowed.iter().any(|dir| place.path().starts_with(dir));
    let mut configuration = Vec::from_iter(resolved(EXAMINED).filter(is_needed));
    if as_other {
        configuration = find_in(configuration.iter().map(Public::path))?;
    }
    Ok(resolved(SOFTWARE).chain(configuration).collect())
}

/// The entries of a directory, without links: Landlock checks the file that a link leads to.
struct Listing {
    /// The directory and its time of change.
    version: (FileId, i64, i64),
    entries: Arc<[PathBuf]>,
}

type Listings = HashMap<OsString, Listing>;

/// Listing takes longer than all else, so a search takes over the listings of the last one whose
/// directories have not changed. The modes of files are always read anew.
struct Search {
    /// In seconds since the Unix epoch.
    began: i64,
    earlier: Arc<Listings>,
    listings: Listings,
    found: Vec<Public>,
}

fn find_in<'a>(places: impl Iterator<Item = &'a Path>) -> Result<Vec<Public>> {
    static LAST: LazyLock<Mutex<Arc<Listings>>> = LazyLock::new(Mutex::default);
    let earlier = lock(&LAST).clone();
    let began = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |now| now.as_secs() as i64);
    let mut search = Search { began, earlier, listings: HashMap::new(), found: Vec::new() };
    for place in places {
        search.examine(place, MAX_DEPTH)?;
    }
    *lock(&LAST) = search.listings.into();
    Ok(search.found)
}

impl Search {
    /// Adds what is public at and under `path`.
    fn examine(&mut self, path: &Path, depth_left: usize) -> Result<Extent> {
        let Some(metadata) = if_reachable(path, path.symlink_metadata())? else {
            return Ok(Extent::Part);
        };
        let others_may = |bits: u32| metadata.mode() & bits == bits;
        if !metadata.is_dir() {
            if !metadata.is_file() || !others_may(0o004) {
                return Ok(Extent::AllNames);
            }
            self.found.push(Public::File(path.into()));
            return Ok(Extent::Everything);
        }
        if !others_may(0o005) || depth_left == 0 {
            return Ok(Extent::Part);
        }
        let Some(entries) = if_reachable(path, self.list(path, &metadata))? else {
            return Ok(Extent::Part);
        };
        let (first_inside, mut extent) = (self.found.len(), Extent::Everything);
        for entry in entries.iter() {
            extent = extent.min(self.examine(entry, depth_left - 1)?);
        }
        match extent {
            Extent::Everything => {
                self.found.truncate(first_inside);
                self.found.push(Public::Directory(path.into()));
            }
            Extent::AllNames => self.found.push(Public::Names(path.into())),
            Extent::Part => {}
        }
        Ok(extent)
    }

    fn list(&mut self, path: &Path, directory: &fs::Metadata) -> io::Result<Arc<[PathBuf]>> {
        let version = (FileId::from(directory), directory.ctime(), directory.ctime_nsec());
        // Some file systems count whole seconds, and another change in the same one would not show.
        let is_settled = directory.ctime() < self.began - 1;
        let entries = match self.earlier.get(path.as_os_str()) {
            Some(earlier) if earlier.version == version => earlier.entries.clone(),
            _ => {
                let is_link =
                    |entry: &fs::DirEntry| entry.file_type().is_ok_and(|kind| kind.is_symlink());
                let all = fs::read_dir(path)?.filter(|entry| !entry.as_ref().is_ok_and(is_link));
                all.map(|entry| Ok(entry?.path())).collect::<io::Result<_>>()?
            }
        };
        if is_settled {
            self.listings.insert(path.into(), Listing { version, entries: entries.clone() });
        }
        Ok(entries)
    }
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
    fn a_directory_is_allowed_whole_only_if_nothing_in_it_is_private() {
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
        let mut found = find_in([top.path()].into_iter()).unwrap();
        found.sort();
        let expected = [
            Public::File(at("mixed/a")),
            Public::Directory(at("open")),
            Public::Names(at("mixed")),
        ];
        assert_eq!(found, expected);
    }
}
