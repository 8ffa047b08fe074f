//! Reading the audit log back, across its rotations.

use super::typed::TypedCommands;
use base::error::{Context, Result};
use evidence::{
    log_files::{LogFile, id_of, open_all, open_newest_first, time_in},
    older_files::{BUFFER_BYTES, OlderFile},
};
use record::{Record, recording::is_plain_id};
use regex::bytes::Regex;
use std::{
    fs::File,
    io::{BufRead, BufReader, ErrorKind, Seek, SeekFrom},
    os::unix::fs::{FileExt, MetadataExt},
    path::{Path, PathBuf},
    time::Duration,
};

pub struct LogReader {
    path: PathBuf,
    /// The older files still to be read, oldest last, and the one that is being read.
    older: Vec<OlderFile>,
    reading_older: Option<Box<dyn BufRead>>,
    /// The other files still to be read, oldest last. They are open, so no rotation hides one.
    files: Vec<BufReader<File>>,
    /// How the newest file began, which changes if it is truncated and written again.
    first_bytes: Vec<u8>,
    line: Vec<u8>,
    /// Lines that do not match `needed`, or are older than `since`, are skipped unparsed.
    needed: Option<Regex>,
    since: String,
    typed: Option<TypedCommands>,
    /// Suppresses warnings about damaged lines, for a log that is read more than once.
    pub is_quiet: bool,
}

/// The start of a file. It includes the time of the first record.
fn first_bytes(file: &File) -> Vec<u8> {
    let mut bytes = vec![0; 128];
    let count = file.read_at(&mut bytes, 0).unwrap_or(0);
    bytes.truncate(count);
    bytes
}

fn buffered(file: File) -> BufReader<File> {
    BufReader::with_capacity(BUFFER_BYTES, file)
}

impl LogReader {
    pub fn open(path: &Path) -> Result<Self> {
        let (mut older, mut files) = (Vec::new(), Vec::new());
        for file in open_all(path).into_iter().rev() {
            match file {
                LogFile::Older(file) => older.push(file),
                LogFile::Recent(file) => files.push(buffered(file)),
            }
        }
        // A daemon that was killed during a rotation leaves only rotated files.
        match File::open(path) {
            Err(error) if error.kind() == ErrorKind::NotFound && !files.is_empty() => {}
            Err(error) if error.kind() == ErrorKind::NotFound && !older.is_empty() => {
                files.push(buffered(File::open("/dev/null").context("/dev/null")?))
            }
            Ok(current) if files.is_empty() => files.push(buffered(current)),
            opened => drop(opened.context(format_args!("cannot open {}", path.display()))?),
        }
        Ok(Self {
            path: path.into(),
            first_bytes: first_bytes(files[0].get_ref()),
            older,
            reading_older: None,
            files,
            line: Vec::new(),
            needed: None,
            since: String::new(),
            typed: None,
            is_quiet: false,
        })
    }

    /// Skips records that do not mention `session`.
    pub fn only_session(&mut self, session: &str) {
        // A text search works only for a plain id, since JSON can escape other characters.
        if is_plain_id(session) {
            self.needed = policy::regex(session).ok();
        }
    }

    /// Skips all records but the execs that were typed, and their exits.
    pub fn only_typed(&mut self) {
        self.typed = Some(TypedCommands::default());
    }

    /// Skips records older than `since`, wherever they are: a clock may have been set back.
    pub fn skip_before(&mut self, since: i64) {
        self.since = Record::timestamp(since);
        self.older.retain(|file| file.summary().is_none_or(|summary| summary.latest >= self.since));
    }

    /// Skips the older files, and returns whether there are any.
    pub fn skip_older_files(&mut self) -> bool {
        !std::mem::take(&mut self.older).is_empty()
    }

    /// Skips to roughly the last `bytes` of the log. Returns false if nothing could be skipped.
    pub fn skip_to_last(&mut self, mut bytes: u64) -> bool {
        if self.typed.is_some() {
            return false;
        }
        for (age, file) in self.files.iter_mut().enumerate() {
            let length = file.get_ref().metadata().map_or(0, |found| found.len());
            if length > bytes {
                let _ = file
                    .seek(SeekFrom::Start(length - bytes - 1))
                    .and_then(|_| file.skip_until(b'\n'));
                self.files.truncate(age + 1);
                self.skip_older_files();
                return true;
            }
            bytes -= length;
        }
        let is_enough = |file: &OlderFile| {
            let was_enough = bytes == 0;
            bytes = bytes.saturating_sub(file.summary().map_or(0, |summary| summary.bytes));
            was_enough
        };
        let needed = self.older.iter().position(is_enough);
        needed.inspect(|count| self.older.truncate(*count)).is_some()
    }

    /// The file from which the last record came, unless that is an older one, and where its line ends.
    pub fn position(&mut self) -> Option<(&File, u64)> {
        let file = self.files.last_mut()?;
        let offset = file.stream_position().ok()?;
        Some((file.get_ref(), offset))
    }

    fn is_left_out(&self) -> bool {
        time_in(&self.line).is_some_and(|time| time < self.since.as_bytes())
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
        let is_newer =
            |file: &File| !is_removed || time_in(&first_bytes(file)) >= time_in(&self.first_bytes);
        let newer = Vec::from_iter(newer.filter(is_newer).map(buffered));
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
            Some(Ok(_)) => self.files.extend(copy.map(buffered)),
            _ => self.line.clear(),
        }
    }
}

impl Iterator for LogReader {
    /// A record, and its line as it is stored.
    type Item = (Record, Vec<u8>);

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            let mut opened = Ok(());
            if self.reading_older.is_none()
                && let Some(file) = self.older.pop()
            {
                opened = file.read_from(0).map(|reader| self.reading_older = Some(reader));
                self.reading_older.get_or_insert(Box::new(std::io::empty()));
            }
            let read = match &mut self.reading_older {
                Some(reader) => reader.read_until(b'\n', &mut self.line),
                None => self.files.last_mut()?.read_until(b'\n', &mut self.line),
            };
            if let Err(error) = opened.and(read) {
                tracing::warn!("{}: {error}", self.path.display());
            }
            if self.line.ends_with(b"\n") && self.is_left_out() {
                self.line.clear();
            } else if self.line.ends_with(b"\n") {
                let line = std::mem::take(&mut self.line);
                match serde_json::from_slice(&line) {
                    Ok(record)
                        if self.typed.as_mut().is_some_and(|typed| !typed.includes(&record)) => {}
                    Ok(record) => return Some((record, line)),
                    Err(_) if self.is_quiet => {}
                    Err(_) => tracing::warn!("{}: skipping a damaged line", self.path.display()),
                }
            } else if self.reading_older.take().is_some() {
                self.line.clear();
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
