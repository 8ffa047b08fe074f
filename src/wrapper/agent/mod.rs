//! The guarded agent socket: it knows who uses a forwarded key, decides, and outlives the login.

mod accept;
mod authorize;
mod client;
mod confirm;
mod guard;
mod helper;
mod parser_process;
mod sockets;
mod upstream;

pub use guard::{Forwarded, Guard};
pub use helper::Helpers;
pub use parser_process::ParserProcess;
pub use sockets::{Sockets, socket_path};
pub use upstream::{Upstream, claim, lock_all};
