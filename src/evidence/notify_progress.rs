//! How far `sessionctl notify run` has got with each kind of event. A stored format, version 1.
//!
//! The daemon makes a kind's file as soon as it is configured, so no record after that is missed.

use super::{
    archive_progress::LogPosition,
    log_files::{self, LogFile},
    spare,
};
use base::error::{Context, Result};
use host::root_files::RootPath;
use serde::{Deserialize, Serialize};
use std::{
    fs::{self, File},
    path::{Path, PathBuf},
};

const VERSION: u32 = 1;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct NotifyProgress {
    version: u32,
    /// The last line that needs nothing more.
    pub position: LogPosition,
    /// Why the last notice was not sent. It is empty if that one was.
    pub error: String,
    /// The records that the program has rejected, or that were gone before they were read.
    pub lost: u64,
}

/// The files of one kind of event.
pub struct NotifyQueue(PathBuf);

impl NotifyQueue {
    pub fn new(state_dir: &Path, event: &str) -> Self {
        Self(state_dir.join("notify").join(format!("{event}.json")))
    }

    pub fn exists(&self) -> bool {
        self.0.exists()
    }

    /// Begins at the end of the log, unless the queue exists.
    pub fn begin(&self, log: &Path) -> Result<()> {
        if self.exists() {
            return Ok(());
        }
        RootPath::from_operator(self.0.with_file_name("")).make_directory(0o700)?;
        let end = log_files::open_all(log).iter().rev().find_map(LogFile::end);
        self.save(&NotifyProgress { position: end.unwrap_or_default(), ..Default::default() })
    }

    pub fn end(&self) {
        let _ = fs::remove_file(&self.0);
    }

    pub fn read(&self) -> Result<NotifyProgress> {
        let parse = |json: Vec<u8>| match serde_json::from_slice(&json).context("it is damaged")? {
            progress @ NotifyProgress { version: VERSION, .. } => Ok(progress),
            other => bail!("format version {} is unknown", other.version),
        };
        fs::read(&self.0).context("cannot read").and_then(parse).map_err(|why| why.in_file(&self.0))
    }

    pub fn save(&self, progress: &NotifyProgress) -> Result<()> {
        let json = record::to_json_line(&NotifyProgress { version: VERSION, ..progress.clone() });
        spare::replace(&self.0, &json).context(format_args!("cannot write {}", self.0.display()))
    }

    /// Waits until no other process serves the queue. The result keeps others from doing so.
    pub fn serve(&self) -> Result<File> {
        let path = RootPath::from_operator(self.0.with_extension("lock"));
        let file = path.open_private().context(path.display())?;
        file.lock().context(path.display()).map(|()| file)
    }

    pub fn is_served(&self) -> bool {
        File::open(self.0.with_extension("lock")).is_ok_and(|file| file.try_lock_shared().is_err())
    }
}
