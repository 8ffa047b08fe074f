//! The login's environment variables that are sent to a TACACS+ server.

use super::plan::LoginPlan;
use rpc::{attribute::is_plain_value, proto::PassedOn};

/// The variables that the configuration names, if they are set and have a plain form.
pub fn passed_on(plan: &LoginPlan) -> Vec<PassedOn> {
    let mut passed_on = Vec::new();
    for (attribute, variable) in &plan.settings.config.tacacs_variables {
        match plan.launch.environment.text(variable) {
            Some(value) if is_plain_value(&value) => {
                passed_on.push(PassedOn { attribute: attribute.clone(), value })
            }
            Some(_) => tracing::info!("{variable} is too long or not plain, and is not passed on"),
            None => {}
        }
    }
    passed_on
}
