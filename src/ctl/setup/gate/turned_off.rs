//! Remembers that an operator has turned the gate off, so that an upgrade leaves it so.

use crate::files::Files;
use base::error::{Context, Result};
use evidence::log_files;
use host::{disk::STATE_DIR, root_files::RootPath};
use std::io::BufRead;

/// The file is empty. Its name is its whole format.
fn marker() -> RootPath {
    RootPath::fixed(STATE_DIR).entry("gate-off.v1")
}

pub fn set() -> Result<()> {
    if !RootPath::fixed(STATE_DIR).exists() {
        RootPath::fixed(STATE_DIR).make_directory(0o700)?;
    }
    marker().write("").context(marker().display())
}

pub fn clear() -> Result<()> {
    marker().remove_if_present()
}

/// Release 0.3 kept the operator's choice only in the audit log.
pub fn is_set() -> bool {
    marker().exists() || was_last_logged_as_off() == Some(true)
}

fn was_last_logged_as_off() -> Option<bool> {
    let choice = |line: String| {
        let line = Some(line).filter(|line| line.contains(r#""action":"gate""#))?;
        let record: serde_json::Value = serde_json::from_str(&line).ok()?;
        (record["event"] == "operator" && record["result"] != "failed")
            .then(|| record["target"] == "off")
    };
    let files = log_files::open_all(&Files::default().audit_log().ok()?);
    files.iter().rev().find_map(|file| {
        file.read_from(0).ok()?.lines().map_while(Result::ok).filter_map(choice).last()
    })
}
