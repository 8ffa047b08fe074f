//! Puts the digest of each recording into the audit log, while it grows and when it ends.

use base::{sync::lock, text::hex};
use record::{Record, recording::RecordingReader};
use ring::digest::{Context, SHA256};
use rpc::recording::Frame;
use std::{
    collections::HashMap,
    fs::File,
    io::{self, BufReader, Read},
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

/// A recording that grows gets a record this often.
const LOG_EVERY: Duration = Duration::from_secs(10);
/// A recording that has not grown for this long is forgotten, and read again if it does grow.
const FORGET_AFTER: Duration = Duration::from_secs(3600);

/// The digest of what has been read of a file so far.
struct FileDigest {
    context: Context,
    bytes: u64,
}

/// Reads a growing file and digests what it reads. It holds no descriptor between reads.
struct DigestingReader {
    path: PathBuf,
    digest: Arc<Mutex<FileDigest>>,
}

impl Read for DigestingReader {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let mut digest = lock(&self.digest);
        let count = File::open(&self.path)?.read_at(into, digest.bytes)?;
        digest.context.update(&into[..count]);
        digest.bytes += count as u64;
        Ok(count)
    }
}

struct GrowingRecording {
    reader: RecordingReader<BufReader<DigestingReader>>,
    digest: Arc<Mutex<FileDigest>>,
    is_complete: bool,
    logged_bytes: u64,
    logged_at: Instant,
}

impl GrowingRecording {
    fn open(path: &Path) -> Option<Self> {
        let digest = Arc::new(Mutex::new(FileDigest { context: Context::new(&SHA256), bytes: 0 }));
        let file = DigestingReader { path: path.into(), digest: digest.clone() };
        let reader = RecordingReader::new(BufReader::with_capacity(32 << 10, file)).ok()?;
        Some(Self {
            reader,
            digest,
            is_complete: false,
            logged_bytes: 0,
            logged_at: Instant::now(),
        })
    }

    fn read_on(&mut self) {
        while let Ok(Some((_, frame))) = self.reader.next_frame() {
            self.is_complete |= frame == Frame::End;
        }
    }

    fn take_record(&mut self, session: &str, at_once: bool) -> Option<Record> {
        let digest = lock(&self.digest);
        let is_due = at_once || self.is_complete || self.logged_at.elapsed() >= LOG_EVERY;
        if digest.bytes == self.logged_bytes || !(is_due || self.logged_bytes == 0) {
            return None;
        }
        (self.logged_bytes, self.logged_at) = (digest.bytes, Instant::now());
        Some(Record {
            bytes: Some(digest.bytes),
            digest: Some(format!("sha256:{}", hex(digest.context.clone().finish().as_ref()))),
            complete: self.is_complete.then_some(true),
            ..Record::now("recording_digest", session, &self.reader.header.user)
        })
    }
}

#[derive(Default)]
pub struct RecordingDigests(HashMap<PathBuf, GrowingRecording>);

impl RecordingDigests {
    /// Reads what has been added to a recording.
    pub fn note_growth(&mut self, path: &Path) {
        if !self.0.contains_key(path) {
            self.0.extend(GrowingRecording::open(path).map(|recording| (path.into(), recording)));
        }
        self.0.get_mut(path).into_iter().for_each(GrowingRecording::read_on);
    }

    /// Returns the records that are due or, with `at_once`, all that would become due.
    pub fn take_records(&mut self, at_once: bool) -> Vec<Record> {
        let record = |(path, recording): (&PathBuf, &mut GrowingRecording)| {
            recording.take_record(path.file_stem()?.to_str()?, at_once)
        };
        let records = self.0.iter_mut().filter_map(record).collect();
        self.0.retain(|_, one| !one.is_complete && one.logged_at.elapsed() < FORGET_AFTER);
        records
    }
}
