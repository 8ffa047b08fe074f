//! The log's files from before the rotated ones: `audit.older/NUMBER.jsonl.gz`. The comment in the
//! gzip header is a [`Summary`] in JSON. A stored format, version 1.
//!
//! A file is moved there as `NUMBER.jsonl`, and keeps that name until it has been compressed.

use super::archive_progress::LogPosition;
use flate2::bufread::GzDecoder;
use serde::{Deserialize, Serialize};
use std::{
    collections::{BTreeMap, BTreeSet},
    fs::{self, File},
    io::{self, BufRead, BufReader, Read},
    path::{Path, PathBuf},
};

pub const VERSION: u32 = 1;
/// A line with this event stands in for `count` records that were removed. It has the last one's
/// place in the chain, and a later `log_removed` record has its digest.
pub const STAND_IN: &str = "records_removed";
pub const BUFFER_BYTES: usize = 128 << 10;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Summary {
    pub v: u32,
    /// Before compression.
    pub bytes: u64,
    /// The earliest and the latest `time` of its records.
    pub earliest: String,
    pub latest: String,
    pub last: LogPosition,
    /// How many of the bytes could be removed for each user.
    pub users: BTreeMap<String, u64>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct OlderFile {
    pub uncompressed: PathBuf,
    pub compressed: PathBuf,
}

pub fn directory(log: &Path) -> PathBuf {
    log.with_extension("older")
}

fn numbers(log: &Path) -> BTreeSet<u64> {
    let number = |entry: fs::DirEntry| {
        let name = entry.file_name().into_string().ok()?;
        name.strip_suffix(".gz").unwrap_or(&name).strip_suffix(".jsonl")?.parse().ok()
    };
    fs::read_dir(directory(log)).into_iter().flatten().flatten().filter_map(number).collect()
}

impl OlderFile {
    fn numbered(log: &Path, number: u64) -> Self {
        let uncompressed = directory(log).join(format!("{number:010}.jsonl"));
        Self { compressed: uncompressed.with_extension("jsonl.gz"), uncompressed }
    }

    /// The oldest comes first.
    pub fn all(log: &Path) -> Vec<Self> {
        numbers(log).into_iter().map(|number| Self::numbered(log, number)).collect()
    }

    pub fn next(log: &Path) -> Self {
        Self::numbered(log, numbers(log).last().map_or(1, |last| last.saturating_add(1)))
    }

    pub fn path(&self) -> &Path {
        if self.compressed.exists() { &self.compressed } else { &self.uncompressed }
    }

    /// `None` unless it is compressed, and by this release.
    pub fn summary(&self) -> Option<Summary> {
        let decoder = GzDecoder::new(BufReader::new(File::open(&self.compressed).ok()?));
        let summary: Summary = serde_json::from_slice(decoder.header()?.comment()?).ok()?;
        (summary.v == VERSION).then_some(summary)
    }

    pub fn read_from(&self, offset: u64) -> io::Result<Box<dyn BufRead>> {
        let decompress = |file| Box::new(GzDecoder::new(BufReader::new(file))) as Box<dyn Read>;
        let compressed = || File::open(&self.compressed).map(decompress);
        // It may be compressed just now.
        let mut content = compressed()
            .or_else(|_| File::open(&self.uncompressed).map(|file| Box::new(file) as _))
            .or_else(|_| compressed())?;
        io::copy(&mut content.by_ref().take(offset), &mut io::sink())?;
        Ok(Box::new(BufReader::with_capacity(BUFFER_BYTES, content)))
    }
}
