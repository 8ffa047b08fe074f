//! `session-wrapper --list`: shows what the caller may run. The setuid wrapper asks the daemon,
//! since only root may have access to the daemon's socket and the rules.

use crate::privilege::Identity;
use base::{
    error::{Context, Result},
    text::sanitized,
};
use config::wrapper::WrapperConfig;
use host::{procfs::Process, registry::Registry};
use rpc::proto::Login;
use std::{io::Write, time::Duration};

pub fn run(config: &WrapperConfig, identity: &Identity) -> Result<()> {
    // If several names share the account, the login's registry entry has the right one.
    let own = Registry::system().login_of(Process::current()).flatten();
    let own = own.filter(|entry| entry.uid == identity.credentials.uid);
    let login = Login {
        user: own.as_ref().map_or(&identity.name, |entry| &entry.user).clone(),
        session: own.as_ref().map(|entry| entry.id.clone()).unwrap_or_default(),
        person: own.as_ref().and_then(|entry| entry.person.clone()).unwrap_or_default(),
        remote_address: own.map(|entry| entry.remote_address).unwrap_or_default(),
        privilege_level: config.privilege_level.map_or(1, |level| level.0),
        group_ids: identity.group_ids(),
        ..Login::default()
    };
    let user = if login.person.is_empty() { &login.user } else { &login.person }.clone();
    let reply = config.endpoint().call_once(Duration::from_secs(10), async |client| {
        client.max_decoding_message_size(64 << 20).permissions(login).await
    })?;
    // The user controls standard output, so root's rights are dropped before writing.
    identity.switch_permanently()?;
    let text: String = reply.lines.iter().map(|line| format!("  {}\n", sanitized(line))).collect();
    write!(
        std::io::stdout(),
        "For {}, the first of these that matches decides:\n{text}",
        sanitized(user)
    )
    .context("cannot write")
}
