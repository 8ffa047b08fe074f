//! The commands for people who write rules: `check`, `explain`, `migrate` and `suggest`.

pub mod ask_servers;
pub mod check;
pub mod directory_settings;
pub mod draft;
pub mod explain;
pub mod generalize;
pub mod migrate;
pub mod sensitive_paths;
pub mod suggest;
pub mod upgrade_notes;
pub mod warnings;
