//! The control socket, over which `sessionctl approve` answers a supervisor.

use serde::{Deserialize, Serialize};

/// The commands, sent as the first byte. A request's id follows `APPROVE` and `DENY`.
pub const LIST: u8 = b'L';
pub const APPROVE: u8 = b'A';
pub const DENY: u8 = b'D';

#[derive(Clone, Serialize, Deserialize)]
pub struct PendingConfirmation {
    pub id: String,
    pub user: String,
    pub session: Option<String>,
    pub summary: String,
}

/// The pending confirmations that a command concerns, or why the command was refused.
pub type ControlReply = Result<Vec<PendingConfirmation>, String>;
