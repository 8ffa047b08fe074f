//! Writes the audit log: appends lines, rotates by size, and survives a crash or a full disk.

use super::syslog::Syslog;
use crate::{
    base::error::{Context, Result},
    config::authd::AuditConfig,
    record::{FILE_NAME, Record, rotated, to_json_line},
};
use std::{
    collections::VecDeque,
    fs::{self, File, OpenOptions},
    io::{self, Write},
    os::unix::fs::{FileExt, OpenOptionsExt},
    path::{Path, PathBuf},
};

/// The most that is buffered in memory while the disk is full.
const MAX_BACKLOG_BYTES: usize = 16 << 20;

pub struct AuditLog {
    path: PathBuf,
    config: AuditConfig,
    file: File,
    size: u64,
    backlog: VecDeque<Vec<u8>>,
    backlog_bytes: usize,
    /// The number of dropped records that no `lost` record reports yet.
    uncounted: u64,
    failing: bool,
    unsynced: bool,
    syslog: Option<Syslog>,
    /// The number of records dropped since the daemon started.
    pub lost: u64,
}

/// Opens the log and returns its size. A line torn by a crash gets a newline, to protect the next.
fn open(path: &Path) -> io::Result<(File, u64)> {
    let mut file =
        OpenOptions::new().read(true).append(true).create(true).mode(0o600).open(path)?;
    let (size, mut last) = (file.metadata()?.len(), *b"\n");
    if size > 0 {
        file.read_exact_at(&mut last, size - 1)?;
    }
    let torn = last != *b"\n";
    if torn {
        file.write_all(b"\n")?;
    }
    Ok((file, size + u64::from(torn)))
}

impl AuditLog {
    pub fn open(state_dir: &Path, config: &AuditConfig) -> Result<Self> {
        let path = state_dir.join(FILE_NAME);
        let (file, size) = open(&path).context(format_args!("cannot open {}", path.display()))?;
        let socket = config
            .syslog_socket
            .as_deref()
            .unwrap_or(Path::new(crate::base::logging::SYSLOG_SOCKET));
        Ok(Self {
            syslog: config
                .syslog
                .then(|| Syslog::start(socket.into()))
                .transpose()
                .context("syslog")?,
            path,
            config: config.clone(),
            file,
            size,
            backlog: VecDeque::new(),
            backlog_bytes: 0,
            uncounted: 0,
            failing: false,
            unsynced: false,
            lost: 0,
        })
    }

    /// Opens the path again, in case a tool such as logrotate has moved the file away.
    pub fn reopen(&mut self) {
        match open(&self.path) {
            Ok(opened) => (self.file, self.size) = opened,
            Err(error) => tracing::error!("cannot open {} again: {error}", self.path.display()),
        }
    }

    pub fn append(&mut self, record: Record) {
        let line = to_json_line(&record.stamped());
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

    /// Writes the appended records. Any that cannot be written stay in memory for the next flush.
    pub fn flush(&mut self) {
        while let Some(line) = self.backlog.pop_front() {
            if let Err(error) = self.write(&line) {
                if !std::mem::replace(&mut self.failing, true) {
                    tracing::error!(
                        "cannot write {}: {error}; keeping records in memory",
                        self.path.display()
                    );
                }
                self.backlog.push_front(line);
                return;
            }
            self.backlog_bytes -= line.len();
            (self.failing, self.unsynced) = (false, true);
            if self.backlog.is_empty() && self.uncounted > 0 {
                let count = std::mem::take(&mut self.uncounted);
                self.append(Record::lost("audit_log", count));
            }
        }
    }

    /// How many records are not on disk, for a daemon that is about to stop.
    pub fn unwritten(&self) -> u64 {
        self.backlog.len() as u64 + self.uncounted
    }

    /// Returns the file if it needs a sync, so that the caller can sync it without the log's lock.
    pub fn take_unsynced(&mut self) -> Option<File> {
        std::mem::take(&mut self.unsynced).then(|| self.file.try_clone().ok())?
    }

    fn write(&mut self, line: &[u8]) -> io::Result<()> {
        if self.size > 0 && self.size + line.len() as u64 > self.config.max_bytes.0.into() {
            self.rotate()?;
        }
        let mut written = 0;
        while written < line.len() {
            match self.file.write(&line[written..]) {
                Ok(count @ 1..) => written += count,
                failed => {
                    // Remove the partial line, so that the file has only whole lines.
                    let length = self.file.metadata()?.len();
                    self.file.set_len(length.saturating_sub(written as u64))?;
                    return Err(failed.err().unwrap_or(io::ErrorKind::WriteZero.into()));
                }
            }
        }
        self.size += line.len() as u64;
        Ok(())
    }

    fn rotate(&mut self) -> io::Result<()> {
        // Stop at the first missing file, or repeated failed rotations would delete the old files.
        let keep = self.config.keep.0;
        let gap = (0..keep).find(|age| !rotated(&self.path, *age).exists()).unwrap_or(keep);
        for age in (0..gap).rev() {
            fs::rename(rotated(&self.path, age), rotated(&self.path, age + 1))?;
        }
        (self.file, self.size) = open(&self.path)?;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::values::Bounded;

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
        (0..300).for_each(|count| log.append(Record::lost("test", count)));
        log.flush();
        let kept: Vec<u64> =
            [2, 1, 0].iter().flat_map(|age| counts(&rotated(&log.path, *age))).collect();
        assert_eq!(kept, (kept[0]..300).collect::<Vec<_>>());
        assert!(kept.len() > 40 && !rotated(&log.path, 3).exists());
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
        log.file = File::create("/dev/full").unwrap();
        for count in 100..105 {
            log.append(Record::lost(&"x".repeat(6 << 20), count));
            log.flush();
        }
        log.reopen();
        log.flush();
        assert_eq!(counts(&log.path), [100, 101, 102, 2]);
    }
}
