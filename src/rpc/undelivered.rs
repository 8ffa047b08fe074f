//! Records that outlive their login. A privileged supervisor that ends during an outage saves them
//! in a directory that only root can enter, and the daemon collects them when it is back.

use super::{
    Endpoint,
    proto::{Event, Login, Undelivered},
};
use crate::{
    base::error::{Context, Result},
    host::{registry, root_files::RootPath},
};
use prost::Message;
use std::{
    fs,
    path::{Path, PathBuf},
};

const VERSION: u32 = 1;
/// The directory is in memory. One user's logins may fill a part of it.
const MAX_BYTES: u64 = 128 << 20;
const MAX_BYTES_OF_A_USER: u64 = 32 << 20;

fn directory() -> RootPath {
    RootPath::fixed(registry::SYSTEM_DIR).entry("undelivered")
}

/// The files that have `part` in their names, the oldest first.
fn files_with(part: &str) -> Vec<PathBuf> {
    let entries = fs::read_dir(&*directory()).into_iter().flatten().flatten();
    let wanted =
        entries.filter(|entry| entry.file_name().to_str().is_some_and(|name| name.contains(part)));
    let mut files: Vec<_> = wanted.map(|entry| entry.path()).collect();
    files.sort();
    files
}

/// A file's name ends with a digest of its endpoint, so that a test daemon leaves it alone.
fn ending(endpoint: &Endpoint) -> String {
    format!("{}.pb", registry::digest(&endpoint.to_string()))
}

pub fn waiting(endpoint: &Endpoint) -> Vec<PathBuf> {
    files_with(&ending(endpoint))
}

pub fn leave(endpoint: &Endpoint, login: Login, records: Vec<Event>) -> Result<()> {
    let (dir, user) = (directory(), format!("-user{}-", registry::digest(&login.user)));
    let used = |part| {
        files_with(part).iter().flat_map(fs::metadata).map(|file| file.len().max(4096)).sum::<u64>()
    };
    if used("") > MAX_BYTES || used(&user) > MAX_BYTES_OF_A_USER {
        bail!("{} is full", dir.display());
    }
    let file = dir.entry(&format!(
        "{:020}-{}{user}{}",
        super::now_micros(),
        login.session,
        ending(endpoint)
    ));
    let content = Undelivered { version: VERSION, login: Some(login), records }.encode_to_vec();
    registry::Registry::system().prepare()?;
    dir.make_directory(0o700)?;
    file.write_atomically(&content, 0o600).context(file.display())
}

pub fn read(file: &Path) -> Result<(Login, Vec<Event>)> {
    let content = directory()
        .entry(&file.file_name().unwrap_or_default().to_string_lossy())
        .read()
        .context("cannot read")?;
    match Undelivered::decode(&content[..]).context("damaged")? {
        Undelivered { version: VERSION, login: Some(login), records } => Ok((login, records)),
        other => bail!("format version {} is unknown", other.version),
    }
}
