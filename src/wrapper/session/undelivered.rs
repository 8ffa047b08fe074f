//! Saves the records that have not reached the daemon when a login ends.

use super::plan::LoginPlan;
use crate::privilege::Privilege;
use rpc::{Client, undelivered};
use std::time::Duration;

/// How long a logout waits for its records to be delivered. The rest is sent in the background.
pub const LOGOUT_TIMEOUT: Duration = Duration::from_millis(250);

/// Saves the undelivered records where the daemon will find them, or warns that they are lost.
pub fn save_undelivered_records(plan: &LoginPlan, client: &Client) {
    let records = client.take_undelivered();
    let count = records.len();
    let left = match plan.privilege {
        _ if records.is_empty() => Ok(()),
        Privilege::None => Err(error!("the daemon is out of reach")),
        _ => undelivered::leave(&plan.settings.supervision.endpoint, client.login(), records),
    };
    if let Err(why) = left {
        tracing::warn!(
            "{count} audit records of session {} are lost: {why}",
            client.login().session
        );
    }
}
