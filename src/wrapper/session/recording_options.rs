//! Whether a login is recorded, and on what terms.

use super::{
    launch::Launch,
    origin::{Kind, Origin},
    user_config::Configured,
};
use crate::{
    base::error::{Context, Result},
    config::recording::{DEFAULT_NOTICE, Recording, RecordingFailure},
    wrapper::terminal::{self, Terms},
};
use nix::unistd::{getpgrp, getsid};
use std::{io::IsTerminal, sync::Arc};

/// `outlasts_outages` says that the login's commands run even while the daemon is away.
pub fn of_recording(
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
