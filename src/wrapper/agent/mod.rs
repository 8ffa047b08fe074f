//! The guarded agent socket. It identifies each process that uses a forwarded key, authorizes the
//! use, and keeps one socket path working across the user's logins.

mod accept;
mod authorize;
mod bindings;
mod client;
mod confirm;
mod frame;
mod guard;
mod helper;
mod known_hosts;
mod parser;
mod sockets;
mod upstream;

pub use guard::{Guard, GuardedAgent};
pub use helper::Helpers;
pub use parser::{AgentParser, LoadError};
pub use sockets::{Sockets, socket_path};
pub use upstream::{Upstream, claim, lock_agent_sockets};
