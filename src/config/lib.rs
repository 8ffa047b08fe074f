//! The wrapper's configuration file and flags.
#![cfg_attr(not(test), deny(clippy::disallowed_methods))]

#[macro_use]
extern crate base;

pub mod allowlist;
pub mod matches;
pub mod profile;
pub mod recording;
pub mod wrapper;
pub mod wrapper_flags;

pub const DIRECTORY: &str = "/etc/session-wrapper";
