//! Writes the audit log: appends chained lines, rotates by size, and survives a crash or a full disk.

use super::{open_log::OpenLog, shares::Space, syslog::Syslog};
use crate::clock;
use base::error::{Context, Result};
use daemon_config::audit::AuditConfig;
use evidence::{
    chain::{HEAD_FILE, HEAD_HAD_ZEROS, HEAD_WAS_MISSING, Link},
    log_files::{self, LogFile},
    older_files::{self, OlderFile},
};
use host::{
    disk::{Reserve, STATE_DIR},
    registry::{Registry, SYSTEM_DIR},
    root_files::RootPath,
};
use record::{FILE_NAME, Record, rotated, to_json_line};
use std::{
    collections::VecDeque,
    fs::{self, File},
    io,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    sync::Arc,
};

/// The most that is buffered in memory while the log cannot be written.
const MAX_BACKLOG_BYTES: usize = 16 << 20;

/// On a small disk the log is rotated early, since only a rotated file can be compressed.
const MIN_EARLY_ROTATION_BYTES: u64 = 64 << 10;

/// The length of this file is the number of records that were only in memory when the daemon last
/// looked. It has no content, so its length can be set on a full disk. A stored format, version 1.
/// There is a second one in /run, for a disk that is read-only.
const UNWRITTEN_COUNT: &str = "unwritten-records.v1";

pub struct AuditLog {
    path: PathBuf,
    max_bytes: u64,
    rotates_at: u64,
    pub rotations: u64,
    other_reserve: Reserve,
    pruning_reserve: Reserve,
    /// The last line that was written.
    pub last_link: Link,
    /// The time of the last record that an earlier daemon wrote.
    pub last_found_micros: Option<i64>,
    head: Option<Arc<File>>,
    /// `None` while the file cannot be opened.
    file: Option<OpenLog>,
    backlog: VecDeque<Vec<u8>>,
    backlog_bytes: usize,
    /// The number of dropped records that no `lost` record reports yet.
    uncounted: u64,
    /// Why the last write failed. It is empty if that write succeeded.
    pub error: String,
    unsynced: bool,
    syslog: Option<Syslog>,
    /// The number of records dropped since the daemon started, or left unwritten by the one before.
    pub lost: u64,
    unwritten_counts: Vec<File>,
    /// What was wrong with the head file.
    head_fault: Option<&'static str>,
}

/// What has been written but may not be on the disk yet.
pub struct Unsynced {
    log: File,
    head: Option<(Arc<File>, String)>,
}

impl Unsynced {
    /// The head follows the log, so that a power failure does not look like a removal.
    pub fn sync(self) {
        if let (Ok(()), Some((file, head))) = (self.log.sync_data(), self.head) {
            let _ = file.write_all_at(head.as_bytes(), 0);
        }
    }
}

impl AuditLog {
    /// Succeeds even if the log cannot be written, so that a bad disk does not refuse all logins.
    pub fn open(state_dir: &Path, config: &AuditConfig) -> Result<Self> {
        let path = state_dir.join(FILE_NAME);
        let run_dir = (state_dir == Path::new(STATE_DIR) && Registry::system().prepare().is_ok())
            .then_some(Path::new(SYSTEM_DIR));
        let open = |dir: &Path| RootPath::from_operator(dir.join(UNWRITTEN_COUNT)).open_private();
        let unwritten_counts =
            Vec::from_iter([state_dir].into_iter().chain(run_dir).flat_map(open));
        let lengths = unwritten_counts.iter().flat_map(File::metadata).map(|found| found.len());
        let left_unwritten = lengths.max().unwrap_or(0);
        let socket =
            config.syslog_socket.as_deref().unwrap_or(Path::new(base::logging::SYSLOG_SOCKET));
        let end =
            log_files::open_all(&path).iter().rev().find_map(LogFile::end).unwrap_or_default();
        let head = Link::read_head(state_dir);
        // The clock's file shows that there has been a chain, even if all of it is gone.
        let had_chain = end.link.seq > 0 || state_dir.join(clock::FILE).exists();
        let has_zeros =
            fs::read(state_dir.join(HEAD_FILE)).is_ok_and(|head| head.starts_with(&[0]));
        let head_fault = (head.is_none() && had_chain).then_some(if has_zeros {
            HEAD_HAD_ZEROS
        } else {
            HEAD_WAS_MISSING
        });
        // Later the disk may be full.
        let _ = RootPath::from_operator(older_files::directory(&path)).make_directory(0o700);
        let log = Self {
            syslog: config
                .syslog
                .then(|| Syslog::start(socket.into()))
                .transpose()
                .context("syslog")?,
            file: OpenLog::open(&path).ok(),
            max_bytes: config.max_bytes.0.into(),
            rotates_at: config.max_bytes.0.into(),
            rotations: 0,
            other_reserve: Reserve::of(&RootPath::from_operator(state_dir)),
            pruning_reserve: Reserve::for_pruning(&RootPath::from_operator(state_dir)),
            last_found_micros: Record { time: Some(end.time), ..Record::default() }.micros(),
            // If the log ends before the head, its end has been removed, and going on from the head
            // keeps that visible.
            last_link: head
                .filter(|head| head.seq > 0 && head.seq >= end.link.seq)
                .unwrap_or(end.link),
            head: RootPath::from_operator(state_dir.join(HEAD_FILE))
                .open_private()
                .ok()
                .map(Arc::new),
            path,
            backlog: VecDeque::new(),
            backlog_bytes: 0,
            uncounted: left_unwritten,
            error: String::new(),
            unsynced: false,
            lost: left_unwritten,
            unwritten_counts,
            head_fault,
        };
        if let Some(head) = log.head.as_ref().filter(|_| log.last_link.seq == 0) {
            // No crash may leave a chain without a head.
            let _ = head
                .write_all_at(log.last_link.to_head().as_bytes(), 0)
                .and_then(|()| head.sync_all());
        }
        Ok(log)
    }

    /// Logs the daemon's start, which has to be the first record after a line that a crash has torn.
    pub fn begin(&mut self) {
        let release = Some(env!("CARGO_PKG_VERSION").into());
        self.append(Record { release, ..Record::now("daemon_start", "", "") });
        if let Some(fault) = self.head_fault {
            self.note_reopening(fault);
        }
    }

    fn note_reopening(&mut self, why: &str) {
        tracing::warn!("{}: {why}", self.path.display());
        self.append(Record { message: Some(why.into()), ..Record::now("log_reopened", "", "") });
    }

    /// Opens the path again, in case a tool such as logrotate has moved the file away.
    pub fn reopen(&mut self) {
        if let Err(error) = self.change_file() {
            tracing::error!("cannot open {} again: {error}", self.path.display());
        }
    }

    /// Goes on in the file that has the log's name now, and passes the reserved blocks on to it.
    fn change_file(&mut self) -> io::Result<()> {
        let mut next = OpenLog::open(&self.path)?;
        let id = log_files::id_of(&next.file);
        if let Some(old) = self.file.take().filter(|old| log_files::id_of(&old.file) != id) {
            let reserved = old.reserved();
            old.close();
            let _ = next.reserve(reserved);
        }
        self.file = Some(next);
        Ok(())
    }

    /// Fills both reserves up, unless that would fill the disk. Returns what each has.
    pub fn hold_reserves(&mut self, space: &Space) -> [u64; 2] {
        let (wanted, held) = (space.reserve(), self.reserves());
        let missing: u64 = held.iter().map(|held| wanted.saturating_sub(*held)).sum();
        if missing > wanted / 16 && space.disk.free > wanted + missing {
            let _ = self.file.as_mut().map(|log| log.reserve(wanted));
            let _ = self.other_reserve.grow_to(wanted);
        }
        if space.disk.free > 2 * wanted {
            let _ = self.other_reserve.hold_inodes();
            if self.pruning_reserve.left() < wanted / 4 {
                let _ = self.pruning_reserve.grow_to(wanted / 4);
            }
        }
        self.rotates_at = match space.is_full() {
            // Whoever fills the disk could take the reserved blocks while they are passed on.
            true => u64::MAX,
            false => self.max_bytes.min(space.largest_log_file().max(MIN_EARLY_ROTATION_BYTES)),
        };
        self.reserves()
    }

    pub fn reserves(&self) -> [u64; 2] {
        [self.file.as_ref().map_or(0, OpenLog::reserved), self.other_reserve.left()]
    }

    pub fn append(&mut self, record: Record) {
        self.append_line(to_json_line(&record.stamped()));
    }

    pub fn append_line(&mut self, line: Vec<u8>) {
        if let Some(syslog) = &self.syslog {
            syslog.send(&line);
        }
        if self.backlog_bytes > MAX_BACKLOG_BYTES {
            self.uncounted += 1;
            self.lost += 1;
        } else {
            self.backlog_bytes += line.len();
            self.backlog.push_back(line);
        }
    }

    /// Writes a line at once, and returns whether it could. If not, the line is not kept.
    pub fn write_now(&mut self, line: &[u8]) -> bool {
        self.flush();
        if self.error.is_empty() {
            match self.write(line) {
                Ok(()) => self.syslog.iter().for_each(|syslog| syslog.send(line)),
                Err(error) => self.note_failure(&error),
            }
        }
        self.error.is_empty()
    }

    /// Writes the appended records. Any that cannot be written stay in memory for the next flush.
    pub fn flush(&mut self) {
        if let Some(change) = self.file.as_ref().and_then(OpenLog::outside_change) {
            self.file = None;
            self.note_reopening(change);
        }
        if let Err(error) = self.write_backlog() {
            self.note_failure(&error);
        }
    }

    fn note_failure(&mut self, error: &io::Error) {
        let error = format!("cannot write {}: {error}", self.path.display());
        if self.error.is_empty() {
            tracing::error!("{error}; keeping records in memory");
        }
        self.error = error;
    }

    fn write_backlog(&mut self) -> io::Result<()> {
        while let Some(line) = self.backlog.pop_front() {
            if let Err(error) = self.write(&line) {
                self.backlog.push_front(line);
                return Err(error);
            }
            self.backlog_bytes -= line.len();
        }
        // The count is kept apart until its record is written, so that a restart does not lose it.
        if self.uncounted > 0 {
            let line = to_json_line(&Record::lost("audit_log", self.uncounted).stamped());
            self.write(&line)?;
            self.syslog.iter().for_each(|syslog| syslog.send(&line));
            self.uncounted = 0;
        }
        self.error.clear();
        Ok(())
    }

    /// How many records would be lost if the daemon stopped now.
    pub fn unwritten(&self) -> u64 {
        self.backlog.len() as u64 + self.uncounted
    }

    pub fn records_in_memory(&self) -> u64 {
        self.backlog.len() as u64
    }

    /// Notes that number on disk, so that the next daemon can report the loss.
    pub fn save_unwritten_count(&self) {
        let differs = |file: &&File| file.metadata().is_ok_and(|now| now.len() != self.unwritten());
        for file in self.unwritten_counts.iter().filter(differs) {
            let _ = file.set_len(self.unwritten());
        }
    }

    /// The caller syncs the result without the log's lock, since that is slow.
    pub fn take_unsynced(&mut self) -> Option<Unsynced> {
        let log = self.file.as_ref().filter(|_| std::mem::take(&mut self.unsynced))?;
        let head = self.head.clone().map(|file| (file, self.last_link.to_head()));
        Some(Unsynced { log: log.file.try_clone().ok()?, head })
    }

    fn write(&mut self, line: &[u8]) -> io::Result<()> {
        let (line, link) = self.last_link.append(line);
        let size = self.opened()?.size;
        if size > 0 && size + line.len() as u64 > self.rotates_at {
            // If no file can be made, this one goes on.
            let _ = self.rotate();
        }
        self.opened()?;
        self.file.iter_mut().try_for_each(|log| log.write(&line, &self.other_reserve))?;
        (self.last_link, self.unsynced) = (link, true);
        Ok(())
    }

    fn opened(&mut self) -> io::Result<&mut OpenLog> {
        let log = self.file.take().map_or_else(|| OpenLog::open(&self.path), Ok)?;
        Ok(self.file.insert(log))
    }

    pub fn rotate(&mut self) -> io::Result<()> {
        self.opened()?;
        let next = RootPath::from_operator(self.path.with_extension("next"));
        next.open_private()?;
        let gap = (0..u32::MAX).find(|age| !rotated(&self.path, *age).exists()).unwrap_or(0);
        for age in (0..gap).rev() {
            fs::rename(rotated(&self.path, age), rotated(&self.path, age + 1))?;
        }
        fs::rename(&*next, &self.path)?;
        self.rotations += 1;
        self.change_file()
    }

    /// Moves the oldest rotated file among the older ones, if `is_due` says so of the number of
    /// rotated files and of its path. Returns whether it did.
    pub fn retire_oldest(&mut self, is_due: impl Fn(usize, &Path) -> bool) -> io::Result<bool> {
        let numbers = log_files::rotation_numbers(&self.path);
        let oldest = numbers.last().map(|number| rotated(&self.path, *number));
        let Some(oldest) = oldest.filter(|path| is_due(numbers.len(), path)) else {
            return Ok(false);
        };
        let directory = RootPath::from_operator(older_files::directory(&self.path));
        directory.make_directory(0o700).map_err(io::Error::other)?;
        fs::rename(oldest, OlderFile::next(&self.path).uncompressed).map(|()| true)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use base::values::Bounded;

    fn counts(path: &Path) -> Vec<u64> {
        let text = fs::read_to_string(path).unwrap();
        text.lines().filter_map(|line| serde_json::from_str::<Record>(line).ok()?.count).collect()
    }

    #[test]
    fn rotation_keeps_all_records_in_order() {
        let dir = tempfile::tempdir().unwrap();
        let config = AuditConfig { max_bytes: Bounded(4096), ..AuditConfig::default() };
        let mut log = AuditLog::open(dir.path(), &config).unwrap();
        for count in 0..300 {
            log.append(Record::lost("test", count));
            log.flush();
            log.retire_oldest(|count, _| count > 2).unwrap();
        }
        let files = log_files::open_all(&log.path);
        let kept: Vec<u64> = files.iter().flat_map(|file| counts(&file.path())).collect();
        assert_eq!(kept, (0..300).collect::<Vec<_>>());
        assert!(files.len() > 10 && !rotated(&log.path, 3).exists());
        assert!(fs::metadata(rotated(&log.path, 1)).unwrap().len() <= 4096);
    }

    #[test]
    fn a_torn_line_spoils_no_other() {
        let dir = tempfile::tempdir().unwrap();
        fs::write(dir.path().join(FILE_NAME), "{\"count\":1}\n{\"cou").unwrap();
        let mut log = AuditLog::open(dir.path(), &AuditConfig::default()).unwrap();
        log.append(Record::lost("test", 2));
        log.flush();
        assert_eq!(counts(&log.path), [1, 2]);
    }

    #[test]
    fn what_memory_cannot_hold_either_is_counted() {
        let dir = tempfile::tempdir().unwrap();
        let mut log = AuditLog::open(dir.path(), &AuditConfig::default()).unwrap();
        log.file = OpenLog::open("/dev/full".as_ref()).ok();
        for count in 100..105 {
            log.append(Record::lost(&"x".repeat(6 << 20), count));
            log.flush();
        }
        log.reopen();
        log.flush();
        assert_eq!(counts(&log.path), [100, 101, 102, 2]);
    }
}
