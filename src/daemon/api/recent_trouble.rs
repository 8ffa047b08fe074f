//! Finds one user's recent denials and failed confined commands in the log, for `sessionctl why`.

use crate::state::Daemon;
use evidence::log_files::{event_in, lines_newest_first, quick_micros, user_in};
use record::{CONFINED_FAILURE, Record};
use rpc::{Source, now_micros, proto::Login};
use serde_json::{Value, json};

/// Of each kind, so that failures do not crowd out a request that waits.
const MAX_ENTRIES: usize = 20;
const MAX_READ: usize = 1000;
const MAX_AGE_MICROS: i64 = 24 * 3600 * 1_000_000;
const MAX_SEARCHED_BYTES: u64 = 64 << 20;

/// The user's records whose lines `may_be_wanted`, the newest first.
fn own_records(
    daemon: &Daemon,
    login: &Login,
    may_be_wanted: impl Fn(&[u8]) -> bool,
) -> impl Iterator<Item = Record> {
    let (user, account) = match &*login.person {
        "" => (&login.user, None),
        // Whoever shares the account can read this, so it has nothing from the person's other accounts.
        person => (&login.person, Some(login.account_name()).filter(|name| *name != person)),
    };
    let quoted = record::to_json_line(user);
    let since = now_micros() - MAX_AGE_MICROS;
    lines_newest_first(&daemon.records.log_path(), MAX_SEARCHED_BYTES)
        .filter(move |line| {
            user_in(line) == Some(&quoted[1..quoted.len() - 2]) && may_be_wanted(line)
        })
        .filter(move |line| quick_micros(line) >= Some(since))
        .filter_map(|line| serde_json::from_slice::<Record>(&line).ok())
        .filter(move |record| account.is_none() || record.account.as_deref() == account)
}

/// What the user has last given with `sessionctl reason` in this login.
pub fn reason(daemon: &Daemon, login: &Login) -> String {
    let mut execs = own_records(daemon, login, |line| event_in(line) == Some(b"exec"));
    let last = execs.find(|record| record.session.as_ref() == Some(&login.session));
    last.and_then(|record| record.reason).unwrap_or_default()
}

/// An array, the oldest first.
pub fn of(daemon: &Daemon, login: &Login) -> Value {
    let may_be_trouble = |line: &[u8]| {
        event_in(line) == Some(CONFINED_FAILURE.as_bytes())
            || str::from_utf8(line).is_ok_and(|line| line.contains(r#""decision":"deny""#))
    };
    let is_trouble = |record: &Record| {
        record.command.is_some() && record.outcome.as_deref() != Some("would_deny")
    };
    let (mut found, mut counts) = (Vec::new(), [0; 2]);
    for record in own_records(daemon, login, may_be_trouble).filter(is_trouble).take(MAX_READ) {
        let count = &mut counts[usize::from(record.exit_status.is_some())];
        *count += 1;
        found.extend((*count <= MAX_ENTRIES).then_some(record));
    }
    found.into_iter().rev().map(|record| entry(daemon, record)).collect()
}

fn entry(daemon: &Daemon, record: Record) -> Value {
    let (state, next) = match &record.request {
        Some(id) => of_request(daemon, id),
        None if record.exit_status.is_some() => {
            let advice = "ask an administrator for a rule that gives it what it lacks";
            let advice = record.message.as_deref().unwrap_or(advice);
            ("confined", format!("if the confinement was the cause: {advice}"))
        }
        None => ("denied", after_denial(&record).into()),
    };
    json!({
        "time": record.time,
        "session": record.session,
        "state": state,
        "command": record.command,
        "args": record.args,
        "run_as": record.run_as,
        "cwd": record.cwd,
        "rule": record.rule,
        "request": record.request,
        "message": record.message.filter(|_| state != "confined"),
        "confinement": record.confinement,
        "exit_status": record.exit_status,
        "next": next,
    })
}

/// What has become of a request since the denial.
fn of_request(daemon: &Daemon, id: &str) -> (&'static str, String) {
    let open = daemon.local.approvals.lock(now_micros() / 1_000_000);
    match open.by_id.get(id).map(|one| &one.answer) {
        None => (
            "gone",
            "the request has been used or has lapsed; the same command would make a new one".into(),
        ),
        Some(None) => (
            "waiting",
            format!("have an approver answer, and wait with `sessionctl request {id} --wait 60`"),
        ),
        Some(Some(answer)) if answer.approved => {
            ("approved", "run the same command again, in the same directory".into())
        }
        Some(Some(answer)) => {
            let colon = if answer.message.is_empty() { "" } else { ": " };
            (
                "refused",
                format!(
                    "do not try it again; {} has refused{colon}{}",
                    answer.approver, answer.message
                ),
            )
        }
    }
}

fn after_denial(record: &Record) -> &'static str {
    match record.source.as_deref().and_then(|source| source.parse().ok()) {
        Some(Source::Local) => {
            "unless the message names a way, choose from `sessionctl list`, or ask an administrator"
        }
        Some(Source::Gate) => "run it in an SSH login",
        Some(Source::FailPolicy) => "no verdict could be had; try it again",
        _ => "do not try it again; ask an administrator",
    }
}
