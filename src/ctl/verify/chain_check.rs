//! Follows the hash chain through one log, line by line, and says how it is broken.

use super::problems::{Place, ProblemKind, Report};
use base::text::hex;
use evidence::{
    chain::{HEAD_HAD_ZEROS, HEAD_WAS_MISSING, Link},
    older_files::STAND_IN,
};
use record::Record;
use ring::digest::{Context, SHA256};
use std::{
    collections::{BTreeMap, HashSet},
    ops::RangeInclusive,
};

/// Later lines are compared with this many of the first gaps, to tell reordering from removal.
const MAX_GAPS: usize = 100;

/// A line that is judged only later, and where it is.
struct KeptLine {
    file: String,
    number: u64,
    line: Vec<u8>,
}

pub struct ChainCheck {
    /// What is wrong between two intact records from before this time is not reported.
    since: i64,
    /// Whether the last intact record was such a one, and how many problems and faults stay anyway.
    was_early: bool,
    lasting: (usize, u64),
    /// Where the first stand-in of each removal is, and the digest of them all, by its time.
    stand_ins: BTreeMap<String, (KeptLine, Context)>,
    /// The digests of stand-ins that the daemon has announced.
    announced: HashSet<String>,
    pub last: Option<Link>,
    first: Option<KeptLine>,
    /// The last lines of the files that the daemon says it has removed.
    removed_ends: HashSet<(u64, String)>,
    /// The numbers that were skipped, and the position in the report of the problem that says so.
    gaps: Vec<(RangeInclusive<u64>, usize)>,
    damaged: Option<KeptLine>,
}

impl KeptLine {
    fn new(Place(file, number): Place, line: &[u8]) -> Self {
        Self { file: file.into(), number: number.unwrap_or(0), line: line.into() }
    }

    fn place(&self) -> Place<'_> {
        Place(&self.file, Some(self.number))
    }

    /// Of a line that is no record, only a zero is kept, if it has any.
    fn report_as_damaged(&self, report: &mut Report) {
        let (kind, message) = match self.line.is_empty() {
            true => (ProblemKind::Changed, "this line was changed or added: it is not a record"),
            false => (ProblemKind::Damaged, ZEROS),
        };
        report.fault(kind, self.place(), message);
    }
}

pub const OR_A_RESTORE: &str =
    "; restoring a snapshot or a backup of a running host can also do that";
pub const ZEROS: &str = "there are zeros in place of what was written here, as a power cut or a failing disk leaves them";

pub fn has_zeros(bytes: &[u8]) -> bool {
    bytes.split(|byte| *byte != 0).any(|run| run.len() >= 8)
}

fn records(numbers: &RangeInclusive<u64>) -> String {
    match (numbers.start(), numbers.end()) {
        (first, last) if first == last => format!("record {first} was"),
        (first, last) => format!("records {first} to {last} were"),
    }
}

impl ChainCheck {
    pub fn new(since: i64) -> Self {
        let (last, first, removed_ends, gaps, damaged) = Default::default();
        let (lasting, stand_ins, announced) = Default::default();
        Self {
            since,
            was_early: true,
            lasting,
            stand_ins,
            announced,
            last,
            first,
            removed_ends,
            gaps,
            damaged,
        }
    }

    /// Accepts a log that begins after `link`.
    pub fn may_begin_after(&mut self, link: &Link) {
        self.removed_ends.insert((link.seq, link.hash.clone()));
    }

    /// Checks the next line, and returns its record.
    pub fn add(&mut self, place: Place, line: &[u8], report: &mut Report) -> Option<Record> {
        let link = Link::of(line);
        let is_chained_so_far = self.last.as_ref().is_some_and(|last| last.seq > 0);
        let Ok(record) = serde_json::from_slice::<Record>(line) else {
            if is_chained_so_far && self.damaged.is_none() {
                self.damaged =
                    Some(KeptLine::new(place, if has_zeros(line) { b"\0" } else { b"" }));
            }
            return None;
        };
        let stands_for = record.count.filter(|_| record.event.as_deref() == Some(STAND_IN));
        report.records += u64::from(stands_for.is_none());
        report.unchained_records += u64::from(link.seq == 0 && !is_chained_so_far);
        let is_early =
            record.logged_micros().or(record.micros()).is_some_and(|time| time < self.since);
        let damaged = self.damaged.take();
        let follows = self.last.as_ref().is_some_and(|last| match stands_for {
            Some(count) => last.seq.checked_add(count) == Some(link.seq),
            None => last.is_followed_by(line),
        });
        match damaged {
            // A crash can tear a line, but then the next record is the daemon's start.
            Some(_) if follows && record.event.as_deref() == Some("daemon_start") => {}
            Some(zeros)
                if !zeros.line.is_empty()
                    && Some(link.seq) > self.last.as_ref().map(|last| last.seq) =>
            {
                zeros.report_as_damaged(report);
                self.last = Some(link);
                return Some(record);
            }
            Some(damaged) if record.event.as_deref() != Some("daemon_start") => {
                damaged.report_as_damaged(report)
            }
            _ => {}
        }
        if stands_for.is_some() && !is_early {
            let removal = self.stand_ins.entry(record.logged.clone().unwrap_or_default());
            removal
                .or_insert_with(|| (KeptLine::new(place, b""), Context::new(&SHA256)))
                .1
                .update(line);
        }
        match record.event.as_deref() {
            Some("log_removed") if follows => self.announced.extend(record.digest.clone()),
            Some("log_reopened")
                if record.message.as_deref() == Some(HEAD_WAS_MISSING) && !is_early =>
            {
                let message = format!(
                    "{HEAD_WAS_MISSING} when the daemon started, so records before this one may have been removed"
                );
                report.fault(ProblemKind::Removed, place, message)
            }
            Some("log_reopened")
                if record.message.as_deref() == Some(HEAD_HAD_ZEROS) && !is_early =>
            {
                let message = format!(
                    "{HEAD_HAD_ZEROS} when the daemon started, as a power cut or a failing disk leaves them"
                );
                report.fault(ProblemKind::Damaged, place, message)
            }
            _ => {}
        }
        if let (Some(seq), Some(hash)) = (record.last_seq, &record.last_hash)
            && hash.len() == link.hash.len()
        {
            self.removed_ends.insert((seq, hash.clone()));
        }
        match self.last.clone() {
            None if link.seq > 0 => self.first = Some(KeptLine::new(place, line)),
            Some(_) if link.seq == 0 && is_chained_so_far => {
                report.fault(
                    ProblemKind::Added,
                    place,
                    "this record was added: it is not part of the chain",
                );
                return None;
            }
            Some(last) if link.seq > 0 && !follows => {
                let goes_on_here = self.explain(&last, &link, &record, place, report);
                self.last = Some(if goes_on_here { link } else { last });
                return Some(record);
            }
            // Only an intact record's time can be believed.
            Some(_) if link.seq > 0 && stands_for.is_none() => {
                self.pass_intact_record(is_early, report)
            }
            _ => {}
        }
        self.last = Some(link);
        Some(record)
    }

    /// A clock may have been set back, so an early record says nothing about all that is before it.
    fn pass_intact_record(&mut self, is_early: bool, report: &mut Report) {
        if std::mem::replace(&mut self.was_early, is_early) && is_early {
            let (problems, faults) = self.lasting;
            self.first.take_if(|_| problems == 0);
            self.gaps.retain(|(_, position)| *position < problems);
            report.problems.truncate(problems);
            report.faults = faults;
        }
        self.lasting = (report.problems.len(), report.faults);
    }

    /// Reports why `link` does not follow `last`. Returns whether the chain goes on from it.
    fn explain(
        &mut self,
        last: &Link,
        link: &Link,
        record: &Record,
        place: Place,
        report: &mut Report,
    ) -> bool {
        let seq = link.seq;
        if seq > last.seq && seq - last.seq > 1 {
            let skipped = last.seq + 1..=seq - 1;
            let is_start = record.event.as_deref() == Some("daemon_start");
            let hint = if is_start { OR_A_RESTORE } else { "" };
            let message = format!("{} removed before this line{hint}", records(&skipped));
            if self.gaps.len() < MAX_GAPS {
                self.gaps.push((skipped, report.problems.len()));
            }
            report.fault(ProblemKind::Removed, place, message);
        } else if seq > last.seq && last.seq == 0 {
            let message =
                "this record was changed, or the line before it was changed, added or removed";
            report.fault(ProblemKind::Changed, place, message);
        } else if seq > last.seq {
            report.fault(ProblemKind::Changed, place, format_args!("record {seq} was changed"));
        } else if let Some((skipped, position)) =
            self.gaps.iter().find(|(skipped, _)| skipped.contains(&seq))
        {
            if let Some(problem) = report.problems.get_mut(*position) {
                problem.kind = ProblemKind::Reordered;
                problem.message =
                    format!("records were reordered: record {} belongs here", skipped.start());
            }
        } else if seq == 1 && last.seq > 1 {
            report.fault(
                ProblemKind::Added,
                place,
                format_args!("a new chain was added here, after record {}", last.seq),
            );
            return true;
        } else {
            report.fault(
                ProblemKind::Added,
                place,
                format_args!("this record was added: there is a record {seq} already"),
            );
        }
        seq > last.seq
    }

    /// Checks what depends on the whole log. With `is_whole`, nothing may be missing before its
    /// first line, other than the files that the daemon has removed.
    pub fn finish(&mut self, is_whole: bool, first_problem: usize, report: &mut Report) {
        self.damaged.take().iter().for_each(|damaged| damaged.report_as_damaged(report));
        for (first, digest) in std::mem::take(&mut self.stand_ins).into_values() {
            if !self.announced.contains(&format!("sha256:{}", hex(digest.finish().as_ref()))) {
                let message =
                    "records were removed here or later in this file, and not by the daemon";
                report.fault(ProblemKind::Removed, first.place(), message);
            }
        }
        let Some(first) = self.first.take().filter(|_| is_whole) else { return };
        self.may_begin_after(&Link::default());
        let record: Record = serde_json::from_slice(&first.line).unwrap_or_default();
        let stands_for = record.count.filter(|_| record.event.as_deref() == Some(STAND_IN));
        let seq =
            Link::of(&first.line).seq.saturating_sub(stands_for.unwrap_or(1)).saturating_add(1);
        let before = self.removed_ends.iter().filter(|(end, _)| *end == seq - 1);
        let before =
            Vec::from_iter(before.map(|(seq, hash)| Link { seq: *seq, hash: hash.clone() }));
        let count = report.problems.len();
        if before.is_empty() {
            let known =
                self.removed_ends.iter().map(|(end, _)| *end).filter(|end| *end < seq).max();
            let removed = records(&(known.unwrap_or(0) + 1..=seq - 1));
            report.fault(
                ProblemKind::Removed,
                first.place(),
                format_args!("{removed} removed before this line, and not by the daemon"),
            );
        } else if stands_for.is_none()
            && !before.iter().any(|link| link.is_followed_by(&first.line))
        {
            report.fault(
                ProblemKind::Changed,
                first.place(),
                format_args!("record {seq} was changed, or older records before it were removed"),
            );
        }
        // It is found last, but it is the first place.
        if report.problems.len() > count {
            report.problems[first_problem..].rotate_right(1);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use testing::for_seeds;

    fn first_problem(lines: &[Vec<u8>]) -> Option<(ProblemKind, u64)> {
        let (mut check, mut report) = (ChainCheck::new(i64::MIN), Report::default());
        for (number, line) in (1..).zip(lines) {
            check.add(Place("log", Some(number)), line, &mut report);
        }
        check.finish(true, 0, &mut report);
        report.problems.first().map(|problem| (problem.kind, problem.line.unwrap()))
    }

    #[test]
    fn each_kind_of_tampering_is_named_at_its_first_line() {
        for_seeds(|rng| {
            let mut link = Link::default();
            let next = |count| {
                let line;
                (line, link) = link.append(format!("{{\"count\":{count}}}\n").as_bytes());
                line
            };
            let mut lines = Vec::from_iter((10..20).map(next));
            assert_eq!(first_problem(&lines), None);
            let at = rng.usize(..8);
            let way = rng.usize(..if at > 1 { 6 } else { 2 });
            match way {
                0 => lines[at][9] = b'7',
                1 => drop(lines.remove(at)),
                2 => lines.insert(at, b"{\"count\":1}\n".into()),
                3 => lines.insert(at, lines[at - 1].clone()),
                4 => lines.swap(at, rng.usize(at + 1..10)),
                _ => lines[at][0] = b'x',
            }
            use ProblemKind::{Added, Changed, Removed, Reordered};
            let expected = [Changed, Removed, Added, Added, Reordered, Changed][way];
            assert_eq!(first_problem(&lines), Some((expected, at as u64 + 1)));
        });
    }
}
