//! The SSH agent's protocol: requests, keys, bindings, and the host that a signature is for.

pub mod binding;
pub mod destination;
pub mod known_hosts;
pub mod request;
pub mod ssh_command;
