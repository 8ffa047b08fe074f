//! The programs' configuration files and flags. Rules are in `policy`.

pub mod allowlist;
pub mod archive;
pub mod audit;
pub mod authd;
pub mod authd_flags;
pub mod matches;
pub mod profile;
pub mod recording;
pub mod wrapper;
pub mod wrapper_flags;

pub const DIRECTORY: &str = "/etc/session-wrapper";
