//! What `verify` finds, and how it prints that.

use crate::{findings::Level, output::print_json};
use base::text::{counted, sanitized, truncated};
use serde::Serialize;
use std::fmt::Display;

/// One break can cause a problem on every later line, so only the first ones of a host are kept.
const MAX_PROBLEMS: usize = 100;

keywords! {
    /// Scripts alert on these words.
    ProblemKind {
        Changed = "changed",
        Removed = "removed",
        Added = "added",
        Reordered = "reordered",
        Gap = "gap",
        Malformed = "malformed",
        Unreadable = "unreadable",
        ForgedHost = "forged_host",
        SecondVersion = "second_version",
        DeleteMarker = "delete_marker",
        Retention = "retention",
        Silent = "silent",
        Rewritten = "rewritten",
        Forked = "forked",
        Damaged = "damaged",
        NewSeries = "new_series",
        Unchained = "unchained",
    }
}

/// A file or an object, and perhaps a line in it.
#[derive(Clone, Copy)]
pub struct Place<'a>(pub &'a str, pub Option<u64>);

#[derive(Serialize)]
pub struct Problem {
    pub level: Level,
    pub kind: ProblemKind,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub host: Option<String>,
    pub file: String,
    pub line: Option<u64>,
    pub message: String,
}

#[derive(Default, Serialize)]
pub struct Report {
    pub hosts: u64,
    pub records: u64,
    pub unchained_records: u64,
    pub recordings: u64,
    /// The number of faults, including those that `problems` has no room for.
    pub faults: u64,
    pub problems: Vec<Problem>,
}

impl Report {
    pub fn add(
        &mut self,
        level: Level,
        kind: ProblemKind,
        Place(file, line): Place,
        message: impl Display,
    ) {
        self.faults += u64::from(level == Level::Error);
        if self.problems.len() < MAX_PROBLEMS {
            let (file, message) =
                (sanitized(truncated(file, 300)), sanitized(truncated(&message.to_string(), 1000)));
            self.problems.push(Problem { level, kind, host: None, file, line, message });
        }
    }

    pub fn fault(&mut self, kind: ProblemKind, place: Place, message: impl Display) {
        self.add(Level::Error, kind, place, message);
    }

    pub fn note(&mut self, kind: ProblemKind, file: &str, message: impl Display) {
        self.add(Level::Note, kind, Place(file, None), message);
    }

    pub fn include(&mut self, other: Self) {
        self.hosts += other.hosts;
        self.records += other.records;
        self.unchained_records += other.unchained_records;
        self.recordings += other.recordings;
        self.faults += other.faults;
        self.problems.extend(other.problems);
    }

    /// Returns true if there is no fault.
    pub fn print(&self, json: bool) -> bool {
        #[derive(Serialize)]
        struct WithVerdict<'a> {
            ok: bool,
            #[serde(flatten)]
            report: &'a Report,
        }
        let Self { hosts, records, unchained_records, recordings, faults, .. } = self;
        if json {
            print_json(&WithVerdict { ok: *faults == 0, report: self });
            return *faults == 0;
        }
        for Problem { level, file, line, message, .. } in &self.problems {
            let line = line.map(|line| format!(":{line}")).unwrap_or_default();
            outln!("{:8}{file}{line}: {message}", level.word());
        }
        if *unchained_records > 0 {
            outln!(
                "note    {unchained_records} older records are unchained, so a change to them would not show"
            );
        }
        let of_hosts =
            if *hosts > 0 { format!(" of {}", counted(*hosts, "host")) } else { String::new() };
        let (records, recordings) =
            (counted(*records, "record"), counted(*recordings, "recording"));
        match faults {
            0 => outln!("ok      {records} and {recordings}{of_hosts} are as they were written"),
            _ => outln!("{} in {records} and {recordings}{of_hosts}", counted(*faults, "fault")),
        }
        *faults == 0
    }
}
