//! Records that outlive their login. A privileged supervisor that ends during an outage saves them
//! in a directory that only root can enter, and the daemon collects them when it is back.

use super::{
    Endpoint,
    proto::{Event, Login, Lost, Undelivered, event::What},
};
use base::error::{Context, Result};
use host::{registry, root_files::RootPath};
use prost::Message;
use std::{
    fs,
    path::{Path, PathBuf},
};

const VERSION: u32 = 1;
/// The directory is in memory. One user's logins may fill a part of it.
const MAX_BYTES: u64 = 128 << 20;
const MAX_BYTES_OF_A_USER: u64 = 32 << 20;
const PAGE_BYTES: u64 = 4096;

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

/// Locks the directory, so that logins which end at the same time see each other's files.
fn lock() -> Result<fs::File> {
    registry::Registry::system().prepare()?;
    directory().make_directory(0o700)?;
    let file = directory().entry("lock").open_private().context("cannot lock")?;
    file.lock().context("cannot lock")?;
    Ok(file)
}

/// This file has no content. Its length is the number of records that found no room.
fn lost_count_file(endpoint: &Endpoint) -> RootPath {
    directory().entry(&format!("lost-{}.v1", registry::digest(&endpoint.to_string())))
}

/// Saves as many of the records as the limits allow, and counts the rest.
pub fn leave(endpoint: &Endpoint, login: Login, mut records: Vec<Event>) -> Result<()> {
    let _lock = lock()?;
    let user = format!("-user{}-", registry::digest(&login.user));
    let used = |part| {
        let files = files_with(part).into_iter().flat_map(fs::metadata);
        files.map(|file| file.len().next_multiple_of(PAGE_BYTES)).sum::<u64>()
    };
    // A login gets at most half of what is left, so that there is always room for another's.
    let room = (MAX_BYTES.saturating_sub(used(".pb")) / 2)
        .min(MAX_BYTES_OF_A_USER.saturating_sub(used(&user)));
    let room = room.checked_sub(login.encoded_len() as u64 + PAGE_BYTES);
    let (count, mut left) = (records.len(), room.unwrap_or(0));
    let (mut lost, seq) = (0, 1 + records.iter().map(|record| record.seq).max().unwrap_or(0));
    records.retain(|record| {
        let rest = left.checked_sub(record.encoded_len() as u64 + 8);
        left = rest.unwrap_or(left);
        lost += match record.what {
            _ if rest.is_some() => 0,
            Some(What::Lost(Lost { count })) => count,
            _ => 1,
        };
        rest.is_some()
    });
    let dropped = count - records.len();
    if room.is_none() {
        let file = lost_count_file(endpoint).open_private().context("cannot count them")?;
        let length = file.metadata().map_or(0, |found| found.len());
        file.set_len(length.saturating_add(lost)).context("cannot count them")?;
    } else {
        let time_micros = super::now_micros();
        let what = Some(What::Lost(Lost { count: lost }));
        records.extend((lost > 0).then(|| Event { seq, time_micros, what, ..Event::default() }));
        let name = format!("{time_micros:020}-{}{user}{}", login.session, ending(endpoint));
        let content = Undelivered { version: VERSION, login: Some(login), records };
        let file = directory().entry(&name);
        file.write_atomically(&content.encode_to_vec(), 0o600).context(file.display())?;
    }
    if dropped > 0 {
        tracing::warn!("{dropped} audit records are lost, since {} is full", directory().display());
    }
    Ok(())
}

/// Returns the number of records for which not even a file of their login had room, and resets it.
pub fn take_lost_count(endpoint: &Endpoint) -> Option<u64> {
    let file = Some(lost_count_file(endpoint)).filter(|file| file.exists())?;
    let _lock = lock().ok()?;
    let count = fs::metadata(&*file).ok()?.len();
    file.remove().ok().map(|()| count)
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
