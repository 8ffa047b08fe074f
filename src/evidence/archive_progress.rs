//! How far `sessionctl archive run` has got. The daemon reads this to report the lag, and to remove
//! what has been shipped before anything else. A stored format, version 1.

use super::{chain::Link, log_files::time_in, spare};
use base::error::{Context, Result};
use host::{disk::Disk, root_files::RootPath};
use serde::{Deserialize, Serialize};
use std::{
    fs,
    io::ErrorKind,
    path::{Path, PathBuf},
};

pub const VERSION: u32 = 1;
/// A longer lag is trouble. The shipper has a round every five seconds.
pub const MAX_LAG_SECONDS: u64 = 60;
pub const SPARE_BATCH_BYTES: u64 = 2 << 20;

/// The directory that the shipper owns.
pub fn directory(state_dir: &Path) -> PathBuf {
    state_dir.join("archive")
}

pub fn progress_file(state_dir: &Path) -> PathBuf {
    directory(state_dir).join("progress.json")
}

pub fn batch_file(state_dir: &Path) -> PathBuf {
    directory(state_dir).join("batch")
}

/// Makes the shipper's directories, and allocates what it needs to go on when the disk is full.
pub fn prepare(state_dir: &Path) -> Result<()> {
    RootPath::from_operator(shipped_lengths(state_dir)).make_directory(0o700)?;
    let batch_bytes = (Disk::of(state_dir).size / 64).min(SPARE_BATCH_BYTES);
    let _ = spare::prepare(&progress_file(state_dir), 1);
    if !batch_file(state_dir).exists() {
        let _ = spare::allocate(&spare::of(&batch_file(state_dir)), batch_bytes);
    }
    Ok(())
}

/// This directory has a file for each recording, whose length is the number of bytes shipped.
pub fn shipped_lengths(state_dir: &Path) -> PathBuf {
    directory(state_dir).join("shipped")
}

pub fn shipped_bytes(state_dir: &Path, session: &str) -> u64 {
    fs::metadata(shipped_lengths(state_dir).join(session)).map_or(0, |found| found.len())
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Progress {
    pub version: u32,
    /// The archive and the host's name in it. If either changes, a new series begins.
    pub url: String,
    pub host: String,
    /// The name of this series of log objects, and how many objects it has.
    pub series: String,
    pub objects: u64,
    /// The key of the last log object, under whichever name of the host.
    pub last_key: String,
    pub position: LogPosition,
    /// When everything had last been shipped, in microseconds since the Unix epoch.
    pub caught_up_micros: i64,
    /// Why the last attempt failed. It is empty if that attempt succeeded.
    pub error: String,
    /// The number of records that were gone from the log before they could be shipped.
    pub lost_records: u64,
}

/// The end of the last line that was shipped.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct LogPosition {
    /// Where that line begins in its file. The file's name changes with each rotation.
    pub line_start: u64,
    pub link: Link,
    pub time: String,
}

impl LogPosition {
    pub fn of(line_start: u64, line: &[u8]) -> Self {
        let time = String::from_utf8_lossy(time_in(line).unwrap_or_default()).into();
        Self { line_start, link: Link::of(line), time }
    }

    /// For unchained lines, only their times tell.
    pub fn is_before(&self, other: &Self) -> bool {
        match (self.link.seq, other.link.seq) {
            (0, 0) => self.time < other.time,
            (own, other) => own < other,
        }
    }
}

impl Progress {
    /// Returns the default, which says that nothing was shipped, if the shipper has never run.
    pub fn read(state_dir: &Path) -> Result<Self> {
        let path = progress_file(state_dir);
        match fs::read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Self::default()),
            content => content.context("cannot read").and_then(|content| Self::parse(&content)),
        }
        .map_err(|error| error.in_file(&path))
    }

    pub fn save(&self, state_dir: &Path) -> Result<()> {
        let path = progress_file(state_dir);
        spare::replace(&path, &record::to_json_line(self))
            .context(format_args!("cannot write {}", path.display()))
    }

    pub fn parse(content: &[u8]) -> Result<Self> {
        let progress: Self = serde_json::from_slice(content).context("it is damaged")?;
        if progress.version != VERSION {
            bail!("format version {} is unknown; this release reads version 1", progress.version);
        }
        Ok(progress)
    }
}
