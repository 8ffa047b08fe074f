//! The commands that read the audit log and the recordings: `log`, `replay` and `report`.

pub mod ancestry;
pub mod exits;
pub mod reader;
pub mod replay;
pub mod report;
pub mod seek;
pub mod show;
