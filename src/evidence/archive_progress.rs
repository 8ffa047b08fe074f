//! How far `sessionctl archive run` has got. The daemon reads this to report the lag, and to remove
//! what has been shipped before anything else. A stored format, version 1.

use super::{chain::Link, log_files::time_in};
use base::error::{Context, Result};
use serde::{Deserialize, Serialize};
use std::{
    fs,
    io::ErrorKind,
    path::{Path, PathBuf},
};

pub const VERSION: u32 = 1;

/// The directory that the shipper owns.
pub fn directory(state_dir: &Path) -> PathBuf {
    state_dir.join("archive")
}

pub fn progress_file(state_dir: &Path) -> PathBuf {
    directory(state_dir).join("progress.json")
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
    /// Whether `line` comes after this position. Only its time tells that for an unchained line.
    pub fn is_before(&self, line: &[u8]) -> bool {
        match (self.link.seq, Link::of(line).seq) {
            (0, 0) => time_in(line) > Some(self.time.as_bytes()),
            (shipped, seq) => seq > shipped,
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

    pub fn parse(content: &[u8]) -> Result<Self> {
        let progress: Self = serde_json::from_slice(content).context("it is damaged")?;
        if progress.version != VERSION {
            bail!("format version {} is unknown; this release reads version 1", progress.version);
        }
        Ok(progress)
    }
}
