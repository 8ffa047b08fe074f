//! The audit log as it is stored: its files, its records, and the masking of secrets in them.

#[macro_use]
extern crate base;

pub mod common_secrets;
mod from_event;
mod line;
pub mod mask;
pub mod recording;

pub use line::{
    AuthMethod, CONFINED_FAILURE, ConfinementRecord, ON_TIME_MICROS, Record, Reporter, to_json_line,
};

use std::path::{Path, PathBuf};

pub const FILE_NAME: &str = "audit.jsonl";

/// The name that the log has after `age` rotations.
pub fn rotated(path: &Path, age: u32) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    if age > 0 {
        name.push(format!(".{age}"));
    }
    name.into()
}
