//! Remembers that an operator has turned the gate off, so that an upgrade leaves it so.

use crate::{
    base::error::{Context, Result},
    ctl::files::Files,
    evidence::log_files,
    host::root_files::RootPath,
};
use std::io::{BufRead, BufReader, ErrorKind};

const DIRECTORY: &str = "/var/lib/session-wrapper";

/// The file is empty. Its name is its whole format.
fn marker() -> RootPath {
    RootPath::fixed(DIRECTORY).entry("gate-off.v1")
}

pub fn set(is_off: bool) -> Result<()> {
    if is_off && !RootPath::fixed(DIRECTORY).exists() {
        RootPath::fixed(DIRECTORY).make_directory(0o700)?;
    }
    match if is_off { marker().write("") } else { marker().remove() } {
        Err(error) if !is_off && error.kind() == ErrorKind::NotFound => Ok(()),
        changed => changed.context(marker().display()),
    }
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
    log_files::open_newest_first(&Files::default().audit_log().ok()?).find_map(|file| {
        BufReader::new(file).lines().map_while(Result::ok).filter_map(choice).last()
    })
}
