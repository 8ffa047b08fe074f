//! The daemon's configuration file and flags.

#[macro_use]
extern crate base;

pub mod archive;
pub mod audit;
pub mod authd;
pub mod authd_flags;
pub mod notify;
