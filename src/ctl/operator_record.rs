//! Records in the audit log who used `sessionctl` to change something, or to read a recording.

use super::files::Files;
use base::error::Result;
use host::{accounts, procfs::Process, registry::Registry};
use nix::unistd::geteuid;
use record::recording::is_plain_id;
use rpc::{
    Client, Endpoint, REVISION, Trust,
    proto::{Event, Login, Operation, Verdict, event::What},
    undelivered,
};
use std::time::Duration;

const TIMEOUT: Duration = Duration::from_secs(1);

keywords! {
    /// What came of an action that did not fail.
    Change {
        Done = "done",
        Unchanged = "unchanged",
    }
}

/// Does `work`, and records what came of it.
pub fn recorded(
    files: &Files,
    action: &str,
    target: &str,
    work: impl FnOnce() -> Result<Change>,
) -> Result<Change> {
    let outcome = work();
    record(files, action, target, &outcome);
    outcome
}

/// Records an action. A failure to do so only warns, because an operator needs these commands to
/// recover from trouble.
pub fn record(files: &Files, action: &str, target: &str, outcome: &Result<Change>) {
    record_with_reason(files, action, target, "", outcome)
}

pub fn record_with_reason(
    files: &Files,
    action: &str,
    target: &str,
    reason: &str,
    outcome: &Result<Change>,
) {
    let (result, message) = match outcome {
        Ok(change) => (change.word(), String::new()),
        Err(error) => ("failed", error.to_string()),
    };
    let names_a_login = ["kill", "replay", "report"].contains(&action) && is_plain_id(target);
    let login = Login {
        session: if names_a_login { target } else { "" }.into(),
        user: operator(),
        revision: REVISION,
        ..Login::default()
    };
    let operation = Operation {
        action: action.into(),
        target: target.into(),
        result: result.into(),
        message,
        reason: reason.into(),
        until: 0,
    };
    let sent = send(&files.endpoint().unwrap_or_default(), login, What::Operation(operation), None);
    // Only root is warned. Others usually cannot reach the daemon, and affect only their trials.
    if let Err(error) = sent
        && geteuid().is_root()
    {
        tracing::warn!("this `{action}` is not in the audit log: {error}");
    }
}

/// Records that the text of these logins' recordings is being shown, unless they are copies that
/// are not the daemon's.
pub fn record_reading(files: &Files, action: &str, sessions: &[String]) {
    const IDS_IN_A_RECORD: usize = 60;
    for ids in sessions.chunks(IDS_IN_A_RECORD).filter(|_| files.names_live_state()) {
        record(files, action, &ids.join(" "), &Ok(Change::Done));
    }
}

/// Sends the daemon one record, or saves it where the daemon will find it.
pub fn send(endpoint: &Endpoint, login: Login, what: What, verdict: Option<Verdict>) -> Result<()> {
    let client = Client::new(endpoint.clone(), Trust::Anyone, login, TIMEOUT, None)?;
    client.record(Event { verdict, ..client.event(what) });
    client.deliver();
    match client.take_undelivered() {
        records if records.is_empty() || !geteuid().is_root() => Ok(()),
        records => undelivered::leave(endpoint, client.login(), records),
    }
}

/// The operator's name. For root, it comes from the login, the kernel's login uid or `SUDO_USER`.
pub fn operator() -> String {
    let own = accounts::name_of(geteuid().as_raw());
    if !geteuid().is_root() {
        return own;
    }
    let supervised = Registry::system()
        .login_of(Process::current())
        .flatten()
        .map(|entry| entry.name().to_owned());
    let login_uid = std::fs::read_to_string("/proc/self/loginuid")
        .ok()
        .and_then(|text| text.trim().parse().ok());
    let logged_in = login_uid.filter(|uid| *uid != u32::MAX).map(accounts::name_of);
    let by_sudo = std::env::var("SUDO_USER").ok().filter(|name| (1..=64).contains(&name.len()));
    supervised.or(logged_in).or(by_sudo).unwrap_or(own)
}
