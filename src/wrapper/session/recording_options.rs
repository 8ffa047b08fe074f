//! Decides whether a login is recorded, and with which options.

use super::{
    launch::Launch,
    origin::{LoginKind, LoginOrigin},
    user_config::UserConfig,
};
use crate::terminal::{self, RecordingOptions};
use base::error::{Context, Result};
use config::recording::{DEFAULT_NOTICE, Recording, RecordingFailure};
use nix::unistd::{getpgrp, getsid};
use std::{io::IsTerminal, sync::Arc};

/// `outlasts_outages` is true if the fail policy or the profile lets commands run in an outage.
pub fn of_recording(
    user_config: &UserConfig,
    origin: &LoginOrigin,
    launch: &Launch,
    outlasts_outages: bool,
) -> Result<Option<RecordingOptions>> {
    let user_settings = &user_config.user_settings;
    let mode = user_settings.recording.unwrap_or(Recording::Off);
    let has_terminal = std::io::stdin().is_terminal();
    // A wrapper that is typed at an unsupervised shell is a job of that shell, and not a login.
    let is_job = origin.kind == LoginKind::Other
        && !launch.is_shell
        && has_terminal
        && getsid(None) != Ok(getpgrp());
    if mode == Recording::Off || is_job {
        return Ok(None);
    }
    let on_failure = match user_settings.recording_failure {
        Some(chosen) => chosen,
        None if outlasts_outages => RecordingFailure::Continue,
        None => RecordingFailure::End,
    };
    let continues_as_rescue = user_config.is_rescue_user && on_failure == RecordingFailure::End;
    let on_failure = if continues_as_rescue { RecordingFailure::Continue } else { on_failure };
    let mut wakeup = None;
    if has_terminal {
        wakeup = Some(Arc::new(terminal::wakeup().context("cannot start")?));
    }
    Ok(Some(RecordingOptions {
        mode,
        on_failure,
        continues_as_rescue,
        notice: user_settings.recording_notice.clone().unwrap_or(DEFAULT_NOTICE.into()),
        is_exclusive: matches!(origin.kind, LoginKind::Ssh | LoginKind::Console),
        notice_for_commands: user_settings.recording_notice_for_commands.unwrap_or(false),
        is_attended: origin.kind == LoginKind::Ssh,
        wakeup,
    }))
}
