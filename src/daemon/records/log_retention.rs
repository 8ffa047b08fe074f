//! Decides when the oldest rotated file of the audit log is removed, and removes it.

use daemon_config::audit::AuditConfig;
use evidence::{archive_progress::Progress, chain::Link, log_files};
use host::paths::FileId;
use record::{Record, rotated};
use std::{
    collections::HashMap,
    fs::{self, File},
    io::{BufRead, BufReader},
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

const DAY: Duration = Duration::from_secs(86_400);
/// Files also expire without a rotation, as they grow older.
const CHECK_EVERY: Duration = Duration::from_secs(60);

pub struct LogRetention {
    log: PathBuf,
    pub keep: u32,
    keep_for: Option<Duration>,
    pub is_archived: bool,
    next_check: Instant,
    /// A file that has been found to hold several users' records, so that it is not read again.
    shared_file: Option<FileId>,
}

fn lines(path: &Path) -> impl Iterator<Item = Vec<u8>> {
    let file = File::open(path).into_iter().map(BufReader::new);
    let lines = file.flat_map(|file| file.split(b'\n').map_while(Result::ok));
    lines.map(|mut line| {
        line.push(b'\n');
        line
    })
}

fn user_of(line: &[u8]) -> Option<&[u8]> {
    log_files::user_in(line).filter(|user| !user.is_empty())
}

impl LogRetention {
    pub fn new(log: &Path, config: &AuditConfig) -> Self {
        Self {
            log: log.into(),
            keep: config.keep.0,
            keep_for: config.keep_days.map(|days| DAY * days.0),
            is_archived: false,
            next_check: Instant::now(),
            shared_file: None,
        }
    }

    pub fn note_rotation(&mut self) {
        self.next_check = Instant::now();
    }

    /// Removes the files that have expired, and returns the records that say so.
    pub fn remove_expired(&mut self) -> Vec<Record> {
        let mut records = Vec::new();
        let now = Instant::now();
        if now < self.next_check {
            return records;
        }
        self.next_check = now + CHECK_EVERY;
        let mut numbers = log_files::rotation_numbers(&self.log);
        while let Some(oldest) = numbers.pop_last().map(|number| rotated(&self.log, number))
            && let Some(limit) = self.limit_reached(&oldest, numbers.len() + 1)
        {
            let last = File::open(&oldest).ok().and_then(|file| log_files::last_record(&file));
            let unshipped = self.unshipped_records(&oldest, last.as_deref());
            if let Err(error) = fs::remove_file(&oldest) {
                tracing::error!("cannot remove {}: {error}", oldest.display());
                break;
            }
            self.shared_file = None;
            records.extend(last.map(|line| Link::of(&line)).map(|last| Record {
                message: Some(limit.into()),
                last_seq: Some(last.seq),
                last_hash: Some(last.hash),
                ..Record::now("log_removed", "", "")
            }));
            records.extend((unshipped > 0).then(|| Record::lost("archive", unshipped)));
        }
        records
    }

    /// Names the setting by which the oldest of `count` rotated files has to go, if there is one.
    fn limit_reached(&mut self, oldest: &Path, count: usize) -> Option<&'static str> {
        let found = fs::metadata(oldest).ok()?;
        let age = found.modified().ok()?.elapsed().unwrap_or_default();
        if let Some(keep_for) = self.keep_for {
            return (age > keep_for).then_some("keep_days");
        }
        if count <= self.keep as usize {
            return None;
        }
        // A user who fills the log must not push the last day's records of other users out of it.
        let id = Some(FileId::from(&found));
        if age < DAY && (self.shared_file == id || self.has_other_users(oldest)) {
            self.shared_file = id;
            return None;
        }
        Some("keep")
    }

    /// Whether a file has records of anyone but the user who wrote most of the newest rotated file.
    fn has_other_users(&self, file: &Path) -> bool {
        let mut bytes: HashMap<Vec<u8>, usize> = HashMap::new();
        for line in lines(&rotated(&self.log, 1)) {
            if let Some(user) = user_of(&line) {
                *bytes.entry(user.into()).or_default() += line.len();
            }
        }
        let heaviest = bytes.into_iter().max_by_key(|(_, bytes)| *bytes).map(|(user, _)| user);
        lines(file).any(|line| user_of(&line).is_some_and(|user| Some(user) != heaviest.as_deref()))
    }

    fn unshipped_records(&self, file: &Path, last_line: Option<&[u8]>) -> u64 {
        let state_dir = self.log.parent().filter(|_| self.is_archived);
        let Some(state_dir) = state_dir else { return 0 };
        let position = Progress::read(state_dir).unwrap_or_default().position;
        if last_line.is_none_or(|line| !position.is_before(line)) {
            return 0;
        }
        lines(file).filter(|line| position.is_before(line)).count() as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use base::values::Bounded;
    use std::time::SystemTime;

    /// Makes rotated files, newest first, from their users and their ages in hours. Returns how
    /// many are kept.
    fn kept(config: &AuditConfig, files: &[(&str, u32)]) -> usize {
        let dir = tempfile::tempdir().unwrap();
        let log = dir.path().join("audit.jsonl");
        for (number, (users, hours)) in (1..).zip(files) {
            let line = |user| format!("{{\"v\":1,\"user\":\"{user}\"}}\n");
            fs::write(rotated(&log, number), String::from_iter(users.chars().map(line))).unwrap();
            let file = File::open(rotated(&log, number)).unwrap();
            file.set_modified(SystemTime::now() - DAY / 24 * *hours).unwrap();
        }
        let removals = LogRetention::new(&log, config).remove_expired().len();
        assert_eq!(log_files::rotation_numbers(&log).len() + removals, files.len());
        files.len() - removals
    }

    #[test]
    fn only_old_records_and_those_of_the_heaviest_user_are_removed() {
        let by_count = AuditConfig { keep: Bounded(1), ..AuditConfig::default() };
        assert_eq!(kept(&by_count, &[("aab", 0), ("a", 1), ("a", 2)]), 1);
        assert_eq!(kept(&by_count, &[("aab", 0), ("a", 1), ("ab", 2), ("a", 3)]), 3);
        assert_eq!(kept(&by_count, &[("a", 0), ("b", 23), ("b", 25)]), 2);
        let by_age = AuditConfig { keep_days: Some(Bounded(2)), ..by_count };
        assert_eq!(kept(&by_age, &[("a", 0), ("a", 30), ("a", 47), ("a", 49)]), 3);
        assert_eq!(kept(&by_age, &[("a", 49)]), 0);
    }
}
