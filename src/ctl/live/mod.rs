//! The commands that act on open logins and the running daemon: `sessions`, `kill`, `approve` and
//! `status`.

pub mod approve;
pub mod own_login;
pub mod sessions;
pub mod status;
