//! What a use of an SSH agent is: its frames, who asks, and where the signature is going.

pub mod binding;
pub mod caller;
pub mod control;
pub mod destination;
pub mod frame;
pub mod known_hosts;
pub mod parser;
pub mod ssh_command;
