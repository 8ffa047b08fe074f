//! Reads and writes the JSON files that hold requests for approval, grants and the clock's history.

use base::error::{Context, Result};
use evidence::spare;
use host::{disk::Reserve, root_files::RootPath};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use std::{fs, io, path::Path};

const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    v: u32,
    #[serde(flatten)]
    content: T,
}

/// `None` if the file is missing. One that cannot be read is set aside, and so permits nothing.
pub fn read<T: DeserializeOwned>(path: &Path) -> Option<T> {
    let parse = |json: Vec<u8>| {
        let Versioned { v, content } =
            serde_json::from_slice::<Versioned<serde_json::Value>>(&json).context("damaged")?;
        if v != VERSION {
            bail!("format version {v} is unknown");
        }
        serde_json::from_value(content).context("damaged")
    };
    let content = match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return None,
        json => json.context("cannot read").and_then(parse),
    };
    content
        .map_err(|error| {
            tracing::error!("{}; setting it aside", error.in_file(path));
            let _ = fs::rename(path, path.with_extension("unreadable"));
        })
        .ok()
}

fn to_json(content: &impl Serialize) -> Vec<u8> {
    record::to_json_line(&Versioned { v: VERSION, content })
}

/// Replaces a file of which there is only one, by way of its spare.
pub fn write(path: &Path, content: &impl Serialize) -> Result<()> {
    spare::replace(path, &to_json(content)).context(format_args!("cannot write {}", path.display()))
}

/// Writes one of many files, which on a full disk takes from the reserve.
pub fn write_one(path: &Path, content: &impl Serialize, reserve: &Reserve) -> Result<()> {
    let json = to_json(content);
    let write = || {
        RootPath::from_operator(path).write_atomically(&json, 0o600)?;
        fs::File::open(path)?.sync_all()?;
        sync_directory_of(path)
    };
    reserve
        .bridge(json.len() as u64, write)
        .context(format_args!("cannot write {}", path.display()))
}

/// Removes a file so that it stays removed after a crash of the host.
pub fn remove(path: &Path) -> Result<()> {
    let removed = match fs::remove_file(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        removed => removed.and_then(|()| sync_directory_of(path)),
    };
    removed.context(format_args!("cannot remove {}", path.display()))
}

fn sync_directory_of(path: &Path) -> io::Result<()> {
    path.parent().map_or(Ok(()), |dir| fs::File::open(dir)?.sync_all())
}
