//! The files of the state directory that both the daemon and `sessionctl` work with.

pub mod archive_progress;
pub mod chain;
pub mod log_files;
