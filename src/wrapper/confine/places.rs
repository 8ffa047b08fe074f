//! The directories and files of a rule's `read` or `write`, as they are on the host now.

use command::caller::RunAs;
use host::{
    confined_paths,
    paths::{FileId, PathWalk},
    procfs::{Status, proc_fd_path},
    root_files::handle_without_links,
};
use rpc::{confinement::HOME, proto::Confinement};
use std::{
    fs::{self, File},
    path::{Path, PathBuf},
};
use sys::credentials::Credentials;

/// The login user, on whom the meaning of a rule's paths depends.
pub struct LoginUser {
    pub credentials: Credentials,
    pub home: Option<PathBuf>,
}

impl LoginUser {
    /// Whether a thread has an id or a capability that the login lacks.
    pub fn is_exceeded_by(&self, thread: &Status) -> bool {
        RunAs::of(thread, &self.credentials) != RunAs::LoginUser
            || thread.access.uid != self.credentials.uid
            || thread.capabilities != 0
    }
}

/// Its path has no symbolic link in it.
pub struct Place {
    pub path: PathBuf,
    pub handle: File,
}

/// None of these is inside another.
pub struct Places(Vec<Place>);

impl Places {
    /// `paths` is one of the lists of `confinement`.
    pub fn resolve(paths: &[String], confinement: &Confinement, user: &LoginUser) -> Self {
        let expand = |paths: &[String]| -> Vec<PathBuf> {
            // An account without a home of its own often has `/` in that field.
            let home =
                || user.home.clone().filter(|home| PathWalk::new(home).resolved.parent().is_some());
            paths
                .iter()
                .flat_map(|path| if path == HOME { home() } else { Some(path.into()) })
                .collect()
        };
        let writable_by_rules = expand(&confinement.writable_by_rules);
        let open = |path: PathBuf| {
            let path =
                confined_paths::resolve(&path, Some(&user.credentials), &writable_by_rules).ok()?;
            handle_without_links(&path).ok().map(|handle| Place { path, handle })
        };
        let mut places = Vec::from_iter(expand(paths).into_iter().filter_map(open));
        places.sort_by(|one, other| one.path.cmp(&other.path));
        places.dedup_by(|inner, outer| inner.path.starts_with(&outer.path));
        Self(places)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Place> {
        self.0.iter()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn contain(&self, path: impl AsRef<Path>) -> bool {
        self.iter().any(|place| path.as_ref().starts_with(&place.path))
    }

    /// Whether one of them is `dir` or is inside it.
    pub fn reach_into(&self, dir: &str) -> bool {
        self.iter().any(|place| place.path.starts_with(dir))
    }

    /// If an open file is in one of the places, returns a handle of it on the supervisor's mounts.
    pub fn find(&self, file: &File) -> Option<File> {
        let path = fs::read_link(proc_fd_path(file)).ok().filter(|path| self.contain(path))?;
        let id = |file: &File| file.metadata().ok().map(|found| FileId::from(&found));
        let found = handle_without_links(&path).ok()?;
        (id(&found)? == id(file)?).then_some(found)
    }
}
