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
    fs::{self, File},
    io::{BufRead, BufReader, Seek},
    path::{Path, PathBuf},
    time::Duration,
};

const EVENTS: [&str; 12] = [
    "session_start",
    "exec",
    "exit",
    "mapping",
    "agent",
    "session_end",
    "lost",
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
    line: Vec<u8>,
    /// Lines that do not match `needed`, or are older than `since`, are skipped unparsed.
    needed: Option<Regex>,
    since: String,
    /// Suppresses warnings about damaged lines, for a log that is read more than once.
    pub is_quiet: bool,
}

impl LogReader {
    pub fn open(path: &Path) -> Result<Self> {
        let current = File::open(path).context(format_args!("cannot open {}", path.display()))?;
        let older = (1..).map_while(|age| File::open(rotated(path, age)).ok());
        Ok(Self {
            path: path.into(),
            files: [current].into_iter().chain(older).map(BufReader::new).collect(),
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
        let id =
            |found: std::io::Result<fs::Metadata>| found.ok().map(|found| FileId::from(&found));
        let reading = id(self.files[0].get_ref().metadata());
        let files = (0..).map_while(|age| File::open(rotated(&self.path, age)).ok());
        let newer: Vec<_> =
            files.take_while(|file| id(file.metadata()) != reading).map(BufReader::new).collect();
        self.files.splice(..0, newer);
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
