//! Verifies the audit log and the recordings in a state directory.

use super::{
    chain_check::{ChainCheck, OR_A_RESTORE, ZEROS, has_zeros},
    problems::{Place, ProblemKind, Report},
    recording_check::LoggedRecordings,
};
use crate::{live::sessions, log::reader::LogReader};
use base::error::{Context, Result};
use evidence::{
    archive_progress::Progress,
    chain::{HEAD_FILE, Link},
    log_files,
    older_files::{OlderFile, STAND_IN},
};
use record::recording::{self, RecordingReader};
use std::{
    collections::{BTreeSet, HashMap},
    fs::{self, File},
    io::{self, BufRead},
    ops::RangeInclusive,
    os::unix::fs::MetadataExt,
    path::Path,
};

/// What is needed of this host's log to compare it with the archive.
#[derive(Default)]
pub struct OwnLog {
    /// The start of each record's hash, by its number.
    pub hashes: HashMap<u64, u64>,
    /// The time and the number of the oldest chained record.
    pub first_micros: Option<i64>,
    pub first_seq: u64,
    /// The numbers of the records that the daemon has taken out of it.
    pub removed: Vec<RangeInclusive<u64>>,
    /// When it was read. The archive may have newer records.
    pub read_at: i64,
    pub shipped: Progress,
}

pub fn short_hash(link: &Link) -> u64 {
    link.hash.get(..16).and_then(|start| u64::from_str_radix(start, 16).ok()).unwrap_or(0)
}

pub fn verify(log: &Path, since: i64, keeps_hashes: bool, report: &mut Report) -> Result<OwnLog> {
    let older = || {
        Vec::from_iter(
            OlderFile::all(log)
                .iter()
                .map(|file| file.path().metadata().ok().map(|found| found.ino())),
        )
    };
    let mut attempt = 0;
    loop {
        attempt += 1;
        let before = older();
        *report = Report::default();
        let own = verify_once(log, since, keeps_hashes, report);
        // The daemon may have removed or rewritten a file while the others were being read.
        if attempt == 3 || older() == before || (own.is_ok() && report.faults == 0) {
            return own;
        }
    }
}

fn verify_once(log: &Path, since: i64, keeps_hashes: bool, report: &mut Report) -> Result<OwnLog> {
    let state_dir = log.parent().unwrap_or("/".as_ref());
    // The daemon may be writing. What is looked at first can only be older than the log.
    let (head, stored) = (Link::read_head(state_dir), stored_sessions(state_dir));
    let live = BTreeSet::from_iter(sessions::all().into_iter().map(|(_, entry)| entry.id));
    let files = log_files::open_all(log);
    if head.is_none() || !files.is_empty() {
        LogReader::open(log)?;
    }
    let (mut chain, mut logged, mut own) = (
        ChainCheck::new(since),
        LoggedRecordings::default(),
        OwnLog {
            read_at: rpc::now_micros(),
            shipped: Progress::read(state_dir).unwrap_or_default(),
            ..OwnLog::default()
        },
    );
    let mut has_head = head.as_ref().is_none_or(|head| head.seq == 0);
    let (mut line, mut has_unknown_past) = (Vec::new(), false);
    for file in &files {
        let name = file.path().display().to_string();
        let mut reader = file.read_from(0).context(format_args!("cannot read {name}"))?;
        for number in 1.. {
            line.clear();
            if let Err(error) = reader.read_until(b'\n', &mut line) {
                report.fault(ProblemKind::Unreadable, Place(&name, Some(number)), error);
            }
            // A line without its end is still being written.
            if !line.ends_with(b"\n") {
                break;
            }
            let Some(record) = chain.add(Place(&name, Some(number)), &line, report) else {
                continue;
            };
            logged.add(&record);
            has_head |= chain.last == head;
            // Earlier releases removed files without a word about the recordings that stayed.
            has_unknown_past |=
                record.chain_seq.is_none() || (record.last_seq.is_some() && record.count.is_none());
            if let (Some(STAND_IN), Some(count), Some(seq)) =
                (record.event.as_deref(), record.count, record.chain_seq)
            {
                own.removed.extend(keeps_hashes.then(|| seq.saturating_sub(count)..=seq));
            }
            if let Some(link) = chain.last.as_ref().filter(|link| link.seq > 0) {
                if own.first_micros.is_none() {
                    (own.first_micros, own.first_seq) = (record.micros(), link.seq);
                }
                own.hashes.extend(keeps_hashes.then(|| (link.seq, short_hash(link))));
            }
        }
    }
    chain.finish(true, 0, report);
    let last = chain.last.map_or(0, |link| link.seq);
    let name = log.display().to_string();
    match head {
        Some(head) if head.seq > last && has_zeros(&line) => report.fault(
            ProblemKind::Damaged,
            Place(&name, None),
            format_args!("from record {} to {}, {ZEROS}", last + 1, head.seq),
        ),
        Some(head) if head.seq > last => {
            let message = format!(
                "records were removed from the end: it ends with record {last}, but {} were written{OR_A_RESTORE}",
                head.seq
            );
            report.fault(ProblemKind::Removed, Place(&name, None), message)
        }
        Some(head) if !has_head && report.faults == 0 && since == i64::MIN => {
            let message = format!(
                "the chain was computed anew: record {} is not the one in {HEAD_FILE}",
                head.seq
            );
            report.fault(ProblemKind::Rewritten, Place(&name, None), message)
        }
        None if fs::read(state_dir.join(HEAD_FILE)).is_ok_and(|head| has_zeros(&head)) => {
            report.fault(ProblemKind::Damaged, Place(HEAD_FILE, None), ZEROS)
        }
        None if last > 0 || report.records == 0 => report.fault(
            ProblemKind::Removed,
            Place(&name, None),
            format_args!(
                "{HEAD_FILE} was removed or changed, so records may be missing from the end"
            ),
        ),
        _ => {}
    }
    let unknown_until =
        if has_unknown_past { own.first_micros.unwrap_or(i64::MAX) } else { i64::MIN };
    let recordings = Recordings { log, since, stored, live, unknown_until };
    recordings.verify(&logged, report);
    Ok(own)
}

fn stored_sessions(state_dir: &Path) -> BTreeSet<String> {
    let entries =
        fs::read_dir(state_dir.join(recording::DIRECTORY)).into_iter().flatten().flatten();
    let session = |entry: fs::DirEntry| {
        Some(
            entry
                .file_name()
                .to_str()?
                .strip_suffix(recording::EXTENSION)?
                .strip_suffix('.')?
                .to_owned(),
        )
    };
    entries.filter_map(session).collect()
}

/// When a recording began. It cannot have begun after its file was last written.
fn began_micros(file: File) -> Option<i64> {
    let modified = jiff::Timestamp::try_from(file.metadata().ok()?.modified().ok()?).ok()?;
    Some(RecordingReader::new(file).ok()?.began_micros.min(modified.as_microsecond()))
}

struct Recordings<'a> {
    log: &'a Path,
    since: i64,
    stored: BTreeSet<String>,
    live: BTreeSet<String>,
    /// The log may lack the logins from before this time.
    unknown_until: i64,
}

impl Recordings<'_> {
    fn verify(&self, logged: &LoggedRecordings, report: &mut Report) {
        let state_dir = self.log.parent().unwrap_or("/".as_ref());
        let (began, mut unchained) = (rpc::now_micros(), 0);
        for session in self.stored.union(&logged.0.keys().cloned().collect()) {
            let Ok(path) = recording::path(state_dir, session) else { continue };
            let (name, file) = (path.display().to_string(), File::open(&path));
            let Some(logged) = logged.0.get(session) else {
                // Unlike its other times, nobody can choose this one.
                let Ok(changed) = path.metadata().map(|found| found.ctime()) else { continue };
                match file.ok().and_then(began_micros).unwrap_or(i64::MIN) {
                    _ if self.live.contains(session) || changed < self.since / 1_000_000 => {}
                    start if start < self.unknown_until => unchained += 1,
                    _ => report.fault(
                        ProblemKind::Added,
                        Place(&name, None),
                        "this recording was added: the log does not have its login",
                    ),
                }
                continue;
            };
            let is_missing =
                file.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::NotFound);
            let is_excused = || {
                logged.removed.is_some()
                    || logged.covered_bytes() == 0
                    || self.was_just_removed(session, began)
            };
            if logged.latest_micros < self.since || (is_missing && is_excused()) {
                continue;
            }
            let mut check = logged.check();
            match file.and_then(|mut file| io::copy(&mut file, &mut check)) {
                Err(error) if !is_missing => {
                    report.fault(ProblemKind::Unreadable, Place(&name, None), error)
                }
                _ => check.finish(&name, logged.covered_bytes(), report),
            }
            if let uncovered @ 1.. = check.bytes.saturating_sub(logged.covered_bytes())
                && !self.live.contains(session)
                && !logged.is_complete
            {
                report.note(
                    ProblemKind::Unchained,
                    &name,
                    format_args!("the log has no digest of its last {uncovered} bytes"),
                );
            }
        }
        if unchained > 0 {
            let dir = state_dir.join(recording::DIRECTORY).display().to_string();
            report.note(ProblemKind::Unchained, &dir, format_args!("{unchained} recordings are older than the chain, so a change to them would not show"));
        }
    }

    /// Whether the daemon has removed a recording while the others were being read.
    fn was_just_removed(&self, session: &str, since: i64) -> bool {
        let Ok(mut reader) = LogReader::open(self.log) else { return false };
        reader.is_quiet = true;
        reader.skip_before(since.saturating_sub(1_000_000));
        reader.only_session(session);
        reader.any(|(record, _)| {
            record.event.as_deref() == Some("recording_removed") && record.chain_seq.is_some()
        })
    }
}
