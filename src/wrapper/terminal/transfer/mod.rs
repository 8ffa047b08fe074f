//! File transfers: which programs count as one, and which files scp and sftp use.

mod file_log;
mod programs;

pub use file_log::{FileLog, Observed};
pub use programs::{TransferPrograms, is_transfer_command};
