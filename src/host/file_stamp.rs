//! Tells when a file of rules has changed, and when it can be taken as completely written. The first
//! half of such a file is often valid, but lacks the deny rules.

use super::paths::FileId;
use std::{
    fs,
    os::unix::fs::MetadataExt,
    path::Path,
    time::{Duration, SystemTime},
};

/// A file counts as completely written once no program has it open for writing, and it is unchanged
/// for this long.
const QUIET_PERIOD: Duration = Duration::from_millis(100);
/// The same for a file that has lost restrictions in place: a script may write it in several steps.
const QUIET_PERIOD_IF_LOOSER: Duration = Duration::from_secs(5);
/// The same for a new file. It was probably renamed into place, which takes effect within a second.
const QUIET_PERIOD_IF_LOOSER_AND_NEW: Duration = Duration::from_millis(600);

/// This changes when a file is written or replaced. It is `None` if there is no such file.
pub type FileStamp = Option<FileState>;

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct FileState {
    id: FileId,
    changed: SystemTime,
    size: u64,
}

pub fn stamp(path: &Path) -> FileStamp {
    let file = fs::metadata(path).ok()?;
    let since_epoch = Duration::new(file.ctime().max(0) as u64, file.ctime_nsec() as u32);
    let changed = SystemTime::UNIX_EPOCH + since_epoch;
    Some(FileState { id: FileId::from(&file), changed, size: file.len() })
}

/// Sleeps until the latest of these changes is a quiet period old.
pub fn await_quiet(stamps: impl IntoIterator<Item = FileStamp>) {
    let changed = stamps.into_iter().flatten().map(|state| state.changed).max();
    let age = changed.and_then(|time| time.elapsed().ok());
    std::thread::sleep(QUIET_PERIOD.saturating_sub(age.unwrap_or_default()));
}

/// Whether a change is so recent that, if it takes restrictions away, more may be about to come.
pub fn may_be_a_part(before: FileStamp, now: FileStamp) -> bool {
    before.zip(now).is_some_and(|(before, now)| {
        let period = if now.id == before.id {
            QUIET_PERIOD_IF_LOOSER
        } else {
            QUIET_PERIOD_IF_LOOSER_AND_NEW
        };
        now != before && now.changed.elapsed().is_ok_and(|age| age < period)
    })
}
