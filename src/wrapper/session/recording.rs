//! Inserts the recording relay between a login's connection and its shell.

use super::{
    plan::LoginPlan,
    undelivered::{LOGOUT_TIMEOUT, save_undelivered_records},
};
use crate::terminal::{Endpoints, Relay};
use base::error::Result;
use host::paths::to_bytes;
use rpc::Client;
use std::sync::Arc;

/// Creates the recording's endpoints. Call this before the shell is forked.
pub fn interpose(plan: &mut LoginPlan) -> Result<Option<Endpoints>> {
    let Some(options) = &plan.settings.recording else { return Ok(None) };
    let endpoints = Endpoints::make(options, &plan.identity, plan.stream_parser.take())?;
    let environment = &mut plan.launch.environment;
    if let Some((_, path)) = endpoints.terminal()
        && environment.get("SSH_TTY").is_some()
    {
        environment.set("SSH_TTY", to_bytes(path));
    }
    Ok(Some(endpoints))
}

/// Starts the relay. Call this once the login has been authorized.
pub fn start(
    endpoints: Option<Endpoints>,
    plan: &LoginPlan,
    client: &Arc<Client>,
) -> Result<Option<Relay>> {
    let Some(endpoints) = endpoints else { return Ok(None) };
    let LoginPlan { identity, launch, settings, .. } = plan;
    let term = launch.environment.text("TERM").filter(|name| name.len() <= 64).unwrap_or_default();
    let (user, transfer_programs) = (&identity.credentials, &settings.config.transfer_programs);
    let started = Relay::start(endpoints, client.clone(), user, term, transfer_programs);
    if started.is_err() {
        client.flush(LOGOUT_TIMEOUT);
        save_undelivered_records(plan, client);
    }
    started.map(Some)
}
