//! The files of the state directory that both the daemon and `sessionctl` work with.

#[macro_use]
extern crate base;

pub mod archive_progress;
pub mod chain;
pub mod log_files;
pub mod log_tail;
pub mod notify_progress;
pub mod older_files;
pub mod spare;
