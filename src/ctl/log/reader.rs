//! Reading the audit log back, across its rotations.

use super::seek;
use crate::{
    base::error::{Context, Error, Result},
    host::paths::FileId,
    policy::Glob,
    record::{Record, recording::is_plain_id, rotated},
};
use jiff::{SignedDuration, Timestamp};
use regex::bytes::Regex;
use std::{
    collections::{BTreeSet, HashSet},
    fs::{self, File},
    io::{BufRead, BufReader, ErrorKind, Seek, SeekFrom},
    os::unix::fs::{FileExt, MetadataExt},
    path::{Path, PathBuf},
    time::Duration,
};

const EVENTS: [&str; 13] = [
    "session_start",
    "exec",
    "exit",
    "mapping",
    "agent",
    "session_end",
    "lost",
    "log_reopened",
    "rules",
    "operator",
    "gate",
    "recording_gap",
    "recording_removed",
];

#[derive(clap::Args)]
pub struct Filter {
    /// Only this user's records
    #[arg(long, value_name = "NAME")]
    pub user: Option<String>,
    /// Only this login's
    #[arg(long, value_name = "ID")]
    pub session: Option<String>,
    /// Only this kind
    #[arg(long, ignore_case = true, value_parser = EVENTS)]
    event: Option<String>,
    /// Only those with this decision
    #[arg(long, ignore_case = true, value_parser = ["allow", "deny"])]
    decision: Option<String>,
    /// Only execs whose command, or its last part, matches
    #[arg(long, value_name = "GLOB", value_parser = Glob::parse)]
    command: Option<Glob>,
    /// Only from this time on: 2030-01-31 (UTC), 2030-01-31T08:00:00Z, or so long ago: 90m, 12h, 7d
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    since: Option<Timestamp>,
    /// Only before this time, written in the same ways
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    until: Option<Timestamp>,
}

fn parse_time(text: &str) -> Result<Timestamp> {
    let days = text.strip_suffix('d').and_then(|days| days.parse::<u16>().ok());
    let ago =
        days.map(|days| SignedDuration::from_hours(24 * i64::from(days))).or(text.parse().ok());
    let time = ago.and_then(|ago| Timestamp::now().checked_sub(ago).ok());
    let time = time.or(text.parse().ok()).or(format!("{text}T00:00:00Z").parse().ok());
    time.ok_or_else(|| {
        Error::new("write a date, a time with its zone, or a length of time such as 90m")
    })
}

impl Filter {
    pub fn matches(&self, record: &Record) -> bool {
        let exactly =
            |wanted: &Option<String>, found: &Option<String>| wanted.is_none() || wanted == found;
        let word = |wanted: &Option<String>, found| {
            exactly(&wanted.as_deref().map(str::to_lowercase), found)
        };
        let command = |glob: &Glob, command: &str| {
            glob.matches(command.as_bytes())
                || glob.matches(crate::host::paths::basename(command.as_bytes()))
        };
        let time = || record.time.as_ref()?.parse::<Timestamp>().ok();
        exactly(&self.user, &record.user)
            && exactly(&self.session, &record.session)
            && word(&self.event, &record.event)
            && word(&self.decision, &record.decision)
            && self.command.as_ref().is_none_or(|glob| {
                record.command.as_ref().is_some_and(|found| command(glob, found))
            })
            && self.since.is_none_or(|since| time() >= Some(since))
            && self.until.is_none_or(|until| time().is_some_and(|time| time < until))
    }

    /// Whether the filter selects exits, so that `--command` must match them too.
    pub fn asks_for_exits(&self) -> bool {
        self.event.as_ref().is_some_and(|event| event.eq_ignore_ascii_case("exit"))
    }

    pub fn names_a_command(&self) -> bool {
        self.command.is_some()
    }

    /// Opens the log, and cheaply skips many of the records that the filter would reject.
    pub fn open(&self, path: &Path) -> Result<LogReader> {
        let mut reader = LogReader::open(path)?;
        if let Some(since) = self.since {
            reader.skip_to(since.as_microsecond());
        }
        if let Some(session) = &self.session {
            reader.only_session(session);
        }
        Ok(reader)
    }
}

pub struct LogReader {
    path: PathBuf,
    /// The files still to be read, oldest last. Keeping them open stops a rotation from hiding one.
    files: Vec<BufReader<File>>,
    /// How the newest file began, which changes if it is truncated and written again.
    first_bytes: Vec<u8>,
    line: Vec<u8>,
    /// Lines that do not match `needed`, or are older than `since`, are skipped unparsed.
    needed: Option<Regex>,
    since: String,
    /// Suppresses warnings about damaged lines, for a log that is read more than once.
    pub is_quiet: bool,
}

/// Opens the log and its rotated files. An interrupted rotation leaves a gap in their numbers.
fn open_newest_first(path: &Path) -> impl Iterator<Item = File> {
    let prefix = format!("{}.", path.file_name().unwrap_or_default().display());
    let entries = fs::read_dir(path.with_file_name(".")).into_iter().flatten().flatten();
    let age = |entry: fs::DirEntry| entry.file_name().to_str()?.strip_prefix(&prefix)?.parse().ok();
    // A rotation may add one more file meanwhile.
    let listed = Vec::from_iter(entries.filter_map(age).chain([0u32]));
    let ages = BTreeSet::from_iter(listed.iter().flat_map(|age| [*age, age.saturating_add(1)]));
    let mut seen = HashSet::new();
    let files = ages.into_iter().flat_map(|age| File::open(rotated(path, age)));
    files.filter(move |file| seen.insert(id_of(file)))
}

fn id_of(file: &File) -> Option<FileId> {
    file.metadata().ok().map(|found| FileId::from(&found))
}

/// The start of a file. It includes the time of the first record.
fn first_bytes(file: &File) -> Vec<u8> {
    let mut bytes = vec![0; 128];
    let count = file.read_at(&mut bytes, 0).unwrap_or(0);
    bytes.truncate(count);
    bytes
}

impl LogReader {
    pub fn open(path: &Path) -> Result<Self> {
        let mut files = Vec::from_iter(open_newest_first(path).map(BufReader::new));
        // A daemon that was killed during a rotation leaves only rotated files.
        match File::open(path) {
            Err(error) if error.kind() == ErrorKind::NotFound && !files.is_empty() => {}
            Ok(current) if files.is_empty() => files.push(BufReader::new(current)),
            opened => drop(opened.context(format_args!("cannot open {}", path.display()))?),
        }
        Ok(Self {
            path: path.into(),
            first_bytes: first_bytes(files[0].get_ref()),
            files,
            line: Vec::new(),
            needed: None,
            since: String::new(),
            is_quiet: false,
        })
    }

    /// Skips records that do not mention `session`.
    pub fn only_session(&mut self, session: &str) {
        // A text search works only for a plain id, since JSON can escape other characters.
        if is_plain_id(session) {
            self.needed = crate::policy::regex(session).ok();
        }
    }

    /// Skips records older than `since`. Call this before reading any record.
    pub fn skip_to(&mut self, since: i64) {
        self.since = Record::timestamp(since);
        for age in 0..self.files.len() {
            let offset = seek::offset_before(&mut self.files[age], since);
            let _ = seek::to_line(&mut self.files[age], offset);
            if offset > 0 {
                return self.files.truncate(age + 1);
            }
        }
    }

    /// Skips to roughly the last `bytes` of the log. Returns false if there was nothing to skip.
    pub fn skip_to_last(&mut self, mut bytes: u64) -> bool {
        for age in 0..self.files.len() {
            let file = &mut self.files[age];
            let length = file.get_ref().metadata().map_or(0, |found| found.len());
            let left = length.saturating_sub(file.stream_position().unwrap_or(0));
            if left > bytes {
                let _ = seek::to_line(file, length - bytes);
                self.files.truncate(age + 1);
                return true;
            }
            bytes -= left;
        }
        false
    }

    fn is_left_out(&self) -> bool {
        seek::time_in(&self.line).is_some_and(|time| time < self.since.as_bytes())
            || self.needed.as_ref().is_some_and(|needed| !needed.is_match(&self.line))
    }

    /// Sleeps briefly, and then opens any newer files that a rotation has created.
    pub fn await_more(&mut self) {
        std::thread::sleep(Duration::from_millis(100));
        if !first_bytes(self.files[0].get_ref()).starts_with(&self.first_bytes) {
            self.continue_in_copy();
        }
        let reading = self.files[0].get_ref();
        // The files that were rotated before a removed one have been read already.
        let is_removed = reading.metadata().is_ok_and(|found| found.nlink() == 0);
        let newer = open_newest_first(&self.path).take_while(|file| id_of(file) != id_of(reading));
        let is_newer = |file: &File| {
            !is_removed || seek::time_in(&first_bytes(file)) >= seek::time_in(&self.first_bytes)
        };
        let newer = Vec::from_iter(newer.filter(is_newer).map(BufReader::new));
        self.files.splice(..0, newer);
        self.first_bytes = first_bytes(self.files[0].get_ref());
    }

    /// After logrotate's `copytruncate`, reads the rest from the copy, and then the file anew.
    fn continue_in_copy(&mut self) {
        let position = self.files[0].stream_position().unwrap_or(0);
        let _ = self.files[0].rewind();
        let is_copy = |file: &File| first_bytes(file).starts_with(&self.first_bytes);
        let mut copy = open_newest_first(&self.path).find(is_copy);
        match copy.as_mut().map(|copy| copy.seek(SeekFrom::Start(position))) {
            Some(Ok(_)) => self.files.extend(copy.map(BufReader::new)),
            _ => self.line.clear(),
        }
    }
}

impl Iterator for LogReader {
    /// A record, and its line as it is stored.
    type Item = (Record, Vec<u8>);

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            let read = self.files.last_mut()?.read_until(b'\n', &mut self.line);
            if let Err(error) = &read {
                tracing::warn!("{}: {error}", self.path.display());
            }
            if self.line.ends_with(b"\n") && self.is_left_out() {
                self.line.clear();
            } else if self.line.ends_with(b"\n") {
                let line = std::mem::take(&mut self.line);
                match serde_json::from_slice(&line) {
                    Ok(record) => return Some((record, line)),
                    Err(_) if self.is_quiet => {}
                    Err(_) => tracing::warn!("{}: skipping a damaged line", self.path.display()),
                }
            } else if self.files.len() > 1 {
                self.files.pop();
                self.line.clear();
            } else {
                // A line without its end is still being written.
                return None;
            }
        }
    }
}
