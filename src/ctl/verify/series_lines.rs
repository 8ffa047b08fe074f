//! The checks on the lines of one series of log objects.

use super::{
    chain_check::ChainCheck,
    local::{OwnLog, short_hash},
    problems::{Place, ProblemKind, Report},
};
use crate::archive::format::{self, LogName};
use crate::findings::Level;
use evidence::{chain::Link, older_files::STAND_IN};
use record::{ON_TIME_MICROS, Record};

const OR_A_COPY: &str =
    ": a snapshot was restored, a clone has the same name, or the log was rewritten";

/// Where a series of log objects ended.
pub struct SeriesEnd {
    link: Link,
    micros: i64,
}

pub struct SeriesLines<'a> {
    chain: ChainCheck,
    previous: Option<SeriesEnd>,
    /// Whether this series begins before the previous one ended. It must then have that end too.
    retells_history: bool,
    has_previous_end: bool,
    own_log: Option<&'a OwnLog>,
    differs_from_own_log: bool,
    last_micros: i64,
}

impl<'a> SeriesLines<'a> {
    pub fn new(previous: Option<SeriesEnd>, own_log: Option<&'a OwnLog>) -> Self {
        let mut chain = ChainCheck::new(i64::MIN);
        previous.iter().for_each(|end| chain.may_begin_after(&end.link));
        let (retells_history, has_previous_end, differs_from_own_log, last_micros) =
            Default::default();
        Self {
            chain,
            previous,
            retells_history,
            has_previous_end,
            own_log,
            differs_from_own_log,
            last_micros,
        }
    }

    pub fn has_begun(&self) -> bool {
        self.chain.last.is_some()
    }

    pub fn is_continued_by(&self, line: &[u8]) -> bool {
        self.chain.last.as_ref().is_some_and(|last| last.is_followed_by(line))
    }

    pub fn add(
        &mut self,
        (host, name): (&str, &LogName),
        place: Place,
        line: &[u8],
        report: &mut Report,
    ) -> Option<Record> {
        // A host ships no torn lines, so here every line must be a record.
        let Some(micros) = format::parse_record(line).and_then(|record| record.micros()) else {
            report.fault(
                ProblemKind::Malformed,
                place,
                "this line is malformed: it is not a record",
            );
            return None;
        };
        let record = self.chain.add(place, line, report)?;
        if let Some(claimed) = record.host.as_ref().filter(|claimed| *claimed != host) {
            report.fault(
                ProblemKind::ForgedHost,
                place,
                format_args!("this record claims to be from host {claimed}"),
            );
        }
        if !(name.first..=name.last).contains(&format::seconds(micros)) {
            report.fault(
                ProblemKind::Malformed,
                place,
                "this record's time is outside the times in the object's name",
            );
        }
        if let Some(count) = record.count.filter(|_| record.event.as_deref() == Some(STAND_IN)) {
            let message =
                format!("the host removed {count} records here before it had shipped them");
            report.add(Level::Warning, ProblemKind::Removed, place, message);
            return None;
        }
        let (link, logged) = (Link::of(line), record.logged_micros().unwrap_or(micros));
        let is_first = std::mem::replace(&mut self.last_micros, logged) == 0;
        if let Some(previous) = &self.previous {
            self.has_previous_end |= previous.link == link;
            self.retells_history |= is_first && logged < previous.micros;
        }
        // The host's log cannot have what is older than its first record, as after a reinstall.
        if let Some(own) = self
            .own_log
            .filter(|own| link.seq > 0 && own.first_micros.is_none_or(|first| first <= micros))
            && own.hashes.get(&link.seq).map_or(
                logged < own.read_at - 2 * ON_TIME_MICROS && link.seq > own.first_seq,
                |hash| *hash != short_hash(&link),
            )
            && !own.removed.iter().any(|numbers| numbers.contains(&link.seq))
            && !std::mem::replace(&mut self.differs_from_own_log, true)
        {
            report.fault(
                ProblemKind::Rewritten,
                place,
                format_args!(
                    "this host's own log differs from what it shipped, from record {} on{OR_A_COPY}",
                    link.seq
                ),
            );
        }
        Some(record)
    }

    pub fn finish(
        mut self,
        is_whole: bool,
        first_problem: usize,
        first_key: &str,
        report: &mut Report,
    ) -> Option<SeriesEnd> {
        self.chain.finish(is_whole, first_problem, report);
        if self.retells_history && !self.has_previous_end {
            report.fault(
                ProblemKind::Rewritten,
                Place(first_key, None),
                format_args!("this series has other records for a time that had been shipped already{OR_A_COPY}"),
            );
        }
        self.chain.last.map(|link| SeriesEnd { link, micros: self.last_micros }).or(self.previous)
    }
}
