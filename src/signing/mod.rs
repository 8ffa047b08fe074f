//! Describes a use of an SSH agent: the request, the calling process and the destination host.

pub mod binding;
pub mod caller;
pub mod control;
pub mod destination;
pub mod frame;
pub mod known_hosts;
pub mod parser;
pub mod ssh_command;
