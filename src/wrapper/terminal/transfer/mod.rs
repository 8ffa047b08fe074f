//! File transfers: which programs count as one, and which files scp and sftp use.

mod file_log;
mod messages;
mod parser;
mod programs;
mod scp;
mod sftp;

pub use file_log::{FileLog, Observed};
pub use messages::Side;
pub use parser::TransferParser;
pub use programs::{TransferPrograms, is_transfer_command};
