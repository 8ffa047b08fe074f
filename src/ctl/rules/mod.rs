//! The commands for people who write rules: `check`, `explain`, `import`, `migrate` and `suggest`.

pub mod ask_servers;
pub mod base_role;
pub mod check;
pub mod directory_settings;
pub mod draft;
pub mod draft_audience;
pub mod draft_confinement;
pub mod explain;
pub mod generalize;
pub mod import;
pub mod migrate;
pub mod sensitive_paths;
pub mod suggest;
pub mod typed_commands;
pub mod warnings;
mod who;
