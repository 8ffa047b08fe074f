//! Putting the recording between a login and its shell.

use super::Plan;
use crate::{
    base::error::Result,
    host::paths::to_bytes,
    rpc::Client,
    wrapper::terminal::{Ends, Relay},
};
use std::sync::Arc;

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
