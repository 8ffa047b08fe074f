//! An account that can look and must ask. `viewer` is the robot.

mod inquiries;
mod network;
mod role;

use crate::host::Host;
use serde_json::Value;

/// The lines of `sessionctl why --json` after `commands`, in one login.
fn why_after(host: &Host, user: &str, commands: &str) -> Vec<Value> {
    let ran = host.ssh(user, &format!("{{ {commands}; }} &>/dev/null; sessionctl why --json"));
    ran.ok().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}
