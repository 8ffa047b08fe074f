//! `sessionctl sessions` and `kill`.

use crate::{
    base::error::{Context, Result},
    ctl::{
        files::Files,
        operator_record::{self, Change},
        output::{print_json, print_table, to_the_second},
    },
    host::registry::{LoginEntry, Registry},
};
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
                "id": entry.id, "user": entry.user, "uid": entry.uid, "pid": entry.pid,
                "started": entry.started, "profile": entry.profile, "port": entry.port,
                "remote_address": entry.remote_address, "agent": entry.agent.is_some(),
            })
        };
        print_json(&sessions.map(describe).collect::<Vec<_>>());
    } else {
        let row = |entry: LoginEntry| {
            [
                entry.id,
                entry.user,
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

pub fn kill(id: &str, files: &Files) -> Result<()> {
    let found = all()
        .into_iter()
        .find(|(_, entry)| entry.id == id)
        .and_then(|(_, entry)| entry.supervisor());
    let supervisor =
        found.ok_or_else(|| error!("there is no session {id}; `sessionctl sessions` lists them"));
    // The record comes first, since the kill may end this very process.
    let expected = supervisor.as_ref().map(|_| Change::Done).map_err(Clone::clone);
    operator_record::record(files, "kill", id, &expected);
    let supervisor = supervisor?;
    // On SIGTERM the supervisor kills the login's processes, and still records the login's end.
    supervisor.signal(libc::SIGTERM).context(format_args!("cannot end session {id}"))?;
    if !supervisor.exits_within(Duration::from_secs(30)) {
        bail!("session {id} has been killed, but a process in it is stuck in the kernel");
    }
    outln!("session {id} has ended");
    Ok(())
}
