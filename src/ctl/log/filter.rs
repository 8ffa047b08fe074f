//! The options by which `log`, `search`, `report` and `suggest` choose records.

use super::{
    evidence::{EvidenceOptions, Selection},
    reader::LogReader,
};
use base::error::{Error, Result};
use jiff::{SignedDuration, Timestamp};
use policy::Glob;
use record::{Record, recording::is_plain_id};
use std::{ops::Range, path::Path};

const EVENTS: &[&str] = &[
    "session_start",
    "exec",
    "exit",
    record::CONFINED_FAILURE,
    "mapping",
    "agent",
    "session_end",
    "file",
    "attach",
    "lost",
    "over_budget",
    "daemon_start",
    "daemon_stop",
    "log_removed",
    "records_removed",
    "log_reopened",
    "rules",
    "people",
    "operator",
    "request",
    "approval",
    "rescue",
    "gate",
    "network",
    "recording_digest",
    "recording_gap",
    "recording_removed",
];

#[derive(clap::Args)]
pub struct Filter {
    #[command(flatten)]
    pub evidence: EvidenceOptions,
    /// Only this user's records, or those of everybody in this shared account
    #[arg(long, value_name = "NAME")]
    pub user: Option<String>,
    /// Only this login's
    #[arg(long, value_name = "ID")]
    pub session: Option<String>,
    /// Only this kind
    #[arg(long, ignore_case = true, value_parser = EVENTS.to_vec())]
    event: Option<String>,
    /// Only those with this decision
    #[arg(long, ignore_case = true, value_parser = ["allow", "deny"])]
    decision: Option<String>,
    /// Only execs whose command, or its last part, matches
    #[arg(long, value_name = "GLOB", value_parser = Glob::parse)]
    command: Option<Glob>,
    /// Only commands that ran as this user
    #[arg(long, value_name = "NAME")]
    run_as: Option<String>,
    /// Only commands that were typed, without those that programs and scripts started
    #[arg(long)]
    pub typed: bool,
    /// Only from this time on: 2030-01-31 (UTC), 2030-01-31T08:00:00Z, or so long ago: 90m, 12h, 7d
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    since: Option<Timestamp>,
    /// Only before this time, written in the same ways
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    until: Option<Timestamp>,
}

pub fn parse_time(text: &str) -> Result<Timestamp> {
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
                || glob.matches(host::paths::basename(command.as_bytes()))
        };
        let time = || record.time.as_ref()?.parse::<Timestamp>().ok();
        (exactly(&self.user, &record.user) || exactly(&self.user, &record.account))
            && self.evidence.wants_host(record.host.as_deref())
            && exactly(&self.run_as, &record.run_as)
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
        self.command.is_some() || self.run_as.is_some()
    }

    pub fn names_an_event(&self) -> bool {
        self.event.is_some()
    }

    /// Whether it tests a field that only records have, and that a recording's text therefore fails.
    pub fn is_for_records_only(&self) -> bool {
        self.names_a_command() || self.names_an_event() || self.decision.is_some() || self.typed
    }

    /// The times that are wanted, in microseconds since the Unix epoch.
    pub fn times(&self) -> Range<i64> {
        let micros = |time: Option<Timestamp>| time.map(Timestamp::as_microsecond);
        micros(self.since).unwrap_or(i64::MIN)..micros(self.until).unwrap_or(i64::MAX)
    }

    pub fn selection(&self) -> Selection {
        // A text search works only for a plain word, since JSON can escape other characters.
        let word = [&self.session, &self.user].into_iter().flatten().find(|word| is_plain_id(word));
        Selection {
            only_host: None,
            times: self.times(),
            needed: word.and_then(|word| policy::regex(word).ok()),
        }
    }

    /// Opens the log, and cheaply skips many of the records that the filter would reject.
    pub fn open(&self, path: &Path) -> Result<LogReader> {
        let mut reader = LogReader::open(path)?;
        if self.typed {
            // Whether a command was typed depends on earlier records.
            reader.only_typed();
        } else if let Some(since) = self.since {
            reader.skip_before(since.as_microsecond());
        }
        if let Some(session) = &self.session {
            reader.only_session(session);
        }
        Ok(reader)
    }
}
