//! Refuses the login of an account with `network = false` unless that is in force.

use super::plan::LoginPlan;
use crate::rescue_use;
use base::error::{Context, Result};
use host::network;

pub fn check(plan: &LoginPlan) -> Result<()> {
    if !plan.settings.is_offline {
        return Ok(());
    }
    let checked = network::require_boundary(plan.identity.credentials.uid);
    match checked.context("`network = false` is not in force") {
        Err(fault) if plan.settings.is_rescue_user => {
            tracing::warn!("{fault}");
            rescue_use::note(&plan.identity.name, fault.to_string());
            Ok(())
        }
        checked => checked.context("session refused"),
    }
}
