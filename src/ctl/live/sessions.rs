//! `sessionctl sessions` and `kill`.

use crate::{
    files::Files,
    operator_record::{self, Change},
    output::{print_json, print_table, to_the_second},
};
use base::{
    error::{Context, Result},
    text::sanitized,
};
use host::{
    accounts,
    procfs::Process,
    registry::{LoginEntry, Registry},
};
use rpc::reason;
use serde_json::json;
use std::time::Duration;

/// Lists the open logins, each with its registry: the system's, or the personal one that the
/// caller's unprivileged wrappers use.
pub fn all() -> Vec<(Registry, LoginEntry)> {
    let registries =
        [Registry::system(), Registry::personal()].into_iter().filter(Registry::is_trustworthy);
    registries
        .flat_map(|registry| {
            registry.all().into_iter().rev().map(move |entry| (registry.clone(), entry))
        })
        .collect()
}

pub fn list(json: bool) -> Result<()> {
    let sessions = all().into_iter().map(|(_, entry)| entry);
    if json {
        let describe = |entry: LoginEntry| {
            json!({
                "id": entry.id, "user": entry.name(), "account": entry.user, "uid": entry.uid, "pid": entry.pid,
                "started": entry.started, "profile": entry.profile, "port": entry.port,
                "remote_address": entry.remote_address, "agent": entry.agent.is_some(),
            })
        };
        print_json(&sessions.map(describe).collect::<Vec<_>>());
    } else {
        let row = |entry: LoginEntry| {
            [
                entry.id.clone(),
                entry.name().into(),
                entry.remote_address,
                entry.port,
                entry.profile,
                to_the_second(&entry.started),
                entry.pid.to_string(),
            ]
        };
        print_table(["ID", "USER", "FROM", "PORT", "PROFILE", "STARTED", "PID"], sessions.map(row));
    }
    Ok(())
}

#[derive(clap::Args)]
pub struct KillOptions {
    #[arg(required_unless_present = "user")]
    id: Option<String>,
    /// End all of this user's logins
    #[arg(long, value_name = "USER", conflicts_with = "id")]
    user: Option<String>,
    /// Why, for the audit log
    #[arg(long, value_name = "TEXT", default_value = "", hide_default_value = true)]
    reason: String,
}

/// A user's open logins. An account's own name also covers its other names and its people.
pub fn logins_of(name: &str) -> Vec<LoginEntry> {
    let uid = accounts::by_name(name).ok().flatten().map(|user| user.uid.as_raw());
    let names = uid.map(|uid| accounts::canonical(name, uid));
    let is_theirs = |entry: &LoginEntry| {
        let is_person = |person: &String| {
            person == name || names.as_ref().is_some_and(|(user, _)| person == user)
        };
        entry.user == name
            || entry.person.as_ref().is_some_and(is_person)
            || names.as_ref().is_some_and(|(user, account)| {
                Some(entry.uid) == uid && (entry.user == *user || user == account)
            })
    };
    all().into_iter().map(|(_, entry)| entry).filter(is_theirs).collect()
}

pub fn kill(options: &KillOptions, files: &Files, json: bool) -> Result<()> {
    let reason = reason::parse(options.reason.as_bytes())?;
    let record = |target: &str, outcome: &Result<Change>| {
        operator_record::record_with_reason(files, "kill", target, reason, outcome)
    };
    let (target, mut logins) = match (&options.user, options.id.as_deref().unwrap_or_default()) {
        (Some(user), _) => (format!("--user {user}"), logins_of(user)),
        (None, id) => {
            let entries = all().into_iter().map(|(_, entry)| entry);
            (id.into(), entries.filter(|entry| entry.id == id).collect())
        }
    };
    // The records come first, and our own login last, since that kill ends this very process.
    let own = Registry::system().login_of(Process::current()).flatten().map(|entry| entry.id);
    logins.sort_by_key(|entry| Some(&entry.id) == own.as_ref());
    let open = Vec::from_iter(logins.iter().filter_map(|one| Some((&one.id, one.supervisor()?))));
    let expected = match &options.user {
        _ if !open.is_empty() => Ok(Change::Done),
        // A user who has been deleted can still have logins, so the name is checked only now.
        Some(user) if files.people().is_ok_and(|people| people.may_know(user)) => {
            Ok(Change::Unchanged)
        }
        Some(user) => accounts::existing(user).map(|_| Change::Unchanged),
        None => Err(error!("there is no session {target}; `sessionctl sessions` lists them")),
    };
    record(&target, &expected);
    expected?;
    if options.user.is_some() {
        open.iter().for_each(|(id, _)| record(id, &Ok(Change::Done)));
    }
    // On SIGTERM the supervisor kills the login's processes, and still records the login's end.
    let signalled =
        Vec::from_iter(open.iter().map(|(_, supervisor)| supervisor.signal(libc::SIGTERM)));
    for ((id, supervisor), signalled) in open.iter().zip(signalled) {
        if supervisor.is_alive() {
            signalled.context(format_args!("cannot end session {id}"))?;
        }
        if !supervisor.exits_within(Duration::from_secs(30)) {
            bail!("session {id} has been killed, but a process in it is stuck in the kernel");
        }
        if !json {
            outln!("session {id} has ended");
        }
    }
    if json {
        let ended = Vec::from_iter(open.iter().map(|(id, _)| id));
        print_json(&json!({"changed": !ended.is_empty(), "ended": ended}));
    } else if let Some(user) = options.user.as_ref().filter(|_| open.is_empty()) {
        outln!("{} has no supervised login", sanitized(user));
    }
    Ok(())
}
