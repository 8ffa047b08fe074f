//! The store of terminal recordings: a file for each login.

use super::{budgets::Budgets, recording_digests::RecordingDigests};
use base::sync::{Waitable, lock};
use daemon_config::audit::RecordingsConfig;
use host::{
    disk::{BLOCK_BYTES, Reserve},
    root_files::RootPath,
};
use record::{
    Record,
    recording::{self, DIRECTORY, EXTENSION, RecordingReader},
};
use rpc::proto::RecordingPart;
use std::{
    collections::{BTreeSet, HashMap},
    fs::{self, DirBuilder, File, OpenOptions},
    io::{self, Read},
    os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt},
    path::{Path, PathBuf},
    sync::Mutex,
    time::Duration,
};
use tonic::Status;

const SYNC_EVERY: Duration = Duration::from_millis(250);
/// While no recording grows, digests that have become due are still logged this often.
const IDLE_CHECK: Duration = Duration::from_secs(2);
/// A larger part of a recording is bulk output, which stops where its user would be slowed. That
/// leaves them room to log in again.
const BULK_BYTES: u64 = 32 << 10;

pub struct Recordings {
    state_dir: PathBuf,
    max_login_mib: Option<u32>,
    reserve: Reserve,
    /// Each recording's user, by its session.
    users: Mutex<HashMap<String, String>>,
    unsynced: Waitable<BTreeSet<PathBuf>>,
    digests: Mutex<RecordingDigests>,
}

pub struct StoredRecording {
    pub path: PathBuf,
    pub session: String,
    pub user: String,
    pub length: u64,
    pub modified_micros: i64,
}

impl StoredRecording {
    pub fn bytes(&self) -> u64 {
        on_disk(self.length)
    }
}

fn on_disk(length: u64) -> u64 {
    length.next_multiple_of(BLOCK_BYTES)
}

pub fn modified_micros(found: &fs::Metadata) -> i64 {
    found.mtime().saturating_mul(1_000_000).saturating_add(found.mtime_nsec() / 1000)
}

fn user_in(start: impl Read) -> Option<String> {
    Some(RecordingReader::new(start).ok()?.header.user)
}

impl Recordings {
    pub fn new(state_dir: &Path, config: &RecordingsConfig) -> Self {
        let ((users, unsynced, digests), dir) =
            (Default::default(), RootPath::from_operator(state_dir));
        let (reserve, max_login_mib) = (Reserve::of(&dir), config.max_login_mib.map(|mib| mib.0));
        Self { state_dir: state_dir.into(), max_login_mib, reserve, users, unsynced, digests }
    }

    fn user_of(&self, session: &str, path: &Path) -> Option<String> {
        let known = lock(&self.users).get(session).cloned();
        known.or_else(|| {
            let user = user_in(File::open(path).ok()?)?;
            lock(&self.users).insert(session.into(), user.clone());
            Some(user)
        })
    }

    /// Stores a part, and may block on the disk. Only an `UNAVAILABLE` error is worth a retry.
    pub fn keep(&self, part: &RecordingPart, budgets: &Budgets) -> Result<(), Status> {
        let path = recording::path(&self.state_dir, &part.session)
            .map_err(|error| Status::invalid_argument(error.message))?;
        let end = part.offset.saturating_add(part.data.len() as u64);
        if let Some(most) = self.max_login_mib.filter(|most| end > u64::from(*most) << 20) {
            return Err(Status::out_of_range(format!("it has reached the limit of {most} MiB")));
        }
        let length = fs::metadata(&path).map_or(0, |found| found.len());
        if length < part.offset {
            return Err(Status::out_of_range("its file has been removed or cut short"));
        }
        let user = self.user_of(&part.session, &path).or_else(|| user_in(&part.data[..]));
        let (user, bytes) =
            (user.unwrap_or_default(), on_disk(end).saturating_sub(on_disk(length)));
        let charge = if length == 0 { bytes.max(budgets.space().cost_of_a_file()) } else { bytes };
        budgets.charge_recording(&user, charge, bytes > BULK_BYTES).map_err(Status::unavailable)?;
        if let Err(error) = self.reserve.bridge(bytes, || self.write(&path, part)) {
            budgets.refund_recording(&user, charge);
            return Err(Status::unavailable(format!("the daemon cannot write it: {error}")));
        }
        let is_first = {
            let mut unsynced = self.unsynced.lock();
            let was_empty = unsynced.is_empty();
            if part.offset == 0 {
                unsynced.insert(self.state_dir.join(DIRECTORY));
            }
            unsynced.insert(path);
            was_empty
        };
        if is_first {
            self.unsynced.change(|_| ());
        }
        Ok(())
    }

    fn write(&self, path: &Path, part: &RecordingPart) -> io::Result<()> {
        if part.offset == 0 {
            let directory = RootPath::from_operator(self.state_dir.join(DIRECTORY));
            // This keeps the kind of its error, by which a full disk is known.
            DirBuilder::new().recursive(true).mode(0o700).create(&*directory)?;
            directory.make_directory(0o700).map_err(io::Error::other)?;
        }
        let file =
            OpenOptions::new().write(true).create(part.offset == 0).mode(0o600).open(path)?;
        file.write_all_at(&part.data, part.offset)
    }

    /// Lists the stored recordings, the oldest first.
    pub fn list(&self) -> Vec<StoredRecording> {
        let describe = |entry: fs::DirEntry| {
            let (path, found) = (entry.path(), entry.metadata().ok()?);
            let session: String = path.file_stem()?.to_str()?.into();
            (path.extension()? == EXTENSION).then(|| StoredRecording {
                user: self.user_of(&session, &path).unwrap_or_default(),
                length: found.len(),
                modified_micros: modified_micros(&found),
                path: path.clone(),
                session,
            })
        };
        let entries = fs::read_dir(self.state_dir.join(DIRECTORY)).into_iter().flatten().flatten();
        let mut all: Vec<StoredRecording> = entries.filter_map(describe).collect();
        all.sort_by_key(|stored| stored.modified_micros);
        all
    }

    pub fn remove(&self, stored: &StoredRecording) -> io::Result<()> {
        lock(&self.users).remove(&stored.session);
        fs::remove_file(&stored.path)
    }

    /// Syncs what has been written, and then logs its digests: those that are due, or all `at_once`.
    pub fn sync(&self, at_once: bool, notify: &dyn Fn(Record)) {
        let mut digests = lock(&self.digests);
        let paths = std::mem::take(&mut *self.unsynced.lock());
        paths.iter().filter(|path| path.is_file()).for_each(|path| digests.note_growth(path));
        for file in paths.iter().flat_map(File::open) {
            let _ = file.sync_data();
        }
        digests.take_records(at_once).into_iter().for_each(notify);
    }

    /// This has a thread of its own, so that it cannot delay syncs of the audit log.
    pub fn sync_forever(&self, notify: &dyn Fn(Record)) -> ! {
        loop {
            drop(self.unsynced.wait_at_most(IDLE_CHECK, |paths| !paths.is_empty()));
            std::thread::sleep(SYNC_EVERY);
            self.sync(false, notify);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_part_may_come_twice_but_not_out_of_turn() {
        let dir = tempfile::tempdir().unwrap();
        let store = Recordings::new(dir.path(), &RecordingsConfig::default());
        let budgets = Budgets::new(&Default::default(), dir.path());
        let keep = |id: &str, offset, text: &'static str| {
            let part = RecordingPart { session: id.into(), offset, data: text.into() };
            store.keep(&part, &budgets).is_ok()
        };
        assert!(keep("a", 0, "one") && keep("a", 3, "two") && keep("a", 3, "two"));
        assert!(!keep("a", 7, "x") && !keep("b", 1, "x") && !keep("../a", 0, "x"));
        assert!(!keep("a", u64::MAX, "x"));
        assert_eq!(fs::read(recording::path(dir.path(), "a").unwrap()).unwrap(), b"onetwo");
    }
}
