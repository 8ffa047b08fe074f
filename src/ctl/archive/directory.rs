//! An archive in a directory, for `file://` URLs. Other hosts may write to it, so it follows no
//! link below its top, and reads only regular files.

use super::object::{Fetched, OnPage, StoreError, StoredObject};
use base::error::{Context, Result};
use std::{
    fs::{self, DirBuilder, File, OpenOptions},
    io::{self, ErrorKind, Read, Write},
    os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt},
    path::{Path, PathBuf},
};

/// The archive's own files are at most this far below a listed prefix.
const MAX_DEPTH: usize = 3;

pub struct Directory(pub PathBuf);

fn refused(path: &Path) -> impl Fn(io::Error) -> StoreError {
    move |error| StoreError::Refused(error!("{}: {error}", path.display()))
}

/// The names in a directory, in order. Those with a leading dot are unfinished objects.
fn names_in(dir: &Path) -> io::Result<Vec<String>> {
    let names =
        fs::read_dir(dir)?.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()));
    let mut names: Vec<String> = names.collect::<io::Result<_>>()?;
    names.retain(|name| !name.starts_with('.'));
    names.sort();
    Ok(names)
}

/// Whether a directory has only hidden files, and has nothing mounted on it.
fn may_be_unmounted(dir: &Path) -> bool {
    let device = |path: &Path| path.metadata().ok().map(|found| found.dev());
    names_in(dir).is_ok_and(|names| names.is_empty()) && device(dir) == device(&dir.join(".."))
}

impl Directory {
    /// Fails if the directory looks like what is left where a file system is not mounted. Otherwise
    /// objects would go to the host's own disk, and count as shipped.
    pub fn check_is_mounted(&self, known_entry: Option<&str>) -> Result<()> {
        let (top, parent) = (self.0.display(), self.0.parent().unwrap_or(&self.0));
        match known_entry.map(|entry| fs::metadata(self.0.join(entry))) {
            Some(Ok(_)) => Ok(()),
            Some(Err(error)) => bail!(
                "{top} lacks what this host has shipped ({error}); mount it, or to fill a new archive, \
                 remove archive/progress.json from the state directory"
            ),
            None if self.0.exists() => Ok(()),
            None if parent.exists() && !may_be_unmounted(parent) => DirBuilder::new()
                .mode(0o750)
                .create(&self.0)
                .context(format_args!("cannot make {top}")),
            None => bail!("{top} does not exist; mount it, or make it"),
        }
    }

    pub fn put_new(&self, key: &str, content: &[u8]) -> Result<()> {
        let path = self.0.join(key);
        let draft =
            path.with_file_name(format!(".{}", path.file_name().unwrap_or_default().display()));
        let write = || {
            let dir = path.parent().unwrap_or(&self.0);
            let is_new_dir = !dir.exists();
            DirBuilder::new().recursive(true).mode(0o750).create(dir)?;
            let _ = fs::remove_file(&draft);
            let mut file =
                OpenOptions::new().write(true).create_new(true).mode(0o440).open(&draft)?;
            file.write_all(content)?;
            file.sync_data()?;
            // Unlike a rename, a link never replaces an object.
            match fs::hard_link(&draft, &path) {
                Err(error) if error.kind() != ErrorKind::AlreadyExists => return Err(error),
                _ => fs::remove_file(&draft)?,
            }
            let changed = dir.ancestors().take(if is_new_dir { MAX_DEPTH + 1 } else { 1 });
            changed.flat_map(File::open).try_for_each(|dir| dir.sync_all())
        };
        write().context(format_args!("cannot write {}", path.display()))
    }

    pub fn hosts(&self) -> Result<Vec<String>, StoreError> {
        let mut names = names_in(&self.0).map_err(refused(&self.0))?;
        names.retain(|name| name != "lost+found" && self.0.join(name).is_dir());
        Ok(names)
    }

    pub fn list(&self, prefix: &str, after: &str, on_page: OnPage) -> Result<(), StoreError> {
        fs::metadata(&self.0).map_err(refused(&self.0))?;
        let is_real =
            |dir: &Path| fs::symlink_metadata(self.0.join(dir)).is_ok_and(|one| one.is_dir());
        let dirs = Path::new(prefix.trim_end_matches('/')).ancestors();
        if !dirs.filter(|dir| !dir.as_os_str().is_empty()).all(is_real) {
            return Ok(());
        }
        self.walk(prefix, after, MAX_DEPTH, on_page)
    }

    fn walk(
        &self,
        prefix: &str,
        after: &str,
        depth: usize,
        on_page: OnPage,
    ) -> Result<(), StoreError> {
        let (dir, mut page) = (self.0.join(prefix), Vec::new());
        for name in names_in(&dir).map_err(refused(&dir))? {
            let key = format!("{prefix}{name}");
            if *key < *after && !after.starts_with(&key) {
                continue;
            }
            match fs::symlink_metadata(dir.join(name)) {
                Ok(found) if found.is_dir() && depth > 1 => {
                    self.walk(&format!("{key}/"), after, depth - 1, on_page)?
                }
                Ok(found) => {
                    let (size, stored) = (found.len(), found.mtime());
                    page.push(StoredObject { key, size, stored, ..Default::default() })
                }
                Err(_) => {}
            }
        }
        on_page(page)
    }

    pub fn get(&self, object: &StoredObject) -> Result<Fetched, StoreError> {
        let (path, mut content) = (self.0.join(&object.key), Vec::new());
        let mut read = || {
            let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK | libc::O_NOCTTY;
            let file = OpenOptions::new().read(true).custom_flags(flags).open(&path)?;
            if !file.metadata()?.is_file() {
                return Err(io::Error::other("it is not a regular file"));
            }
            file.take(object.size).read_to_end(&mut content)
        };
        read().map_err(refused(&path))?;
        Ok(Fetched { content, lock: Default::default() })
    }
}
