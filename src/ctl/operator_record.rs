//! Records in the audit log who ran `kill`, `enable` or `disable`, or changed the gate or the
//! kernel layer.

use super::files::Files;
use crate::{
    base::error::Result,
    host::{accounts, procfs::Process, registry::Registry},
    record::recording::is_plain_id,
    rpc::{
        Client, Endpoint, Revision, Trust,
        proto::{Event, Login, Operation, Verdict, event::What},
        undelivered,
    },
};
use nix::unistd::geteuid;
use std::time::Duration;

const TIMEOUT: Duration = Duration::from_secs(1);

/// Records an action. Call it first, since `kill` may end this process. A failure only warns,
/// because an operator needs these commands to recover from trouble.
pub fn record(files: &Files, action: &str, target: &str) {
    // Only root is warned. Others usually cannot reach the daemon, and affect only their trials.
    if let Err(error) = deliver(files, action, target)
        && geteuid().is_root()
    {
        tracing::warn!("this `{action}` is not in the audit log: {error}");
    }
}

fn deliver(files: &Files, action: &str, target: &str) -> Result<()> {
    let endpoint = files.endpoint().unwrap_or_default();
    let session = if action == "kill" && is_plain_id(target) { target } else { "" };
    let login = Login {
        session: session.into(),
        user: operator(),
        revision: Revision::Current as u32,
        ..Login::default()
    };
    let operation = Operation { action: action.into(), target: target.into() };
    send(&endpoint, login, What::Operation(operation), None)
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
fn operator() -> String {
    let own = accounts::name_of(geteuid().as_raw());
    if !geteuid().is_root() {
        return own;
    }
    let supervised =
        Registry::system().login_of(Process::current()).flatten().map(|entry| entry.user);
    let login_uid = std::fs::read_to_string("/proc/self/loginuid")
        .ok()
        .and_then(|text| text.trim().parse().ok());
    let logged_in = login_uid.filter(|uid| *uid != u32::MAX).map(accounts::name_of);
    let by_sudo = std::env::var("SUDO_USER").ok().filter(|name| (1..=64).contains(&name.len()));
    supervised.or(logged_in).or(by_sudo).unwrap_or(own)
}
