//! The `[notify]` table: which program is told about which records.

use base::values::{AbsolutePath, Milliseconds};
use serde::Deserialize;

keywords! {
    /// A record that is of several kinds is sent once, as the first of them that is wanted.
    NotifyEvent {
        Request = "request" | "requests",
        Approval = "approval" | "approvals",
        Rescue = "rescue",
        Rule = "rule" | "rules",
        Denial = "denial" | "denials",
    }
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NotifyConfig {
    pub program: AbsolutePath,
    #[serde(default)]
    pub args: Vec<String>,
    pub events: Vec<NotifyEvent>,
    pub user: Option<String>,
    /// Only root can read this file. The program gets its content in a variable.
    pub secret_file: Option<AbsolutePath>,
    pub timeout_ms: Option<Milliseconds>,
}

impl NotifyEvent {
    pub fn all() -> impl Iterator<Item = Self> {
        <Self as clap::ValueEnum>::value_variants().iter().copied()
    }
}
