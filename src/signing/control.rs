//! The control socket, over which `sessionctl approve` answers a supervisor.

use crate::sys::descriptor::connect_within;
use serde::{Deserialize, Serialize};
use std::{
    io::{self, Write},
    path::Path,
    time::Duration,
};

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

/// Sends one command to a supervisor's control socket, and returns the reply.
pub fn send_command(socket: &Path, command: u8, id: &str) -> io::Result<ControlReply> {
    let timeout = Duration::from_secs(5);
    let mut stream = connect_within(socket, timeout)?;
    stream.set_read_timeout(Some(timeout))?;
    stream.write_all(&[&[command], id.as_bytes()].concat())?;
    stream.shutdown(std::net::Shutdown::Write)?;
    Ok(serde_json::from_reader(io::BufReader::new(stream))?)
}
