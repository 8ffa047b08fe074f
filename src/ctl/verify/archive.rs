//! Verifies a fleet's archive: its objects, each host's chain, and each host's recordings.

use super::{
    forks::{self, Series},
    local::OwnLog,
    problems::{Place, ProblemKind, Report},
    recording_check::{LoggedRecording, LoggedRecordings},
    series_lines::{SeriesEnd, SeriesLines},
};
use crate::{
    archive::{
        format::{self, LogName, MAX_RECORD_BYTES, PartName},
        object::{Lock, StoreError, StoredObject},
        reader::{Archive, Content, ObjectError},
        recording_parts::{self, ArchivedRecording, with_part},
        store::Store,
    },
    findings::Level,
    output::to_the_second,
};
use base::{error::Result, sync::lock};
use record::{Record, recording::is_plain_id};
use ring::digest::{SHA256, digest};
use std::{
    collections::{BTreeMap, HashMap, HashSet},
    sync::Mutex,
};

const DAY_SECONDS: i64 = 86_400;
/// A server may work the end of a retention out a little before it stores the object.
const RETENTION_SLACK_SECONDS: i64 = 3600;

pub struct Demands {
    /// In seconds since the Unix epoch, by the storage's clock.
    pub since: Option<i64>,
    pub silent_after_seconds: i64,
    /// `None` if objects need not be locked.
    pub retention_days: Option<i64>,
    pub own_log: Option<OwnLog>,
}

/// If the bucket does not say for how long it locks objects, any retention will do, but not none.
pub fn retention_days(archive: &Archive, demanded: Option<u16>) -> Option<i64> {
    match (demanded, &archive.store) {
        (Some(0), _) | (None, Store::Directory(_)) => None,
        (Some(days), _) => Some(days.into()),
        (None, Store::S3(bucket)) => Some(bucket.default_retention_days().unwrap_or(0)),
    }
}

pub fn verify(archive: &Archive, demands: &Demands, report: &mut Report) -> Result<()> {
    let reports = Mutex::new(BTreeMap::new());
    archive.for_each_host(|host, _| {
        let mut check = HostCheck {
            archive,
            demands,
            host,
            report: Report { hosts: 1, ..Report::default() },
            recordings: LoggedRecordings::default(),
            due_bytes: HashMap::new(),
            short_retentions: 0,
            has_liftable_lock: false,
            expired: HashSet::new(),
        };
        match check.run() {
            Err(StoreError::Refused(error)) => {
                check.report.fault(ProblemKind::Unreadable, Place(host, None), error)
            }
            outcome => outcome?,
        }
        check.report.problems.iter_mut().for_each(|problem| problem.host = Some(host.into()));
        lock(&reports).insert(host.to_owned(), check.report);
        Ok(())
    })?;
    std::mem::take(&mut *lock(&reports)).into_values().for_each(|of_host| report.include(of_host));
    Ok(())
}

struct HostCheck<'a> {
    archive: &'a Archive,
    demands: &'a Demands,
    host: &'a str,
    report: Report,
    recordings: LoggedRecordings,
    /// How much of each recording the host has said to be in the archive.
    due_bytes: HashMap<String, u64>,
    short_retentions: u64,
    has_liftable_lock: bool,
    /// The series and the numbers of the log objects that a lifecycle rule has removed.
    expired: HashSet<(String, u64)>,
}

fn now_seconds() -> i64 {
    format::seconds(rpc::now_micros())
}

fn date(seconds: i64) -> String {
    to_the_second(&Record::timestamp(seconds.saturating_mul(1_000_000)))
}

impl HostCheck<'_> {
    fn run(&mut self) -> Result<(), StoreError> {
        // Even with `--since` all is listed, since an old object can have got a new version today.
        let objects = self.list_log()?;
        self.check_last_shipped(&objects);
        match objects.iter().map(|object| object.stored).max() {
            Some(last) if now_seconds() - last <= self.demands.silent_after_seconds => {}
            Some(last) => self.report.fault(
                ProblemKind::Silent,
                Place(self.host, None),
                format_args!("this host has been silent since {}", date(last)),
            ),
            None => self.report.fault(
                ProblemKind::Silent,
                Place(self.host, None),
                "this host has never shipped its log",
            ),
        }
        for object in &objects {
            let name = LogName::parse(self.host, &object.key);
            match name {
                Some(name) if self.is_expired_and_gone(object, name.sorts_at) => {
                    self.expired.insert((name.series, name.number));
                }
                _ => self.check_listing(object, name.is_some()),
            }
        }
        let (all, mut end) = (self.split_into_series(&objects), None);
        for (index, series) in all.iter().enumerate() {
            if index > 0 && forks::report_between(&all[index - 1], series, &mut self.report) {
                end = None;
            }
            end = self.check_series(series, end)?;
        }
        self.check_recordings()?;
        if self.short_retentions > 1 {
            let message = format!(
                "{} more objects are not locked for long enough",
                self.short_retentions - 1
            );
            self.report.fault(ProblemKind::Retention, Place(self.host, None), message);
        }
        Ok(())
    }

    fn list_log(&self) -> Result<Vec<StoredObject>, StoreError> {
        let mut objects = Vec::new();
        self.archive.store.list(&LogName::prefix(self.host), "", &mut |page| {
            objects.extend(page);
            Ok(())
        })?;
        Ok(objects)
    }

    /// Only the host itself knows of objects that are missing from the end of the archive.
    fn check_last_shipped(&mut self, objects: &[StoredObject]) {
        let shipped = self.demands.own_log.as_ref().map(|own| &own.shipped);
        let Some(shipped) =
            shipped.filter(|shipped| shipped.objects > 0 && shipped.host == self.host)
        else {
            return;
        };
        let mut names = objects
            .iter()
            .filter(|one| !one.is_gone)
            .filter_map(|one| LogName::parse(self.host, &one.key));
        if !names.any(|name| name.series == shipped.series && name.number == shipped.objects) {
            let message = format!(
                "there is a gap at the end: this host has shipped object {}",
                shipped.objects
            );
            self.report.fault(ProblemKind::Gap, Place(self.host, None), message);
        }
    }

    fn is_recent(&self, object: &StoredObject) -> bool {
        self.demands.since.is_none_or(|since| object.stored >= since)
    }

    /// Orders the series by when they were first stored, and the objects of each by their numbers.
    /// Each begins with its first recent object. Later ones seem older if a clock was set back.
    fn split_into_series(&self, objects: &[StoredObject]) -> Vec<Series> {
        let mut by_name: BTreeMap<String, Series> = BTreeMap::new();
        for object in objects.iter().filter(|object| !object.is_gone) {
            if let Some(name) = LogName::parse(self.host, &object.key) {
                by_name.entry(name.series.clone()).or_default().push((name, object.clone()));
            }
        }
        let mut all = Vec::from_iter(by_name.into_values());
        for series in &mut all {
            series.sort_by_key(|(name, object)| (name.number, object.stored));
            let first = series.iter().find(|(_, object)| self.is_recent(object));
            let first = first.map(|(name, _)| name.number);
            series.retain(|(name, _)| first.is_some_and(|first| name.number >= first));
        }
        all.retain(|series| !series.is_empty());
        all.sort_by_key(|series| series[0].1.stored);
        all
    }

    fn check_listing(&mut self, object: &StoredObject, is_understood: bool) {
        let place = Place(&object.key, None);
        if !is_understood && self.is_recent(object) {
            self.report.fault(
                ProblemKind::Malformed,
                place,
                "this object's name is not understood",
            );
        }
        if object.other_versions > 0 {
            self.report.fault(
                ProblemKind::SecondVersion,
                place,
                "this object has a second version, which readers ignore",
            );
        }
        // A bucket's lifecycle rule also leaves delete markers, once the retention is over.
        if object.delete_markers > 0 && !self.has_expired(object.stored).unwrap_or(false) {
            self.report.fault(ProblemKind::DeleteMarker, place, "this object has a delete marker");
        }
    }

    /// Whether something that was stored at this time is past the retention, if that is known.
    fn has_expired(&self, stored: i64) -> Option<bool> {
        let days = self.demands.retention_days.filter(|days| *days > 0 && stored > 0)?;
        Some(now_seconds() - stored > days * DAY_SECONDS - RETENTION_SLACK_SECONDS)
    }

    /// Of such an object only a delete marker and its name are left, with the time that is `named`.
    fn is_expired_and_gone(&self, object: &StoredObject, named: i64) -> bool {
        object.is_gone && self.has_expired(named) == Some(true)
    }

    fn check_retention(&mut self, object: &StoredObject, lock: Lock) {
        let Some(days) = self.demands.retention_days else { return };
        if lock.can_be_lifted && !std::mem::replace(&mut self.has_liftable_lock, true) {
            let message = "this object, and maybe others, is locked in GOVERNANCE mode, which an administrator of the storage can bypass; use COMPLIANCE";
            self.report.add(
                Level::Warning,
                ProblemKind::Retention,
                Place(&object.key, None),
                message,
            );
        }
        let message = match lock.until {
            Some(until)
                if until + RETENTION_SLACK_SECONDS
                    >= object.stored.saturating_add(days * DAY_SECONDS) =>
            {
                return;
            }
            Some(until) => format!(
                "this object's retention ends at {}, which is less than {days} days",
                date(until)
            ),
            None => "this object has no retention, or these credentials may not see it".into(),
        };
        self.short_retentions += 1;
        if self.short_retentions == 1 {
            self.report.fault(ProblemKind::Retention, Place(&object.key, None), message);
        }
    }

    fn report_object(
        &mut self,
        object: &StoredObject,
        error: ObjectError,
    ) -> Result<(), StoreError> {
        let place = Place(&object.key, None);
        match error {
            ObjectError::Store(StoreError::Refused(error)) => {
                self.report.fault(ProblemKind::Unreadable, place, error)
            }
            ObjectError::Store(error) => return Err(error),
            ObjectError::Malformed(error) => self.report.fault(
                ProblemKind::Malformed,
                place,
                format_args!("this object is malformed: {error}"),
            ),
        }
        Ok(())
    }

    fn check_series(
        &mut self,
        series: &Series,
        previous: Option<SeriesEnd>,
    ) -> Result<Option<SeriesEnd>, StoreError> {
        let (first_name, first) = &series[0];
        if previous.is_some() {
            let message =
                "a new series begins here: the host was reinstalled, or its state was removed";
            self.report.add(
                Level::Warning,
                ProblemKind::NewSeries,
                Place(&first.key, None),
                message,
            );
        }
        let follows_expired = self.has_expired(first.stored) == Some(true)
            || self.expired.contains(&(first_name.series.clone(), first_name.number - 1));
        let is_whole = self.demands.since.is_none() && (first_name.number == 1 || !follows_expired);
        let own_log = self.demands.own_log.as_ref();
        let (mut histories, most) =
            (vec![SeriesLines::new(previous, own_log)], forks::count_histories(series));
        let (first_problem, mut expected) =
            (self.report.problems.len(), if is_whole { 1 } else { first_name.number });
        let (mut announced, mut contents) = (HashMap::new(), HashSet::new());
        let mut distinct = Vec::<&(LogName, StoredObject)>::new();
        let (mut current, mut has_split) = (0, false);
        for entry @ (name, object) in series {
            if name.number > expected {
                let missing = format!("numbers {expected} to {} are missing", name.number - 1);
                let message = format!("there is a gap before this object: {missing}");
                self.report.fault(ProblemKind::Gap, Place(&object.key, None), message);
            }
            if name.number >= expected {
                contents.clear();
            }
            expected = name.number.saturating_add(1);
            let (archive, host) = (self.archive, self.host);
            let read = archive.with_content(object, MAX_RECORD_BYTES, |content: Content| {
                // A host stores a copy if it cannot tell whether the storage has an object.
                if most > 1
                    && !contents
                        .insert((name.sorts_at, digest(&SHA256, content.bytes).as_ref().to_vec()))
                {
                    return content.lock;
                }
                has_split |= distinct.last().is_some_and(|(last, _)| last.number == name.number);
                distinct.push(entry);
                let mut lines = content.bytes.split_inclusive(|byte| *byte == b'\n').peekable();
                if let Some(line) = lines.peek() {
                    let continued = histories.iter().position(|one| one.is_continued_by(line));
                    // The objects so far may all have been heartbeats.
                    let is_unused = !histories[histories.len() - 1].has_begun();
                    if continued.is_none() && has_split && !is_unused && histories.len() < most {
                        histories.push(SeriesLines::new(None, own_log));
                    }
                    current = continued.unwrap_or(histories.len() - 1);
                }
                for (number, line) in (1..).zip(lines) {
                    let place = Place(&object.key, Some(number));
                    if let Some(record) =
                        histories[current].add((host, name), place, line, &mut self.report)
                    {
                        self.recordings.add(&record);
                        announced.extend(
                            record
                                .session
                                .filter(|id| is_plain_id(id))
                                .zip(record.bytes.filter(|_| record.digest.is_some())),
                        );
                    }
                }
                content.lock
            });
            match read {
                Ok(lock) => self.check_retention(object, lock),
                Err(error) => self.report_object(object, error)?,
            }
            if !name.is_behind {
                self.due_bytes.extend(announced.drain());
            }
        }
        if has_split {
            distinct.retain(|(_, object)| self.is_recent(object));
            forks::report_within(distinct, &mut self.report);
        }
        let finish = |(index, lines): (usize, SeriesLines)| {
            let is_whole = is_whole && first_name.number == 1 && index == 0;
            lines.finish(is_whole, first_problem, &first.key, &mut self.report)
        };
        Ok(Vec::from_iter(histories.into_iter().enumerate().map(finish)).swap_remove(current))
    }

    fn check_recordings(&mut self) -> Result<(), StoreError> {
        let (archive, host, mut unknown) = (self.archive, self.host, Vec::new());
        let mut logged = std::mem::take(&mut self.recordings.0);
        let keep_unknown = &mut |object: &StoredObject| {
            unknown.extend((unknown.len() < 100).then(|| object.clone()))
        };
        recording_parts::list(archive, (host, None), keep_unknown, &mut |recordings| {
            recordings
                .iter()
                .try_for_each(|one| self.check_recording(one, logged.remove(&one.session)))
        })?;
        unknown.iter().for_each(|object| self.check_listing(object, false));
        for (session, logged) in logged.into_iter().filter(|(_, logged)| logged.covered_bytes() > 0)
        {
            if self.has_expired(format::seconds(logged.latest_micros)) != Some(true) {
                self.check_recording(
                    &ArchivedRecording { host: host.into(), session, parts: Vec::new() },
                    Some(logged),
                )?;
            }
        }
        Ok(())
    }

    fn check_recording(
        &mut self,
        recording: &ArchivedRecording,
        logged: Option<LoggedRecording>,
    ) -> Result<(), StoreError> {
        let mut has_lost_its_start = false;
        for (name, object) in &recording.parts {
            match self.is_expired_and_gone(object, name.modified) {
                true => has_lost_its_start = true,
                false => self.check_listing(object, true),
            }
        }
        let oldest = recording
            .parts
            .iter()
            .filter(|(_, object)| !object.is_gone)
            .map(|(_, object)| object.stored)
            .min();
        let is_recent =
            logged.is_some() || recording.parts.iter().any(|(_, object)| self.is_recent(object));
        if !is_recent
            || has_lost_its_start
            || oldest.and_then(|stored| self.has_expired(stored)) == Some(true)
        {
            return Ok(());
        }
        let (logged, chosen) = (logged.unwrap_or_default(), recording.chosen_parts());
        let (mut check, name) = (logged.check(), PartName::prefix(self.host) + &recording.session);
        for (from, part) in &chosen {
            let read = with_part(self.archive, part, |content| {
                check.add(&content.bytes[(from - part.0.start) as usize..]);
                content.lock
            });
            match read {
                Ok(lock) => self.check_retention(&part.1, lock),
                Err(error) => return self.report_object(&part.1, error),
            }
        }
        let due = self.due_bytes.get(&recording.session).copied().unwrap_or(0);
        let place = Place(&name, None);
        if recording.parts.iter().any(|(part, _)| part.end > check.bytes) {
            self.report.fault(
                ProblemKind::Gap,
                place,
                format_args!("there is a gap in this recording at byte {}", check.bytes),
            );
        } else if check.bytes < due && logged.removed.is_some_and(|unshipped| unshipped > 0) {
            self.report.fault(
                ProblemKind::Gap,
                place,
                format_args!(
                    "the host removed this recording when it had shipped {} of {due} bytes",
                    check.bytes
                ),
            );
        } else {
            check.finish(&name, due, &mut self.report);
        }
        let originals =
            recording.parts.iter().map(|(_, object)| format::key_of_original(&object.key));
        if chosen.len() < HashSet::<&str>::from_iter(originals).len() && check.bytes >= due {
            self.report.add(
                Level::Warning,
                ProblemKind::Added,
                place,
                "parts of this recording were shipped twice; readers use the first",
            );
        }
        Ok(())
    }
}
