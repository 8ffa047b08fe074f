//! Whether a login is recorded, and on what terms.

use super::{
    Plan,
    launch::Launch,
    origin::{Kind, Origin},
    person::Configured,
};
use crate::{
    base::error::{Context, Result},
    config::recording::{DEFAULT_NOTICE, Recording, RecordingFailure},
    host::paths::to_bytes,
    rpc::Client,
    wrapper::terminal::{self, Ends, Relay, Terms},
};
use nix::unistd::{getpgrp, getsid};
use std::{io::IsTerminal, sync::Arc};

/// `outlasts_outages` says that the login's commands run even while the daemon is away.
pub fn terms(
    configured: &Configured,
    origin: &Origin,
    launch: &Launch,
    outlasts_outages: bool,
) -> Result<Option<Terms>> {
    let personal = &configured.personal;
    let mode = personal.recording.unwrap_or(Recording::Off);
    let has_terminal = std::io::stdin().is_terminal();
    // Typed at a shell that nobody supervises, it is one of that shell's jobs and no login.
    let is_job = origin.kind == Kind::Other
        && !launch.is_shell
        && has_terminal
        && getsid(None) != Ok(getpgrp());
    if mode == Recording::Off || is_job {
        return Ok(None);
    }
    let on_failure = match personal.recording_failure {
        _ if configured.is_rescue_user => RecordingFailure::Continue,
        Some(chosen) => chosen,
        None if outlasts_outages => RecordingFailure::Continue,
        None => RecordingFailure::End,
    };
    let mut bell = None;
    if has_terminal {
        bell = Some(Arc::new(terminal::bell().context("cannot start")?));
    }
    Ok(Some(Terms {
        mode,
        on_failure,
        notice: personal.recording_notice.clone().unwrap_or(DEFAULT_NOTICE.into()),
        is_exclusive: matches!(origin.kind, Kind::Ssh | Kind::Console),
        is_attended: origin.kind == Kind::Ssh,
        bell,
    }))
}

/// For before the shell is forked.
pub fn interpose(plan: &mut Plan) -> Result<Option<Ends>> {
    let Some(terms) = &plan.settings.recording else { return Ok(None) };
    let ends = Ends::make(terms, &plan.identity)?;
    let environment = &mut plan.launch.environment;
    if let Some((_, path)) = ends.terminal()
        && environment.get("SSH_TTY").is_some()
    {
        environment.set("SSH_TTY", to_bytes(path));
    }
    Ok(Some(ends))
}

/// For once the login has been admitted.
pub fn start(ends: Option<Ends>, plan: &Plan, client: &Arc<Client>) -> Result<Option<Relay>> {
    let Some(ends) = ends else { return Ok(None) };
    let Plan { settings, identity, launch, .. } = plan;
    let daemon = (settings.endpoint.clone(), settings.trust, settings.timeout);
    let term = launch.environment.text("TERM").filter(|name| name.len() <= 64).unwrap_or_default();
    let started = Relay::start(ends, client.clone(), daemon, &identity.credentials, term);
    if started.is_err() {
        client.flush(super::supervisor::LOGOUT_PATIENCE);
        super::supervisor::leave_records(plan, client);
    }
    started.map(Some)
}
