//! Decides what is compressed and what is removed, and counts what each user has stored.
//!
//! Something is removed because of its age, because an operator says so, or to make up for what a
//! user writes who is short of room. The last takes only what has been shipped, and then what is
//! that user's own and over a week old.

use super::{
    log_history::{self, Draft, Removal, Thinning, add_to_summary, owner},
    recordings::{StoredRecording, modified_micros},
    sink::RecordSink,
};
use base::{
    error::{Context, Result},
    sync::lock,
};
use daemon_config::authd::AuthdConfig;
use evidence::{
    archive_progress::{LogPosition, Progress, shipped_bytes},
    log_files::{self, LogFile, time_in},
    older_files::{OlderFile, Summary},
};
use host::{disk::Reserve, paths::FileId, registry::Registry, root_files::RootPath};
use record::{FILE_NAME, Record, recording};
use rpc::proto::{PruneCall, PruneReply};
use std::{
    collections::HashMap,
    fs, io,
    path::{Path, PathBuf},
    sync::{
        Mutex, MutexGuard,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, Instant},
};

const SAFE_DAYS: u32 = 7;
const TICK: Duration = Duration::from_millis(250);
/// The files are gone through after each rotation, and otherwise this often.
const PASS_EVERY: Duration = Duration::from_secs(600);
const PASS_WHILE_SHORT_EVERY: Duration = Duration::from_millis(500);

pub struct Retention {
    uncompressed_files: usize,
    log_days: Option<u32>,
    recording_days: u32,
    pub archive_url: Mutex<Option<String>>,
    /// What has been read of each file of the log. Only one pass at a time holds this.
    summaries: Mutex<HashMap<FileKey, Summary>>,
    /// Why the last pass failed. It is empty if that pass succeeded.
    pub error: Mutex<String>,
    /// The bytes of recordings that were removed before they had been shipped to the archive.
    pub lost_unshipped: AtomicU64,
}

/// A rotated file is known by its inode. That can be used again, but not with the same first record.
type FileKey = (FileId, Vec<u8>);

impl Retention {
    pub fn new(config: &AuthdConfig) -> Self {
        let (archive_url, summaries, error, lost_unshipped) = Default::default();
        Self {
            uncompressed_files: config.audit.keep.0 as usize,
            log_days: config.audit.keep_days.map(|days| days.0),
            recording_days: config.recordings.keep_days.0,
            archive_url,
            summaries,
            error,
            lost_unshipped,
        }
    }
}

pub fn run_forever(sink: &RecordSink) -> ! {
    let mut is_first = true;
    loop {
        let (began, rotations) = (Instant::now(), lock(&sink.log).rotations);
        let mut pass = Pass::new(sink);
        if std::mem::take(&mut is_first) {
            pass.count();
        }
        let error = pass.tidy().err().map(|error| error.to_string()).unwrap_or_default();
        pass.count();
        drop(pass);
        if std::mem::replace(&mut *lock(&sink.retention.error), error.clone()) != error
            && !error.is_empty()
        {
            tracing::error!("{error}");
        }
        // With very many files, looking at them again and again must not take a whole processor.
        let (ended, rest) = (Instant::now(), PASS_WHILE_SHORT_EVERY.max(began.elapsed() * 4));
        while lock(&sink.log).rotations == rotations
            && ended.elapsed() < PASS_EVERY
            && (ended.elapsed() < rest || sink.budgets.heavy_users().is_empty())
        {
            std::thread::sleep(TICK);
        }
    }
}

/// Does what `sessionctl prune` asks for.
pub fn prune(sink: &RecordSink, call: &PruneCall) -> PruneReply {
    let mut pass = Pass::new(sink);
    pass.may_use_reserve = true;
    let error = pass.prune(call).err().map(|error| error.to_string()).unwrap_or_default();
    pass.count();
    PruneReply { error, ..pass.done }
}

struct Pass<'a> {
    sink: &'a RecordSink,
    log: PathBuf,
    summaries: MutexGuard<'a, HashMap<FileKey, Summary>>,
    /// How far the log has been shipped. It is `None` without an archive.
    shipped: Option<LogPosition>,
    is_shipping: bool,
    may_use_reserve: bool,
    done: PruneReply,
}

fn modified(path: &Path) -> i64 {
    path.metadata().map_or(i64::MAX, |found| modified_micros(&found))
}

fn length(file: &OlderFile) -> u64 {
    file.path().metadata().map_or(0, |found| found.len())
}

/// Divides bytes among a file's users, by how much each has in it.
fn parts_of(bytes: u64, summary: &Summary) -> impl Iterator<Item = (&String, u64)> {
    let part =
        move |own: &u64| u128::from(*own) * u128::from(bytes) / u128::from(summary.bytes.max(1));
    summary.users.iter().map(move |(user, own)| (user, part(own) as u64))
}

impl<'a> Pass<'a> {
    fn new(sink: &'a RecordSink) -> Self {
        let (summaries, url) =
            (lock(&sink.retention.summaries), lock(&sink.retention.archive_url).clone());
        // Progress in another archive, or in a log that has been begun anew since, does not count.
        let progress = Progress::read(&sink.state_dir).ok().filter(|progress| {
            Some(&progress.url) == url.as_ref()
                && progress.position.link.seq <= lock(&sink.log).last_link.seq
        });
        Self {
            sink,
            log: sink.state_dir.join(FILE_NAME),
            summaries,
            is_shipping: progress.is_some(),
            shipped: url.map(|_| progress.unwrap_or_default().position),
            may_use_reserve: false,
            done: PruneReply::default(),
        }
    }

    /// Tells the budgets what the files take.
    fn count(&mut self) {
        let (mut by_user, mut of_log, mut of_recordings) = (HashMap::<String, u64>::new(), 0, 0);
        for stored in self.sink.recordings.list() {
            of_recordings += stored.bytes();
            *by_user.entry(stored.user.clone()).or_default() += stored.bytes();
        }
        let mut known = std::mem::take(&mut *self.summaries);
        for file in log_files::open_all(&self.log) {
            let Some((bytes, summary)) = self.summary(&file, &mut known) else { continue };
            of_log += bytes;
            for (user, own) in parts_of(bytes, &summary) {
                *by_user.entry(user.clone()).or_default() += own;
            }
        }
        self.sink.budgets.set_stored(by_user, of_log + of_recordings, of_recordings);
    }

    /// The size of a file, and what it has. Only what is new in it since the last count is read.
    fn summary(
        &mut self,
        file: &LogFile,
        known: &mut HashMap<FileKey, Summary>,
    ) -> Option<(u64, Summary)> {
        let found = match file {
            LogFile::Recent(file) => file.metadata().ok()?,
            LogFile::Older(older) => match older.summary() {
                Some(summary) => return Some((length(older), summary)),
                None => older.path().metadata().ok()?,
            },
        };
        let first_line = file.lines_from(0).ok()?.next()?.ok()?.1;
        let key = (FileId::from(&found), time_in(&first_line).unwrap_or_default().to_vec());
        let mut summary = known.remove(&key).unwrap_or_default();
        let lines = file.lines_from(summary.bytes).ok()?.map_while(Result::ok);
        lines.for_each(|(_, line)| add_to_summary(&mut summary, &line));
        self.summaries.insert(key, summary.clone());
        Some((found.len(), summary))
    }

    fn tidy(&mut self) -> Result<()> {
        let RecordSink { retention, clock, budgets, .. } = self.sink;
        let expired = clock.days_ago(retention.recording_days);
        for stored in self.finished_recordings().iter().filter(|one| one.modified_micros < expired)
        {
            if self.unshipped_bytes(stored) == 0 {
                self.remove_recording(stored, "keep_days")?;
            }
        }
        let expired = retention.log_days.map_or(i64::MIN, |days| clock.days_ago(days));
        let is_short = !budgets.heavy_users().is_empty();
        self.retire(|count, oldest| {
            is_short || count > retention.uncompressed_files || modified(oldest) < expired
        })?;
        for file in OlderFile::all(&self.log) {
            if modified(file.path()) >= expired || self.unshipped_records(&file) > 0 {
                break;
            }
            self.remove_oldest(&file, "keep_days")?;
        }
        // Without room for that, removing something is all the more urgent.
        let compressed = self.compress();
        if is_short {
            self.count();
        }
        for (user, usage) in budgets.heavy_users() {
            if let Some(owed) = usage.owed(&budgets.space()) {
                let before = self.done.freed_bytes;
                let made = self.make_room(
                    &user,
                    before + owed,
                    usage.is_short_by_themselves(&budgets.space()),
                );
                budgets.note_removed(&user, self.done.freed_bytes - before);
                made?;
            }
        }
        compressed
    }

    fn retire(&self, is_due: impl Fn(usize, &Path) -> bool) -> Result<()> {
        while lock(&self.sink.log)
            .retire_oldest(&is_due)
            .context("cannot move a file of the log")?
        {}
        Ok(())
    }

    fn compress(&self) -> Result<()> {
        let files = OlderFile::all(&self.log);
        let has_room = |file: &OlderFile| self.sink.budgets.space().disk.free > length(file) / 4;
        files.iter().filter(|file| file.uncompressed.exists() && has_room(file)).try_for_each(
            |file| {
                let (before, compressed) =
                    (length(file), Draft::write(file, None).and_then(Draft::take_place));
                compressed
                    .context(format_args!("cannot compress {}", file.uncompressed.display()))?;
                let (saved, summary) =
                    (before.saturating_sub(length(file)), file.summary().unwrap_or_default());
                parts_of(saved, &summary)
                    .for_each(|(user, own)| self.sink.budgets.note_removed(user, own));
                Ok(())
            },
        )
    }

    /// Removes files for `user` until `goal` bytes have been freed in this pass.
    fn make_room(&mut self, user: &str, goal: u64, may_take_own: bool) -> Result<()> {
        let mut own = self.finished_recordings();
        own.retain(|stored| stored.user == user);
        if self.is_shipping {
            for stored in std::mem::take(&mut own) {
                match self.done.freed_bytes < goal && self.unshipped_bytes(&stored) == 0 {
                    true => self.remove_recording(&stored, "room, after shipping")?,
                    false => own.push(stored),
                }
            }
            for file in OlderFile::all(&self.log) {
                if self.done.freed_bytes >= goal || self.unshipped_records(&file) > 0 {
                    break;
                }
                self.remove_oldest(&file, "room, after shipping")?;
            }
        }
        let safe_from = if may_take_own { self.sink.clock.days_ago(SAFE_DAYS) } else { i64::MIN };
        for stored in own.iter().filter(|stored| stored.modified_micros < safe_from) {
            if self.done.freed_bytes < goal {
                self.remove_recording(stored, "the user's share")?;
            }
        }
        let is_unwanted = &|line: &[u8]| owner(line).as_deref() == Some(user);
        for file in OlderFile::all(&self.log) {
            if self.done.freed_bytes < goal
                && modified(file.path()) < safe_from
                && file.summary().is_some_and(|summary| summary.users.contains_key(user))
            {
                self.thin(&file, &Thinning { is_unwanted, user }, "the user's share")?;
            }
        }
        Ok(())
    }

    fn prune(&mut self, call: &PruneCall) -> Result<()> {
        let (cause, user) = (format!("prune by {}", call.operator), &*call.user);
        for stored in self.finished_recordings() {
            if stored.modified_micros >= call.before_micros || !["", &stored.user].contains(&user) {
                continue;
            }
            match call.unshipped || self.unshipped_bytes(&stored) == 0 {
                true => self.remove_recording(&stored, &cause)?,
                false => self.done.unshipped_files += 1,
            }
        }
        let before = Record::timestamp(call.before_micros);
        let is_unwanted = &|line: &[u8]| {
            time_in(line).is_some_and(|time| time < before.as_bytes())
                && owner(line).is_some_and(|owner| ["", &owner].contains(&user))
        };
        let has_any = |summary: &Summary| {
            summary.earliest < before && (user.is_empty() || summary.users.contains_key(user))
        };
        // Only older files are changed, and they are older than all rotated ones.
        let (mut known, files) = (self.summaries.clone(), log_files::open_all(&self.log));
        let mut is_touched = |file: &LogFile| {
            matches!(file, LogFile::Recent(_))
                && self.summary(file, &mut known).is_some_and(|(_, summary)| has_any(&summary))
        };
        if let Some(untouched) = files.iter().rev().position(&mut is_touched) {
            if untouched == 0 {
                let rotated = self.with_reserve(|| lock(&self.sink.log).rotate());
                rotated.context("cannot rotate the log")?;
            }
            self.retire(|count, _| count >= untouched)?;
        }
        drop(files);
        let mut is_oldest = user.is_empty();
        for file in OlderFile::all(&self.log) {
            let summary = self.summary(&LogFile::Older(file.clone()), &mut known);
            let summary = summary.map(|(_, summary)| summary).unwrap_or_default();
            if !has_any(&summary) {
                is_oldest = false;
            } else if !call.unshipped && self.unshipped_records(&file) > 0 {
                (is_oldest, self.done.unshipped_files) = (false, self.done.unshipped_files + 1);
            } else if is_oldest && summary.latest < before {
                self.remove_oldest(&file, &cause)?;
            } else {
                is_oldest = false;
                self.thin(&file, &Thinning { is_unwanted, user }, &cause)?;
            }
        }
        Ok(())
    }

    /// The oldest comes first. Those of open logins are never removed.
    fn finished_recordings(&self) -> Vec<StoredRecording> {
        let (mut all, open) = (self.sink.recordings.list(), Registry::system().open_ids());
        all.retain(|stored| !open.contains(&stored.session));
        all
    }

    /// This is 0 without an archive.
    fn unshipped_bytes(&self, stored: &StoredRecording) -> u64 {
        match (&self.shipped, self.is_shipping) {
            (None, _) => 0,
            (_, true) => {
                stored.length.saturating_sub(shipped_bytes(&self.sink.state_dir, &stored.session))
            }
            (_, false) => stored.length,
        }
    }

    /// How many records the archive lacks up to the end of a file. This is 0 without an archive.
    fn unshipped_records(&self, file: &OlderFile) -> u64 {
        match self.shipped.as_ref().zip(LogFile::Older(file.clone()).end()) {
            Some((shipped, end)) if shipped.is_before(&end) => {
                (end.link.seq - shipped.link.seq).max(1)
            }
            _ => 0,
        }
    }

    /// Logs a removal before it is made, so that no crash leaves one unexplained.
    fn announce(&self, records: impl IntoIterator<Item = Record>) -> Result<()> {
        records.into_iter().for_each(|record| self.sink.note(record));
        self.sink.sync_to_disk();
        // Otherwise nothing could be freed once the reserve is used up. The records wait in memory.
        if !self.sink.is_writable() && !self.may_use_reserve {
            bail!("nothing is removed while the audit log cannot be written");
        }
        Ok(())
    }

    fn remove_recording(&mut self, stored: &StoredRecording, cause: &str) -> Result<()> {
        let unshipped = self.unshipped_bytes(stored);
        self.announce([Record {
            message: Some(cause.into()),
            unshipped_bytes: Some(unshipped).filter(|bytes| *bytes > 0),
            ..Record::now("recording_removed", &stored.session, &stored.user)
        }])?;
        let removed = self.sink.recordings.remove(stored);
        removed.context(format_args!("cannot remove {}", stored.path.display()))?;
        self.sink.retention.lost_unshipped.fetch_add(unshipped, Ordering::Relaxed);
        self.done.recordings += 1;
        self.done.freed_bytes += stored.bytes();
        Ok(())
    }

    /// Logs that records of `file` go, and logs again what they say of recordings that stay.
    fn announce_removal(
        &mut self,
        file: &OlderFile,
        mut removal: Removal,
        record: Record,
    ) -> Result<()> {
        if removal.follows_unknown_records {
            let stored = self.sink.recordings.list().into_iter();
            for one in stored.filter(|one| one.modified_micros <= modified(file.path())) {
                let unknown = Record { user: Some(one.user), ..Record::default() };
                removal.recordings.entry(one.session).or_insert(unknown);
            }
        }
        let again = |(session, last): (String, Record)| {
            let Record { user, bytes, digest, complete, .. } = last;
            recording::path(&self.sink.state_dir, &session).ok()?.exists().then(|| Record {
                bytes,
                digest,
                complete,
                ..Record::now("recording_digest", &session, &user.unwrap_or_default())
            })
        };
        let unshipped = self.unshipped_records(file).min(removal.records);
        let records = removal.recordings.into_iter().filter_map(again);
        let record = Record { count: Some(removal.records), ..record };
        self.announce(
            records
                .chain([record])
                .chain((unshipped > 0).then(|| Record::lost("archive", unshipped))),
        )?;
        self.done.records += removal.records;
        Ok(())
    }

    fn remove_oldest(&mut self, file: &OlderFile, cause: &str) -> Result<()> {
        let (bytes, end) = (length(file), LogFile::Older(file.clone()).end());
        let (last_seq, last_hash) = end.map(|end| (end.link.seq, end.link.hash)).unzip();
        let record = Record {
            message: Some(cause.into()),
            last_seq,
            last_hash,
            ..Record::now("log_removed", "", "")
        };
        self.announce_removal(file, log_history::removal_of(file), record)?;
        let _ = fs::remove_file(&file.uncompressed);
        RootPath::from_operator(&file.compressed).remove_if_present()?;
        self.done.freed_bytes += bytes;
        Ok(())
    }

    /// `prune` has a reserve of its own, since nobody could free space once the others are used up.
    fn with_reserve<T>(&self, mut write: impl FnMut() -> io::Result<T>) -> io::Result<T> {
        let reserve = Reserve::for_pruning(&RootPath::from_operator(&self.sink.state_dir));
        if self.may_use_reserve { reserve.bridge(reserve.left() / 8, write) } else { write() }
    }

    fn thin(&mut self, file: &OlderFile, thinning: &Thinning, cause: &str) -> Result<()> {
        let before = OlderFile::all(&self.log).into_iter().take_while(|other| other != file).last();
        let before = before.and_then(|file| LogFile::Older(file).end()).map(|end| end.link);
        let (bytes, draft) = (
            length(file),
            self.with_reserve(|| Draft::write(file, Some((thinning, before.as_ref())))),
        );
        let failure = format!("cannot rewrite {}", file.path().display());
        let mut draft = draft.context(&failure)?;
        let removal = std::mem::take(&mut draft.removal);
        if removal.records == 0 {
            return Ok(());
        }
        let record = Record {
            message: Some(cause.into()),
            target: Some(thinning.user.to_owned()).filter(|user| !user.is_empty()),
            digest: removal.digest.clone(),
            ..Record::now("log_removed", "", "")
        };
        self.announce_removal(file, removal, record)?;
        self.done.freed_bytes += bytes.saturating_sub(draft.bytes);
        draft.take_place().context(failure)
    }
}
