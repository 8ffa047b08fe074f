//! A rule file that is read again when it changes. A broken file leaves the old rules in force.

use super::Policy;
use crate::{
    base::error::{Error, Result},
    host::paths::FileId,
};
use std::{
    fs,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, SystemTime},
};

/// How long a file must have been left alone to count as completely written. The first half of a
/// rule file is often a valid one, with the denials missing.
const SETTLING: Duration = Duration::from_millis(100);

type Stamp = Option<(FileId, i64, i64, u64)>;

fn stamp(path: &Path) -> Stamp {
    let file = fs::metadata(path).ok()?;
    Some((FileId::from(&file), file.ctime(), file.ctime_nsec(), file.len()))
}

type Reader = Box<dyn Fn(&Path) -> Result<String> + Send + Sync>;

pub struct Watched<T> {
    path: PathBuf,
    read: Reader,
    parse: fn(&str) -> Result<T>,
    file: Stamp,
    /// An upgrade that moves a link changes what a path in the rules stands for.
    directories: Vec<Stamp>,
    text: String,
    pub current: Arc<T>,
    /// Why the file on disk is not the one in force.
    pub fault: Option<Error>,
}

impl AsRef<Policy> for Policy {
    fn as_ref(&self) -> &Policy {
        self
    }
}

impl<T: AsRef<Policy>> Watched<T> {
    pub fn load(
        path: PathBuf,
        read: impl Fn(&Path) -> Result<String> + Send + Sync + 'static,
        parse: fn(&str) -> Result<T>,
    ) -> Result<Self> {
        let file = stamp(&path);
        let text = read(&path)?;
        let current = Arc::new(parse(&text).map_err(|error| error.in_file(&path))?);
        let read = Box::new(read);
        let mut watched =
            Self { path, read, parse, file, directories: Vec::new(), text, current, fault: None };
        watched.directories = watched.directory_stamps();
        Ok(watched)
    }

    pub fn warnings(&self) -> impl Iterator<Item = Error> {
        (*self.current).as_ref().warnings.iter().map(|warning| warning.clone().in_file(&self.path))
    }

    fn directory_stamps(&self) -> Vec<Stamp> {
        (*self.current).as_ref().consulted.iter().map(|dir| stamp(dir)).collect()
    }

    /// Catches up with the disk. It may wait a moment for a writer to finish.
    pub fn refresh(&mut self) {
        if stamp(&self.path) != self.file {
            let modified = fs::metadata(&self.path).and_then(|file| file.modified());
            let age = modified.ok().and_then(|time| SystemTime::now().duration_since(time).ok());
            let seen = stamp(&self.path);
            std::thread::sleep(SETTLING.saturating_sub(age.unwrap_or_default()));
            if stamp(&self.path) == seen {
                self.reload();
            }
        } else if let directories = self.directory_stamps()
            && directories != self.directories
        {
            self.directories = directories;
            if let Ok(rules) = (self.parse)(&self.text) {
                self.current = Arc::new(rules);
            }
        }
    }

    pub fn reload(&mut self) {
        self.file = stamp(&self.path);
        let loaded = (self.read)(&self.path).and_then(|text| Ok(((self.parse)(&text)?, text)));
        match loaded {
            Ok((rules, text)) => {
                (self.current, self.text, self.fault) = (Arc::new(rules), text, None);
                self.directories = self.directory_stamps();
                tracing::info!("reloaded {}", self.path.display());
                self.warnings().for_each(|warning| tracing::warn!("{warning}"));
            }
            Err(fault) => {
                let fault = self.fault.insert(fault.in_file(&self.path));
                tracing::error!("{fault}; the previous rules stay in force");
            }
        }
    }
}
