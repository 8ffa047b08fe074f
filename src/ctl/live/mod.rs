//! The commands that act on open logins and the running daemon: `sessions`, `kill`, `approve`,
//! `grant` and `status`.

pub mod approve;
mod command_requests;
pub mod grants;
pub mod own_login;
pub mod prune;
pub mod request;
pub mod sessions;
pub mod status;
