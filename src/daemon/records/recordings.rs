//! The store of terminal recordings: a file for each login, within limits of size and age.

use super::recording_digests::RecordingDigests;
use base::sync::{Waitable, lock};
use daemon_config::audit::RecordingsConfig;
use evidence::archive_progress::shipped_bytes;
use host::{registry::Registry, root_files::RootPath};
use record::{
    Record,
    recording::{self, DIRECTORY, EXTENSION, RecordingReader},
};
use rpc::proto::RecordingPart;
use std::{
    collections::{BTreeSet, HashMap},
    fs::{self, File, OpenOptions},
    io,
    os::unix::fs::{FileExt, OpenOptionsExt},
    path::{Path, PathBuf},
    sync::{
        Mutex,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
    time::{Duration, Instant, SystemTime},
};
use tonic::Status;

const SYNC_EVERY: Duration = Duration::from_millis(250);
/// While no recording grows, digests that have become due are still logged this often.
const IDLE_CHECK: Duration = Duration::from_secs(2);
const PRUNE_EVERY: Duration = Duration::from_secs(3600);
/// Disk space reserved for the audit log. A small disk reserves a twentieth of its size instead.
const RESERVE_BYTES: u64 = 256 << 20;
/// A file takes a block however short it is.
const BLOCK_BYTES: u64 = 4096;

pub struct Recordings {
    state_dir: PathBuf,
    config: RecordingsConfig,
    /// The total size of all recordings, or `None` if they need to be counted.
    total_bytes: Mutex<Option<u64>>,
    unsynced: Waitable<BTreeSet<PathBuf>>,
    digests: Mutex<RecordingDigests>,
    pub is_archived: AtomicBool,
    /// The number of bytes that were removed before they had been shipped to the archive.
    pub lost_unshipped: AtomicU64,
}

struct StoredRecording {
    path: PathBuf,
    session: String,
    bytes: u64,
    unshipped_bytes: u64,
    modified: SystemTime,
}

/// A callback that receives an audit record for each recording that is removed.
type OnRemoval<'a> = &'a dyn Fn(Record);

fn on_disk(length: u64) -> u64 {
    length.next_multiple_of(BLOCK_BYTES)
}

impl Recordings {
    pub fn new(state_dir: &Path, config: &RecordingsConfig) -> Self {
        let (total_bytes, unsynced, digests, is_archived, lost_unshipped) = Default::default();
        let (state_dir, config) = (state_dir.into(), config.clone());
        Self { state_dir, config, total_bytes, unsynced, digests, is_archived, lost_unshipped }
    }

    fn max_total_bytes(&self) -> u64 {
        u64::from(self.config.max_total_mib.0) << 20
    }

    /// Stores a part, and may block on the disk. Only an `UNAVAILABLE` error is worth a retry.
    pub fn keep(&self, part: &RecordingPart, notify: OnRemoval) -> Result<(), Status> {
        let path = recording::path(&self.state_dir, &part.session)
            .map_err(|error| Status::invalid_argument(error.message))?;
        let end = part.offset.saturating_add(part.data.len() as u64);
        let most = self.config.max_login_mib.0;
        if end > u64::from(most) << 20 {
            return Err(Status::out_of_range(format!("it has reached the limit of {most} MiB")));
        }
        let length = fs::metadata(&path).map_or(0, |found| found.len());
        if length < part.offset {
            return Err(Status::out_of_range("its file has been removed or cut short"));
        }
        self.make_room(on_disk(end).saturating_sub(on_disk(length)), &part.session, notify)?;
        if let Err(error) = self.write(&path, part) {
            *lock(&self.total_bytes) = None;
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
            RootPath::from_operator(self.state_dir.join(DIRECTORY))
                .make_directory(0o700)
                .map_err(io::Error::other)?;
        }
        let file =
            OpenOptions::new().write(true).create(part.offset == 0).mode(0o600).open(path)?;
        file.write_all_at(&part.data, part.offset)
    }

    /// Whether the disk can take `bytes` of recordings, and still has its reserve for the log.
    pub fn disk_has_room(&self, bytes: u64) -> bool {
        let Ok(disk) = nix::sys::statvfs::statvfs(&self.state_dir) else { return true };
        let in_bytes = |blocks| blocks as u128 * disk.fragment_size() as u128;
        let reserve = (in_bytes(disk.blocks()) / 20).min(RESERVE_BYTES.into());
        disk.blocks() == 0 || in_bytes(disk.blocks_available()) >= reserve + u128::from(bytes)
    }

    fn make_room(&self, bytes: u64, writer: &str, notify: OnRemoval) -> Result<(), Status> {
        if !self.disk_has_room(bytes) {
            return Err(Status::unavailable("the daemon's disk is full"));
        }
        let mut known = lock(&self.total_bytes);
        let mut total = match *known {
            Some(total) if total + bytes <= self.max_total_bytes() => total,
            _ => self.prune(bytes, writer, notify),
        };
        let fits = total + bytes <= self.max_total_bytes();
        if fits {
            total += bytes;
        }
        *known = Some(total);
        if !fits {
            return Err(Status::unavailable("the logins that are open have filled the store"));
        }
        Ok(())
    }

    /// Lists the stored recordings, oldest first.
    fn list(&self) -> Vec<StoredRecording> {
        let describe = |entry: fs::DirEntry| {
            let (path, found) = (entry.path(), entry.metadata().ok()?);
            if path.extension()? != EXTENSION {
                return None;
            }
            let session: String = path.file_stem()?.to_str()?.into();
            let unshipped_bytes = match self.is_archived.load(Ordering::Relaxed) {
                true => found.len().saturating_sub(shipped_bytes(&self.state_dir, &session)),
                false => 0,
            };
            Some(StoredRecording {
                unshipped_bytes,
                path,
                session,
                bytes: on_disk(found.len()),
                modified: found.modified().ok()?,
            })
        };
        let entries = fs::read_dir(self.state_dir.join(DIRECTORY)).into_iter().flatten().flatten();
        let mut all: Vec<StoredRecording> = entries.filter_map(describe).collect();
        all.sort_by_key(|stored| stored.modified);
        all
    }

    /// Removes expired recordings, and then more until `wanted` bytes fit. Returns the size of the
    /// rest. Recordings of open logins are never removed.
    fn prune(&self, wanted: u64, writer: &str, notify: OnRemoval) -> u64 {
        let all = self.list();
        let mut total: u64 = all.iter().map(|stored| stored.bytes).sum();
        let open = Registry::system().open_ids();
        let is_over =
            |stored: &StoredRecording| stored.session != writer && !open.contains(&stored.session);
        let keep_for = Duration::from_secs(u64::from(self.config.keep_days.0) * 86_400);
        let (old, rest): (Vec<_>, Vec<_>) = all
            .into_iter()
            .filter(is_over)
            .partition(|stored| stored.modified.elapsed().is_ok_and(|age| age > keep_for));
        for stored in old {
            total -= self.remove(&stored, "keep_days", notify);
        }
        if total + wanted <= self.max_total_bytes() {
            return total;
        }
        // Free an extra 5%, or every later write would have to prune again.
        let target = (self.max_total_bytes() / 20 * 19).saturating_sub(wanted);
        let (shipped, unshipped) = rest.into_iter().partition(|stored| stored.unshipped_bytes == 0);
        for candidates in [shipped, unshipped] {
            total -= self.free(total.saturating_sub(target), candidates, notify);
        }
        total
    }

    /// Removes `candidates` until `wanted` bytes are free, and returns the number freed. The heaviest
    /// user loses their oldest file, so one user's flood cannot evict another's.
    fn free(&self, wanted: u64, candidates: Vec<StoredRecording>, notify: OnRemoval) -> u64 {
        let mut by_user: HashMap<String, (u64, Vec<StoredRecording>)> = HashMap::new();
        for stored in candidates.into_iter().rev().take_while(|_| wanted > 0) {
            let (bytes, files) = by_user.entry(stored.user()).or_default();
            *bytes += stored.bytes;
            files.push(stored);
        }
        let mut freed = 0;
        while freed < wanted
            && let Some((bytes, files)) =
                by_user.values_mut().max_by_key(|(bytes, files)| (*bytes, files.len()))
            && let Some(stored) = files.pop()
        {
            *bytes -= stored.bytes;
            freed += self.remove(&stored, "max_total_mib", notify);
        }
        freed
    }

    /// Deletes the file, and returns the number of bytes freed.
    fn remove(&self, stored: &StoredRecording, limit: &str, notify: OnRemoval) -> u64 {
        let user = stored.user();
        if let Err(error) = fs::remove_file(&stored.path) {
            tracing::error!("cannot remove {}: {error}", stored.path.display());
            return 0;
        }
        self.lost_unshipped.fetch_add(stored.unshipped_bytes, Ordering::Relaxed);
        notify(Record {
            message: Some(limit.into()),
            unshipped_bytes: Some(stored.unshipped_bytes).filter(|bytes| *bytes > 0),
            ..Record::now("recording_removed", &stored.session, &user)
        });
        stored.bytes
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
}

impl StoredRecording {
    fn user(&self) -> String {
        let reader = File::open(&self.path).ok().and_then(|file| RecordingReader::new(file).ok());
        reader.map(|reader| reader.header.user).unwrap_or_default()
    }
}

/// Prunes and syncs recordings. It has its own thread, so that it cannot delay audit log syncs.
pub fn run_maintenance(store: &Recordings, notify: &dyn Fn(Record)) -> ! {
    loop {
        let mut total = lock(&store.total_bytes);
        *total = Some(store.prune(0, "", notify));
        drop(total);
        let next_pruning = Instant::now() + PRUNE_EVERY;
        while Instant::now() < next_pruning {
            drop(store.unsynced.wait_at_most(IDLE_CHECK, |paths| !paths.is_empty()));
            std::thread::sleep(SYNC_EVERY);
            store.sync(false, notify);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use base::values::Bounded;
    use rpc::recording::{Frame, MAGIC, RecordingHeader};
    use std::cell::RefCell;

    fn part(session: &str, offset: u64, data: Vec<u8>) -> RecordingPart {
        RecordingPart { session: session.into(), offset, data: data.into() }
    }

    #[test]
    fn a_part_may_come_twice_but_not_out_of_turn() {
        let dir = tempfile::tempdir().unwrap();
        let store = Recordings::new(dir.path(), &RecordingsConfig::default());
        let keep =
            |id, offset, text: &str| store.keep(&part(id, offset, text.into()), &drop).is_ok();
        assert!(keep("a", 0, "one") && keep("a", 3, "two") && keep("a", 3, "two"));
        assert!(!keep("a", 7, "x") && !keep("b", 1, "x") && !keep("../a", 0, "x"));
        assert!(!keep("a", u64::MAX, "x"));
        assert_eq!(fs::read(recording::path(dir.path(), "a").unwrap()).unwrap(), b"onetwo");
    }

    #[test]
    fn the_old_go_first_and_then_those_of_whoever_takes_most() {
        let dir = tempfile::tempdir().unwrap();
        let config = RecordingsConfig { max_total_mib: Bounded(1), ..RecordingsConfig::default() };
        let (store, removed) = (Recordings::new(dir.path(), &config), RefCell::new(Vec::new()));
        for (session, user, kib, days) in [
            ("ancient", "a", 4, 91),
            ("modest", "a", 100, 9),
            ("first", "b", 400, 3),
            ("second", "b", 400, 2),
            ("third", "b", 400, 1),
        ] {
            let mut data = MAGIC.to_vec();
            Frame::Begin(RecordingHeader { user: user.into(), ..RecordingHeader::default() })
                .append_to(&mut data, 0);
            data.resize(kib << 10, 0);
            let notify = |record: Record| removed.borrow_mut().push(record.session.unwrap());
            store.keep(&part(session, 0, data), &notify).unwrap();
            let file = File::open(recording::path(dir.path(), session).unwrap()).unwrap();
            file.set_modified(SystemTime::now() - Duration::from_secs(days * 86_400)).unwrap();
        }
        assert_eq!(*removed.borrow(), ["ancient", "first"]);
        assert_eq!(store.list().len(), 3);
    }
}
