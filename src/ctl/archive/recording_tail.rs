//! Reads the parts of recordings that have not been shipped yet.

use super::format::{OBJECT_BYTES, PartName};
use base::error::{Context, Result};
use evidence::archive_progress::{shipped_bytes, shipped_lengths};
use host::registry::Registry;
use record::recording::{self, DIRECTORY, EXTENSION};
use std::{
    collections::HashSet,
    fs::{self, File},
    io::ErrorKind,
    os::unix::fs::{FileExt, MetadataExt},
    path::Path,
    time::{Duration, Instant},
};

/// One round ships at most this much, so that a flood of output cannot hold up the audit log.
const MAX_ROUND_BYTES: u64 = 8 << 20;
const MAX_ROUND_PARTS: u64 = 512;
/// A part's name and the like take less than this in a batch.
const PART_OVERHEAD: u64 = 512;
/// A shipped recording whose login is over is not looked at again once it is this old.
const SETTLED_AFTER: Duration = Duration::from_secs(600);
const FULL_SCAN_EVERY: Duration = Duration::from_secs(3600);

#[derive(Default)]
pub struct RecordingTail {
    settled: HashSet<String>,
    last_full_scan: Option<Instant>,
}

#[derive(Default)]
pub struct NewParts {
    pub parts: Vec<(PartName, Vec<u8>)>,
    pub has_more: bool,
}

/// Forgets how much was shipped of the recordings that are gone.
fn forget_removed(state_dir: &Path) {
    for entry in fs::read_dir(shipped_lengths(state_dir)).into_iter().flatten().flatten() {
        let recording = recording::path(state_dir, &entry.file_name().to_string_lossy());
        if recording.is_ok_and(|path| matches!(path.try_exists(), Ok(false))) {
            let _ = fs::remove_file(entry.path());
        }
    }
}

impl RecordingTail {
    /// Lists all that is unshipped of each recording.
    fn backlog(&mut self, state_dir: &Path, open: &HashSet<String>) -> Result<Vec<PartName>> {
        if self.last_full_scan.is_none_or(|time| time.elapsed() > FULL_SCAN_EVERY) {
            forget_removed(state_dir);
            *self = Self { settled: HashSet::new(), last_full_scan: Some(Instant::now()) };
        }
        let dir = state_dir.join(DIRECTORY);
        let entries = match fs::read_dir(&dir) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
            entries => entries.context(format_args!("cannot read {}", dir.display()))?,
        };
        let unshipped = |entry: fs::DirEntry| {
            let name = entry.file_name();
            let session = name.to_str()?.strip_suffix(EXTENSION)?.strip_suffix('.')?;
            if !recording::is_plain_id(session) || self.settled.contains(session) {
                return None;
            }
            let (found, start) = (entry.metadata().ok()?, shipped_bytes(state_dir, session));
            let is_old = found.modified().ok()?.elapsed().is_ok_and(|age| age > SETTLED_AFTER);
            if start >= found.len() && is_old && !open.contains(session) {
                self.settled.insert(session.into());
            }
            let (session, end, modified) = (session.into(), found.len(), found.mtime().max(0));
            (start < end).then_some(PartName { session, start, end, modified })
        };
        Ok(entries.flatten().filter_map(unshipped).collect())
    }

    /// It reads at most `room` bytes.
    pub fn read(&mut self, state_dir: &Path, room: u64) -> Result<NewParts> {
        let open = Registry::system().open_ids();
        let mut backlog = self.backlog(state_dir, &open)?;
        // Open logins come first. The shortest go before the longest, which would use up the round.
        backlog.sort_by_key(|part| (!open.contains(&part.session), part.end - part.start));
        let (most_bytes, most_parts) =
            (room.min(OBJECT_BYTES as u64), (room / PART_OVERHEAD).clamp(1, MAX_ROUND_PARTS));
        let (mut new, mut room) = (NewParts::default(), room.min(MAX_ROUND_BYTES));
        for mut name in backlog {
            let length = (name.end - name.start).min(most_bytes);
            new.has_more |= length < name.end - name.start;
            if length > room || new.parts.len() as u64 == most_parts {
                new.has_more = true;
                break;
            }
            let (path, mut content) =
                (recording::path(state_dir, &name.session)?, vec![0; length as usize]);
            match File::open(&path).and_then(|file| file.read_exact_at(&mut content, name.start)) {
                Ok(()) => (name.end, room) = (name.start + length, room - length),
                // It has just been removed or cut short, which the audit log or `verify` shows.
                Err(error)
                    if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::UnexpectedEof) =>
                {
                    continue;
                }
                Err(error) => {
                    tracing::error!("cannot read {}: {error}", path.display());
                    self.settled.insert(name.session);
                    continue;
                }
            }
            new.parts.push((name, content));
        }
        Ok(new)
    }
}
