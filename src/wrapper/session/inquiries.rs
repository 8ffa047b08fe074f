//! `session-wrapper --list` and `--inquire`: the caller's questions about themselves. The setuid
//! wrapper asks the daemon, since only root may have access to its socket, the rules and the log.

use super::user_config::UserConfig;
use crate::privilege::Identity;
use base::{
    error::{Context, Result},
    text::sanitized,
};
use config::wrapper::WrapperConfig;
use host::{network, procfs::Process, registry::Registry};
use nix::sys::stat::fstat;
use rpc::{
    inquiry::{MAX_EXEC_BYTES, Topic},
    proto::{Inquiry, Login},
};
use std::{
    io::{self, Read, Write},
    time::Duration,
};

const TIMEOUT: Duration = Duration::from_secs(30);
const MAX_REPLY_BYTES: usize = 64 << 20;

/// Without a `topic`, it lists the rules as text.
pub fn run(
    topic: Option<&str>,
    (config, user_config): (&WrapperConfig, &UserConfig),
    identity: &Identity,
) -> Result<()> {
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
        is_offline: network::has_boundary(identity.credentials.uid).unwrap_or(
            user_config.user_settings.network == Some(false) && !user_config.is_rescue_user,
        ),
        ..Login::default()
    };
    let answer = match topic {
        Some(topic) => inquire(config, login, topic)?,
        None => list(config, login)?.into(),
    };
    // The user controls standard output, so root's rights are dropped before writing.
    identity.switch_permanently()?;
    io::stdout().write_all(&answer).and_then(|()| io::stdout().flush()).context("cannot write")
}

fn list(config: &WrapperConfig, login: Login) -> Result<String> {
    let user = sanitized(if login.person.is_empty() { &login.user } else { &login.person });
    let reply = config.endpoint().call_once(TIMEOUT, async |client| {
        client.max_decoding_message_size(MAX_REPLY_BYTES).permissions(login).await
    })?;
    let text: String = reply.lines.iter().map(|line| format!("  {}\n", sanitized(line))).collect();
    Ok(format!("For {user}, the first of these that matches decides:\n{text}"))
}

fn inquire(config: &WrapperConfig, login: Login, topic: &str) -> Result<Vec<u8>> {
    let mut inquiry = Inquiry { login: Some(login), topic: topic.into(), exec: Vec::new() };
    // Other kinds of file can show root more than they show the user.
    let is_pipe =
        fstat(io::stdin()).is_ok_and(|found| found.st_mode & libc::S_IFMT == libc::S_IFIFO);
    if topic == Topic::Explain.word() && is_pipe {
        let mut input = io::stdin().take(MAX_EXEC_BYTES as u64 + 1);
        input.read_to_end(&mut inquiry.exec).context("cannot read the command")?;
    }
    let reply = config.endpoint().call_once(TIMEOUT, async |client| {
        client.max_decoding_message_size(MAX_REPLY_BYTES).inquire(inquiry).await
    });
    Ok(reply?.answer)
}
