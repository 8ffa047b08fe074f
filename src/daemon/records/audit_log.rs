//! Writes the audit log: appends chained lines, rotates by size, and survives a crash or a full disk.

use super::{log_retention::LogRetention, syslog::Syslog};
use base::error::{Context, Result};
use daemon_config::audit::AuditConfig;
use evidence::{
    chain::{HEAD_FILE, Link},
    log_files,
};
use host::root_files::RootPath;
use record::{FILE_NAME, Record, rotated, to_json_line};
use std::{
    collections::VecDeque,
    fs::{self, File, OpenOptions},
    io::{self, Write},
    os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt},
    path::{Path, PathBuf},
    sync::Arc,
};

/// The most that is buffered in memory while the disk is full.
const MAX_BACKLOG_BYTES: usize = 16 << 20;

/// With this many rotated files, the current one grows on instead, since a rotation renames them all.
const MAX_ROTATED_FILES: u32 = 900;

/// The length of this file is the number of records that were only in memory when the daemon last
/// looked. It has no content, so its length can be set on a full disk. A stored format, version 1.
const UNWRITTEN_COUNT: &str = "unwritten-records.v1";

pub struct AuditLog {
    path: PathBuf,
    max_bytes: u64,
    pub retention: LogRetention,
    /// The last line that was written.
    last_link: Link,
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
    unwritten_count: Option<File>,
}

struct OpenLog {
    file: File,
    size: u64,
    /// A crash left the last line incomplete, so the next record needs a newline before it.
    is_torn: bool,
}

impl OpenLog {
    fn open(path: &Path) -> io::Result<Self> {
        let file =
            OpenOptions::new().read(true).append(true).create(true).mode(0o600).open(path)?;
        let (size, mut last) = (file.metadata()?.len(), *b"\n");
        if size > 0 {
            file.read_exact_at(&mut last, size - 1)?;
        }
        Ok(Self { file, size, is_torn: last != *b"\n" })
    }

    /// Writes the whole line or nothing.
    fn write(&mut self, line: &[u8]) -> io::Result<()> {
        if self.is_torn {
            self.file.write_all(b"\n")?;
            (self.is_torn, self.size) = (false, self.size + 1);
        }
        let mut written = 0;
        while written < line.len() {
            match self.file.write(&line[written..]) {
                Ok(count @ 1..) => written += count,
                failed => {
                    let length = self.file.metadata()?.len();
                    self.file.set_len(length.saturating_sub(written as u64))?;
                    return Err(failed.err().unwrap_or(io::ErrorKind::WriteZero.into()));
                }
            }
        }
        self.size += line.len() as u64;
        Ok(())
    }

    /// Says what another program has done to the file since the last write, if anything.
    fn outside_change(&self) -> Option<&'static str> {
        let now = self.file.metadata().ok()?;
        match now.nlink() {
            0 => Some("the file was removed"),
            _ => (now.len() < self.size).then_some("the file was truncated"),
        }
    }
}

/// The link that the next record follows. If the log ends before the head file says, its end has
/// been removed, and going on from the head keeps that visible.
fn last_link(log: &Path, state_dir: &Path) -> Link {
    let last = log_files::open_newest_first(log).find_map(|file| log_files::last_record(&file));
    let last = last.map(|line| Link::of(&line)).unwrap_or_default();
    Link::read_head(state_dir).filter(|head| head.seq > 0 && head.seq >= last.seq).unwrap_or(last)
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
        let unwritten_count =
            RootPath::from_operator(state_dir.join(UNWRITTEN_COUNT)).open_private().ok();
        let left_unwritten = unwritten_count.as_ref().and_then(|file| file.metadata().ok());
        let left_unwritten = left_unwritten.map_or(0, |found| found.len());
        let socket =
            config.syslog_socket.as_deref().unwrap_or(Path::new(base::logging::SYSLOG_SOCKET));
        Ok(Self {
            syslog: config
                .syslog
                .then(|| Syslog::start(socket.into()))
                .transpose()
                .context("syslog")?,
            file: OpenLog::open(&path).ok(),
            max_bytes: config.max_bytes.0.into(),
            retention: LogRetention::new(&path, config),
            last_link: last_link(&path, state_dir),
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
            unwritten_count,
        })
    }

    /// Opens the path again, in case a tool such as logrotate has moved the file away.
    pub fn reopen(&mut self) {
        match OpenLog::open(&self.path) {
            Ok(opened) => self.file = Some(opened),
            Err(error) => tracing::error!("cannot open {} again: {error}", self.path.display()),
        }
    }

    /// Returns the size of the record.
    pub fn append(&mut self, record: Record) -> usize {
        let line = to_json_line(&record.stamped());
        let bytes = line.len();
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
        bytes
    }

    /// Writes a record at once, and returns its size. If that fails, the record is not kept.
    pub fn write_now(&mut self, record: Record) -> Option<usize> {
        self.flush();
        let line = to_json_line(&record.stamped());
        if self.error.is_empty() {
            match self.write(&line) {
                Ok(()) => self.syslog.iter().for_each(|syslog| syslog.send(&line)),
                Err(error) => self.note_failure(&error),
            }
        }
        self.error.is_empty().then_some(line.len())
    }

    /// Writes the appended records. Any that cannot be written stay in memory for the next flush.
    pub fn flush(&mut self) {
        if let Some(change) = self.file.as_ref().and_then(OpenLog::outside_change) {
            tracing::warn!("{}: {change}", self.path.display());
            self.file = None;
            self.append(Record {
                message: Some(change.into()),
                ..Record::now("log_reopened", "", "")
            });
        }
        let mut written = self.write_backlog();
        let removals = self.retention.remove_expired();
        if !removals.is_empty() {
            removals.into_iter().for_each(|record| _ = self.append(record));
            written = self.write_backlog();
        }
        if let Err(error) = written {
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
        if let Some(file) = self.unwritten_count.as_ref().filter(differs) {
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
        if size > 0 && size + line.len() as u64 > self.max_bytes {
            self.rotate()?;
        }
        self.opened()?.write(&line)?;
        (self.last_link, self.unsynced) = (link, true);
        Ok(())
    }

    fn opened(&mut self) -> io::Result<&mut OpenLog> {
        let log = self.file.take().map_or_else(|| OpenLog::open(&self.path), Ok)?;
        Ok(self.file.insert(log))
    }

    fn rotate(&mut self) -> io::Result<()> {
        let most = MAX_ROTATED_FILES.max(self.retention.keep + 1);
        if rotated(&self.path, most).exists() {
            return Ok(());
        }
        // The head file is about to name a later line, so this file's lines must be on the disk.
        let _ = self.opened()?.file.sync_data();
        let gap = (0..most).find(|age| !rotated(&self.path, *age).exists()).unwrap_or(most);
        for age in (0..gap).rev() {
            fs::rename(rotated(&self.path, age), rotated(&self.path, age + 1))?;
        }
        self.file = None;
        self.retention.note_rotation();
        Ok(())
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
    fn rotation_keeps_the_newest_records_in_order() {
        let dir = tempfile::tempdir().unwrap();
        let config =
            AuditConfig { max_bytes: Bounded(4096), keep: Bounded(2), ..AuditConfig::default() };
        let mut log = AuditLog::open(dir.path(), &config).unwrap();
        for count in 0..300 {
            log.append(Record::lost("test", count));
            log.flush();
        }
        let kept: Vec<u64> =
            [2, 1, 0].iter().flat_map(|age| counts(&rotated(&log.path, *age))).collect();
        assert_eq!(kept, (kept[0]..300).collect::<Vec<_>>());
        assert!(kept.len() > 25 && !rotated(&log.path, 3).exists());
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
