//! Follows the hash chain through one log, line by line, and says how it is broken.

use super::problems::{Place, ProblemKind, Report};
use evidence::chain::Link;
use record::Record;
use std::{collections::HashSet, ops::RangeInclusive};

/// Later lines are compared with this many of the first gaps, to tell reordering from removal.
const MAX_GAPS: usize = 100;

/// A line that is judged only later, and where it is.
struct KeptLine {
    file: String,
    number: u64,
    line: Vec<u8>,
}

pub struct ChainCheck {
    /// An intact record from before this time clears the report of all that came before it.
    since: i64,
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
        Self { since, last, first, removed_ends, gaps, damaged }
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
                self.damaged = Some(KeptLine::new(place, b""));
            }
            return None;
        };
        report.records += 1;
        report.unchained_records += u64::from(link.seq == 0 && !is_chained_so_far);
        let is_early =
            record.logged_micros().or(record.micros()).is_some_and(|time| time < self.since);
        // A crash can tear a line, but then the next record is the daemon's start.
        if let Some(damaged) =
            self.damaged.take().filter(|_| record.event.as_deref() != Some("daemon_start"))
        {
            report.fault(
                ProblemKind::Changed,
                damaged.place(),
                "this line was changed or added: it is not a record",
            );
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
            Some(last) if link.seq > 0 && !last.is_followed_by(line) => {
                let goes_on_here = self.explain(&last, &link, place, report);
                self.last = Some(if goes_on_here { link } else { last });
                return Some(record);
            }
            // Only an intact record's time can be believed.
            Some(_) if link.seq > 0 && is_early => {
                (self.first, self.gaps) = (None, Vec::new());
                (report.problems, report.faults) = (Vec::new(), 0);
            }
            _ => {}
        }
        self.last = Some(link);
        Some(record)
    }

    /// Reports why `link` does not follow `last`. Returns whether the chain goes on from it.
    fn explain(&mut self, last: &Link, link: &Link, place: Place, report: &mut Report) -> bool {
        let seq = link.seq;
        if seq > last.seq && seq - last.seq > 1 {
            let skipped = last.seq + 1..=seq - 1;
            let message = format!("{} removed before this line", records(&skipped));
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
        if let Some(damaged) = self.damaged.take() {
            report.fault(
                ProblemKind::Changed,
                damaged.place(),
                "this line was changed or added: it is not a record",
            );
        }
        let Some(first) = self.first.take().filter(|_| is_whole) else { return };
        self.may_begin_after(&Link::default());
        let seq = Link::of(&first.line).seq;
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
        } else if !before.iter().any(|link| link.is_followed_by(&first.line)) {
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
