//! Matches each `exit` record with its `exec` record.

use super::reader::LogReader;
use evidence::log_files::id_of;
use record::Record;
use std::{
    collections::HashMap,
    fs::File,
    hash::{BuildHasher, RandomState},
    os::unix::fs::FileExt,
    path::Path,
};

/// Limits the execs remembered per login, since allowlisted commands never get an exit record.
const MAX_REMEMBERED: usize = 4096;
/// Not every login has a record of its end, so everything is forgotten from time to time.
const MAX_REMEMBERED_BYTES: usize = 32 << 20;
const MAX_SEARCHES: usize = 8;
/// The index does not cover the older files, so execs in those are searched for, up to so many.
const MAX_SEARCHES_IN_OLDER_FILES: usize = 100;

type LoggedCommand = (Option<String>, Option<Vec<String>>, Option<String>);

/// A record's host and session.
type LoginKey = (Option<String>, Option<String>);

fn login_key(record: &Record) -> LoginKey {
    (record.host.clone(), record.session.clone())
}

/// Remembers running commands. It must be given records in log order, starting at any point.
#[derive(Default)]
pub struct ExitJoiner {
    logins: HashMap<LoginKey, HashMap<u64, LoggedCommand>>,
    /// Roughly the size of all that has been added since `logins` was last empty.
    added_bytes: usize,
}

fn command_of(exec: &Record) -> LoggedCommand {
    (exec.command.clone(), exec.args.clone(), exec.run_as.clone())
}

impl ExitJoiner {
    /// Gives an exit the `command`, `args` and `run_as` of its exec, if that has been seen.
    pub fn join(&mut self, record: &mut Record) {
        if self.added_bytes > MAX_REMEMBERED_BYTES {
            *self = Self::default();
        }
        let session = &login_key(record);
        match (record.event.as_deref(), record.seq, record.exec_seq) {
            (Some("exec"), Some(seq), _) if record.outcome.as_deref() != Some("prevented") => {
                let words = record.command.iter().chain(record.args.iter().flatten());
                self.added_bytes += 300 + words.map(|word| word.len() + 50).sum::<usize>();
                let running = self.logins.entry(session.clone()).or_default();
                if running.len() >= 2 * MAX_REMEMBERED {
                    running.retain(|other, _| seq.saturating_sub(*other) < MAX_REMEMBERED as u64);
                }
                running.insert(seq, command_of(record));
            }
            (Some("exit"), _, Some(seq)) => {
                if let Some(found) =
                    self.logins.get_mut(session).and_then(|running| running.remove(&seq))
                {
                    (record.command, record.args, record.run_as) = found;
                }
            }
            (Some("session_end"), ..) => _ = self.logins.remove(session),
            _ => {}
        }
    }
}

/// Finds the execs of exits that the joiner has not seen.
pub struct ExecFinder<'a> {
    log: &'a Path,
    searches: usize,
    searches_in_older_files: usize,
    pub is_following: bool,
    index: Option<ExecIndex>,
}

/// Where each exec of the log is, by a hash of its login and number.
struct ExecIndex {
    reader: LogReader,
    hasher: RandomState,
    files: Vec<File>,
    /// The file, and the offset and length of the line.
    places: HashMap<u64, (u32, u64, u32)>,
}

impl ExecIndex {
    /// Reads what has been added to the log since the last call.
    fn catch_up(&mut self) -> Option<()> {
        while let Some((record, line)) = self.reader.next() {
            if record.event.as_deref() == Some("exec") {
                let (file, end) = self.reader.position()?;
                if self.files.last().map(id_of) != Some(id_of(file)) {
                    self.files.push(file.try_clone().ok()?);
                }
                let place = (
                    self.files.len() as u32 - 1,
                    end.checked_sub(line.len() as u64)?,
                    line.len() as u32,
                );
                self.places.insert(self.hasher.hash_one((login_key(&record), record.seq)), place);
            }
        }
        Some(())
    }

    fn find(&mut self, exit: &Record) -> Option<Record> {
        self.catch_up();
        let (file, offset, length) =
            *self.places.get(&self.hasher.hash_one((login_key(exit), exit.exec_seq)))?;
        let mut line = vec![0; length as usize];
        self.files[file as usize].read_exact_at(&mut line, offset).ok()?;
        serde_json::from_slice(&line).ok()
    }
}

impl<'a> ExecFinder<'a> {
    pub fn new(log: &'a Path) -> Self {
        Self { log, searches: 0, searches_in_older_files: 0, is_following: false, index: None }
    }

    /// Fills in the command of an exit. The first few execs are searched for from the log's end.
    /// After that, one pass over the whole log is cheaper.
    pub fn complete(&mut self, exit: &mut Record) {
        if exit.exec_seq.is_none() || exit.command.is_some() {
            return;
        }
        self.searches += 1;
        if self.searches > MAX_SEARCHES && self.index.is_none() {
            self.index = LogReader::open(self.log).ok().map(|mut reader| {
                reader.is_quiet = true;
                if reader.skip_older_files() {
                    self.searches_in_older_files = MAX_SEARCHES_IN_OLDER_FILES;
                }
                let (hasher, files, places) = Default::default();
                ExecIndex { reader, hasher, files, places }
            });
        }
        let found = self.index.as_mut().and_then(|index| index.find(exit));
        // The index does not follow the log through a rotation, which `--follow` may meet.
        let is_worth_a_search =
            self.index.is_none() || self.is_following || self.searches_in_older_files > 0;
        self.searches_in_older_files =
            self.searches_in_older_files.saturating_sub(found.is_none().into());
        if let Some(exec) =
            found.or_else(|| is_worth_a_search.then(|| find_exec(exit, self.log))?)
        {
            (exit.command, exit.args, exit.run_as) = command_of(&exec);
        }
    }
}

fn find_exec(exit: &Record, log: &Path) -> Option<Record> {
    let began =
        exit.micros()?.saturating_sub(i64::try_from(exit.elapsed_ms?).ok()?.saturating_mul(1000));
    let mut bytes: u64 = 256 << 10;
    loop {
        let mut reader = LogReader::open(log).ok()?;
        reader.is_quiet = true;
        // The exec may be timestamped before its verdict, which can be slow.
        reader.skip_before(began.saturating_sub(3_600_000_000));
        reader.only_session(exit.session.as_ref()?);
        let has_more = reader.skip_to_last(bytes);
        let is_it =
            |record: &Record| login_key(record) == login_key(exit) && record.seq == exit.exec_seq;
        match reader.map(|(record, _)| record).find(is_it) {
            None if has_more => bytes = bytes.saturating_mul(8),
            found => return found,
        }
    }
}
