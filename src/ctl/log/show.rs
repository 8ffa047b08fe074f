//! `sessionctl log`. All text that a user controls goes through `sanitized` before it is printed.

use super::{
    ancestry,
    exits::{ExecFinder, ExitJoiner},
    filter::Filter,
    reader::LogReader,
};
use crate::{
    files::Files,
    output::{duration, to_the_second},
};
use base::{
    error::Result,
    text::{quoted_words, sanitized},
};
use record::{AuthMethod, CONFINED_FAILURE, Record};
use std::{
    collections::{HashMap, VecDeque},
    path::Path,
};

#[derive(clap::Args)]
pub struct LogOptions {
    #[command(flatten)]
    filter: Filter,
    /// Only the exits of commands that ended with a status other than 0
    #[arg(long, conflicts_with_all = ["tree", "event", "decision"])]
    failed: bool,
    /// Only the last N
    #[arg(short = 'n', long, value_name = "N")]
    lines: Option<usize>,
    /// Go on printing records as they come
    #[arg(short, long, conflicts_with = "archive")]
    follow: bool,
    /// Show one login's commands under those that started them
    #[arg(long, requires = "session", conflicts_with_all = ["follow", "lines", "json"])]
    tree: bool,
    /// Digests of recordings are many and say nothing to a reader, so text leaves them out.
    #[arg(skip)]
    shows_digests: bool,
}

/// A record, and its line as it is stored.
type StoredRecord = (Record, Vec<u8>);

impl LogOptions {
    /// Returns the next record to show. An exit's command is looked up if the filter needs it.
    fn next(
        &self,
        reader: &mut LogReader,
        exits: &mut ExitJoiner,
        finder: &mut ExecFinder,
    ) -> Option<StoredRecord> {
        reader.find_map(|(mut record, line)| {
            let is_about_exits = self.failed || self.filter.asks_for_exits();
            let is_exit = record.exec_seq.is_some();
            let was_admitted =
                !is_about_exits && self.filter.matches(&record) && !(self.filter.typed && is_exit);
            exits.join(&mut record);
            let is_digest = record.event.as_deref() == Some("recording_digest");
            if (self.failed && !record.has_failed()) || (is_digest && !self.shows_digests) {
                return None;
            }
            if is_about_exits && self.filter.names_a_command() {
                finder.complete(&mut record);
            }
            (was_admitted || (is_about_exits && self.filter.matches(&record)))
                .then_some((record, line))
        })
    }

    /// Finds the last `count` matching records by reading an ever longer tail of the log. Also
    /// returns the reader and the joiner, so that `--follow` can continue.
    fn last(
        &self,
        count: usize,
        log: &Path,
        finder: &mut ExecFinder,
    ) -> Result<(VecDeque<StoredRecord>, LogReader, ExitJoiner)> {
        let mut bytes: u64 = 64 << 10;
        loop {
            let (mut reader, mut exits) = (self.filter.open(log)?, ExitJoiner::default());
            let has_more = reader.skip_to_last(bytes);
            reader.is_quiet = has_more;
            let mut last = VecDeque::new();
            while let Some(entry) = self.next(&mut reader, &mut exits, finder) {
                last.push_back(entry);
                if last.len() > count {
                    last.pop_front();
                }
            }
            if last.len() == count || !has_more {
                return Ok((last, reader, exits));
            }
            bytes = bytes.saturating_mul(8);
        }
    }
}

pub fn run(options: LogOptions, files: &Files, json: bool) -> Result<()> {
    let options = LogOptions { shows_digests: json || options.filter.names_an_event(), ..options };
    let evidence = options.filter.evidence.open(files)?;
    let log = evidence.log(&options.filter.selection())?;
    if options.tree {
        let records = options.filter.open(&log.path)?.map(|(record, _)| record);
        let is_wanted = |record: &Record| {
            (options.filter.matches(record) && text(&record.event) != "recording_digest")
                || (record.exec_seq.is_some() && record.session == options.filter.session)
        };
        print_tree(records.filter(is_wanted).collect());
    } else {
        print_records(&options, &log.path, json, evidence.is_archive())?;
    }
    evidence.finish()
}

fn print_records(options: &LogOptions, log: &Path, json: bool, with_host: bool) -> Result<()> {
    let finder = &mut ExecFinder::new(log);
    let (mut last, mut reader, mut exits) = match options.lines {
        Some(count) => options.last(count, log, finder)?,
        None => (VecDeque::new(), options.filter.open(log)?, ExitJoiner::default()),
    };
    let reads_on = options.follow || options.lines.is_none();
    loop {
        while let Some((mut record, line)) = last
            .pop_front()
            .or_else(|| reads_on.then(|| options.next(&mut reader, &mut exits, finder))?)
        {
            finder.complete(&mut record);
            if json { print_stored(&record, &line) } else { print_line(&record, with_host) }
        }
        if !options.follow {
            return Ok(());
        }
        finder.is_following = true;
        reader.await_more();
    }
}

/// Prints the stored JSON, which keeps any fields of a later release. An exit gains its command.
fn print_stored(record: &Record, line: &[u8]) {
    let Ok(mut stored) = serde_json::from_slice::<serde_json::Map<_, _>>(line) else { return };
    if record.exec_seq.is_some() && record.command.is_some() {
        stored.insert("command".into(), record.command.clone().into());
        stored.insert("args".into(), record.args.clone().into());
    }
    crate::output::print_json(&stored);
}

fn print_line(record: &Record, with_host: bool) {
    let [session, user] = [&record.session, &record.user].map(|field| sanitized(text(field)));
    let host = if with_host { sanitized(text(&record.host)) + " " } else { String::new() };
    outln!("{} {host}{session} {user} {}", to_the_second(text(&record.time)), describe(record));
}

pub fn text(field: &Option<String>) -> &str {
    field.as_deref().unwrap_or_default()
}

/// Describes the keys and certificates in a `session_start` record.
pub fn auth_methods(record: &Record) -> String {
    let describe = |method: &AuthMethod| match (&method.certificate_id, &method.key) {
        (Some(id), Some(key)) => {
            let principals = method.principals.as_ref().filter(|all| !all.is_empty());
            format!(
                "certificate {id} (serial {}, CA {}) for {key}{}{}",
                method.serial.unwrap_or(0),
                text(&method.ca),
                labelled("| principals", &principals.map(|all| all.join(", "))),
                labelled("| expires", &method.expires.as_deref().map(to_the_second)),
            )
        }
        (_, Some(key)) => format!("key {key}"),
        _ => format!("{} {}", text(&method.method), text(&method.principal)).trim_end().into(),
    };
    let listed =
        record.authenticated_by.iter().flatten().map(describe).collect::<Vec<_>>().join(" and ");
    let is_unverified = record.authenticated_by_source.as_deref() == Some("user_file");
    if is_unverified { listed + " (unverified)" } else { listed }
}

fn labelled(label: &str, field: &Option<String>) -> String {
    match text(field) {
        "" => String::new(),
        value => format!(" {label} {value}"),
    }
}

fn status(exit: &Record) -> String {
    exit.exit_status.map_or("ended".into(), |status| format!("exit {status}"))
}

/// Formats a record as its outcome in a fixed-width column, its subject, and the rule or source.
pub fn describe(record: &Record) -> String {
    let (outcome, after) = match (&record.outcome, record.elapsed_ms) {
        (Some(outcome), _) => (
            outcome.clone(),
            format!(" [{}]", record.rule.as_deref().unwrap_or(text(&record.source))),
        ),
        (None, Some(elapsed)) => (status(record), format!(" [after {}]", duration(elapsed))),
        (None, None) if text(&record.event) == CONFINED_FAILURE => {
            ("failed".into(), format!(" [{}, {}]", text(&record.rule), status(record)))
        }
        (None, None) => Default::default(),
    };
    sanitized(format!("{outcome:10} {}{after}", subject(record)))
}

/// Describes what a record is about. The caller must sanitize the result before showing it.
pub fn subject(record: &Record) -> String {
    let outside = if record.outside_login == Some(true) { " | outside a login" } else { "" };
    match text(&record.event) {
        "exit" if record.command.is_none() => format!("command {}", record.exec_seq.unwrap_or(0)),
        "exec" | "exit" | "gate" | CONFINED_FAILURE => {
            let other = record.run_as.clone().filter(|_| record.ran_as_another());
            let variables =
                record.env.iter().flatten().map(|(name, value)| format!("{name}={value}"));
            let command = record.command.iter().chain(record.args.iter().flatten()).cloned();
            quoted_words(variables.chain(command))
                + &record
                    .args_bytes
                    .map(|bytes| format!(" … | cut from {bytes} bytes"))
                    .unwrap_or_default()
                + &labelled(
                    "| called",
                    &record.called.clone().filter(|_| record.identity.is_some()),
                )
                + &labelled("| as", &other)
                + &labelled("| group", &record.run_as_group)
                + &labelled("| request", &record.request)
                + &labelled(
                    if text(&record.decision) == "allow" { "approved by" } else { "refused by" },
                    &record.approver,
                )
                + &labelled("with the key", &record.approver_key)
                + &match (&record.confinement, record.confined) {
                    (Some(confinement), _) => format!(" | confined: {confinement}"),
                    (None, Some(true)) => " | confined".into(),
                    (None, _) => String::new(),
                }
                + outside
        }
        "mapping" => format!("code from {}{outside}", quoted_words(record.command.iter().cloned())),
        "session_start" => format!(
            "login{}{}{}{}{}{}",
            labelled("to", &record.account),
            labelled("from", &record.remote_address),
            labelled("on", &record.port),
            labelled("with", &Some(auth_methods(record))),
            labelled("| recording", &record.recording),
            if record.network == Some(false) { " | no network" } else { "" }
        ),
        "session_end" => format!(
            "logout with status {} after {} s",
            record.exit_status.unwrap_or(0),
            record.elapsed_seconds.unwrap_or(0)
        ),
        "agent" => {
            let program = record
                .caller
                .as_ref()
                .and_then(|caller| caller.process.as_ref()?.executable.clone());
            let details = [
                labelled("for", &record.kind),
                labelled("at", &record.destination),
                labelled("by", &program),
                labelled("with", &record.key),
            ];
            format!("agent {}{}", text(&record.operation), details.concat())
        }
        "file" => rpc::file_use::describe(
            text(&record.access),
            record.path.as_deref(),
            record.target.as_deref(),
            record.failed == Some(true),
        ),
        "attach" => match &record.server_session {
            Some(server) => format!("tmux attached to login {server}, which has its commands"),
            None => format!(
                "tmux attached from login {}, which has its screen",
                text(&record.client_session)
            ),
        },
        "lost" => format!("{} records lost ({})", record.count.unwrap_or(0), text(&record.source)),
        "network" => format!("{} packets refused by `network = false`", record.count.unwrap_or(0)),
        "log_reopened" => format!("log opened again: {}", text(&record.message)),
        "rules" if record.message.is_some() => {
            format!("rules not loaded: {}", text(&record.message))
        }
        "rules" => format!("rules loaded: {}", text(&record.digest)),
        "people" if record.message.is_some() => {
            format!("people not loaded: {}", text(&record.message))
        }
        "people" => format!("people loaded: {}", text(&record.digest)),
        "log_removed" if record.digest.is_some() => format!(
            "{} older records{} removed for {}",
            record.count.unwrap_or(0),
            labelled("of", &record.target),
            text(&record.message)
        ),
        "log_removed" => format!("oldest log file removed for {}", text(&record.message)),
        "records_removed" => format!("{} records were here", record.count.unwrap_or(0)),
        "daemon_start" => format!("daemon started: release {}", text(&record.release)),
        "daemon_stop" => format!("daemon stopped: {}", text(&record.message)),
        "over_budget" => {
            let counted = record.count.map(|count| format!(" | {count} records were only counted"));
            format!("{}{}", text(&record.message), counted.unwrap_or_default())
        }
        "operator" => format!(
            "sessionctl {} {}{}{}{}{}",
            text(&record.action),
            text(&record.target),
            labelled("| until", &record.until.as_deref().map(to_the_second)),
            labelled("| reason", &record.reason),
            labelled("|", &record.result.clone().filter(|result| result != "done")),
            labelled("|", &record.message)
        ),
        "request" => format!(
            "request {} for approval by {}: {}{}",
            text(&record.request),
            record.approvers.as_deref().unwrap_or_default().join(" or "),
            quoted_words(record.command.iter().chain(record.args.iter().flatten())),
            labelled("| as", &record.run_as),
        ),
        "approval" => format!(
            "request {} {} by {}: {}{}{}{}",
            text(&record.request),
            text(&record.result),
            text(&record.approver),
            quoted_words(record.command.iter().chain(record.args.iter().flatten())),
            labelled("| as", &record.run_as),
            labelled("| signed with", &record.approver_key),
            labelled("|", &record.message)
        ),
        "rescue" => format!("rescue user let through: {}", text(&record.message)),
        "recording_digest" => {
            format!("recording of {} bytes: {}", record.bytes.unwrap_or(0), text(&record.digest))
        }
        "recording_gap" => match record.bytes {
            Some(bytes) => format!("{bytes} bytes were not recorded: {}", text(&record.message)),
            None => format!("recording failed: {}", text(&record.message)),
        },
        "recording_removed" => format!("recording removed for {}", text(&record.message)),
        other => other.into(),
    }
}

fn print_tree(mut records: Vec<Record>) {
    records.sort_by_key(|record| (record.seq.is_none(), record.seq));
    let exits: HashMap<u64, &Record> =
        records.iter().filter_map(|exit| Some((exit.exec_seq?, exit))).collect();
    let mut children: HashMap<Option<usize>, Vec<usize>> = HashMap::new();
    for (index, parent) in ancestry::parents(&records).into_iter().enumerate() {
        if records[index].exec_seq.is_none() {
            children.entry(parent).or_default().push(index);
        }
    }
    let below = |parent, depth| {
        children.get(&parent).into_iter().flatten().rev().map(move |index| (*index, depth))
    };
    let mut ahead: Vec<(usize, usize)> = below(None, 0).collect();
    while let Some((index, depth)) = ahead.pop() {
        let line = describe(&records[index]);
        let (outcome, what) = line.split_at_checked(11).unwrap_or(("", &line));
        let exit = records[index].seq.and_then(|seq| exits.get(&seq));
        let end = exit.map(|exit| {
            format!(" {} after {}", status(exit), duration(exit.elapsed_ms.unwrap_or(0)))
        });
        outln!("{outcome}{}{what}{}", "  ".repeat(depth.min(40)), end.unwrap_or_default());
        ahead.extend(below(Some(index), depth + 1));
    }
}
