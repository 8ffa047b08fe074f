//! Asks `sessionctl kernel run` about the accounts with `network = false`. A question is one line,
//! and the answer is all that comes back.

use base::error::{Context, Error, Result};
use std::{
    io::{self, Write},
    os::unix::fs::MetadataExt,
    time::Duration,
};

pub const SOCKET: &str = "/run/session-wrapper/network.sock";
pub const STATUS: &str = "status";
pub const REQUIRE: &str = "require";
pub const IN_FORCE: &str = "in force";
const TIMEOUT: Duration = Duration::from_secs(10);

/// The firewall's rules hold only in one network namespace.
pub fn own_namespace() -> Result<u64> {
    std::fs::metadata("/proc/self/ns/net").map(|found| found.ino()).context("/proc/self/ns/net")
}

pub fn ask(question: &str) -> Result<String> {
    let exchange = || {
        let mut socket = sys::descriptor::connect_within(SOCKET.as_ref(), TIMEOUT)?;
        socket.set_read_timeout(Some(TIMEOUT))?;
        socket.write_all(format!("{question}\n").as_bytes())?;
        io::read_to_string(socket)
    };
    exchange().context("`sessionctl kernel run`, of the unit session-kernel, does not answer")
}

/// Succeeds only if the kernel now refuses the account's packets.
pub fn require_boundary(uid: u32) -> Result<()> {
    let answer = ask(&format!("{REQUIRE} {uid} {}", own_namespace()?))?;
    if answer == IN_FORCE { Ok(()) } else { Err(Error::new(answer)) }
}

/// The same, but it sets no boundary. It fails if that cannot be known.
pub fn has_boundary(uid: u32) -> Result<bool> {
    Ok(ask(&format!("has {uid} {}", own_namespace()?))? == IN_FORCE)
}
