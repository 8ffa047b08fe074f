//! The commands that read the audit log and the recordings: `log`, `replay` and `report`.

pub mod ancestry;
pub mod evidence;
pub mod exits;
pub mod filter;
pub mod reader;
pub mod replay;
pub mod report;
pub mod search;
pub mod show;
pub mod sorter;
mod typed;
