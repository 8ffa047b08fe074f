//! Records that outlive their login. A privileged supervisor that ends during an outage saves them
//! in a directory that only root can enter, and the daemon collects them when it is back.

use super::{
    Endpoint,
    proto::{Event, Login, Lost, Undelivered, event::What},
};
use base::error::{Context, Result};
use host::{
    disk::{BLOCK_BYTES, Disk, Reserve, STATE_DIR},
    registry,
    root_files::RootPath,
};
use prost::Message;
use std::{fs, io::Write};

const VERSION: u32 = 1;

/// The state directory outlasts a reboot. The other is for when that cannot be written.
fn places() -> [RootPath; 2] {
    [STATE_DIR, registry::SYSTEM_DIR].map(RootPath::fixed)
}

fn directory(place: &RootPath) -> RootPath {
    place.entry("undelivered")
}

/// The files that have `part` in their names.
fn files_with(dir: &RootPath, part: &str) -> Vec<RootPath> {
    let entries = fs::read_dir(&**dir).into_iter().flatten().flatten();
    let names = entries.flat_map(|entry| entry.file_name().into_string());
    names.filter(|name| name.contains(part)).map(|name| dir.entry(&name)).collect()
}

/// A file's name ends with a digest of its endpoint, so that a test daemon leaves it alone.
fn ending(endpoint: &Endpoint) -> String {
    format!("{}.pb", registry::digest(&endpoint.to_string()))
}

/// The oldest comes first.
pub fn waiting(endpoint: &Endpoint) -> Vec<RootPath> {
    let in_place = |place: &RootPath| files_with(&directory(place), &ending(endpoint));
    let mut files = Vec::from_iter(places().iter().flat_map(in_place));
    files.sort_by(|a, b| a.file_name().cmp(&b.file_name()));
    files
}

/// Locks the directory, so that logins which end at the same time see each other's files.
fn lock(dir: &RootPath) -> Result<fs::File> {
    dir.make_directory(0o700)?;
    let file = dir.entry("lock").open_private().context("cannot lock")?;
    file.lock().context("cannot lock")?;
    Ok(file)
}

/// Makes the directory while the disk has room for it.
pub fn prepare() -> Result<()> {
    lock(&directory(&RootPath::fixed(STATE_DIR))).map(drop)
}

/// This file has no content. Its length is the number of records that found no room.
fn lost_count_file(dir: &RootPath, endpoint: &Endpoint) -> RootPath {
    dir.entry(&format!("lost-{}.v1", registry::digest(&endpoint.to_string())))
}

/// Saves the records. Those for which the user has no room in either place are counted.
pub fn leave(endpoint: &Endpoint, login: Login, records: Vec<Event>) -> Result<()> {
    let [lasting, in_memory] = places();
    let mut content = Undelivered { version: VERSION, login: Some(login), records };
    if leave_in(&lasting, endpoint, &mut content, false).is_ok() {
        return Ok(());
    }
    registry::Registry::system().prepare()?;
    leave_in(&in_memory, endpoint, &mut content, true)
}

fn leave_in(
    place: &RootPath,
    endpoint: &Endpoint,
    content: &mut Undelivered,
    may_drop: bool,
) -> Result<()> {
    let (dir, reserve, login) = (directory(place), Reserve::of(place), content.login.clone());
    let (_lock, login) = (lock(&dir)?, login.unwrap_or_default());
    let user = format!("-user{}-", registry::digest(&login.user));
    let files = files_with(&dir, &user).into_iter().flat_map(|file| file.metadata());
    let used: u64 = files.map(|file| file.len().next_multiple_of(BLOCK_BYTES)).sum();
    // As with all that the daemon stores, a user may have a third of the room.
    let room = ((Disk::of(&dir).free + reserve.left() + used) / 3).saturating_sub(used);
    if content.encoded_len() as u64 > room {
        if !may_drop {
            bail!("{} is full", dir.display());
        }
        let count = drop_beyond(content, room);
        tracing::warn!("{count} audit records are lost, since {} is full", dir.display());
        if content.encoded_len() as u64 > room {
            let file = lost_count_file(&dir, endpoint).open_private().context("cannot count")?;
            let length = file.metadata().map_or(0, |found| found.len());
            return file.set_len(length.saturating_add(count)).context("cannot count them");
        }
    }
    let name = format!("{:020}-{}{user}{}", super::now_micros(), login.session, ending(endpoint));
    let (draft, bytes) = (dir.entry("draft"), content.encode_to_vec());
    let write = || {
        let mut file = draft.open_private()?;
        file.write_all(&bytes)?;
        file.set_len(bytes.len() as u64)?;
        file.sync_data()?;
        draft.rename_durably(&dir.entry(&name))
    };
    let written = reserve.bridge(bytes.len() as u64, write);
    written.inspect_err(|_| _ = draft.remove()).context(dir.display())
}

/// Replaces the records that do not fit into `room` with their count, and returns that.
fn drop_beyond(content: &mut Undelivered, room: u64) -> u64 {
    let login_bytes = content.login.as_ref().map_or(0, Message::encoded_len) as u64;
    let (mut left, mut count) = (room.saturating_sub(login_bytes + BLOCK_BYTES), 0);
    let seq = 1 + content.records.iter().map(|record| record.seq).max().unwrap_or(0);
    content.records.retain(|record| {
        let rest = left.checked_sub(record.encoded_len() as u64 + 8);
        left = rest.unwrap_or(left);
        count += match record.what {
            _ if rest.is_some() => 0,
            Some(What::Lost(Lost { count })) => count,
            _ => 1,
        };
        rest.is_some()
    });
    content.records.push(Event { seq, ..Event::now(What::Lost(Lost { count })) });
    count
}

/// Returns the number of records for which not even a file of their login had room, and resets it.
pub fn take_lost_count(endpoint: &Endpoint) -> Option<u64> {
    let dir = directory(&RootPath::fixed(registry::SYSTEM_DIR));
    let file = Some(lost_count_file(&dir, endpoint)).filter(|file| file.exists())?;
    let _lock = lock(&dir).ok()?;
    let count = file.metadata().ok()?.len();
    file.remove().ok().map(|()| count)
}

pub fn read(file: &RootPath) -> Result<(Login, Vec<Event>)> {
    match Undelivered::decode(&file.read().context("cannot read")?[..]).context("damaged")? {
        Undelivered { version: VERSION, login: Some(login), records } => Ok((login, records)),
        other => bail!("format version {} is unknown", other.version),
    }
}
