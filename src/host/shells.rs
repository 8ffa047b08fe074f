//! The files in which `sessionctl enable` stores users' login shells.

use super::root_files::RootPath;
use base::error::{Context, Result};
use serde::{Deserialize, Serialize};
use std::{collections::BTreeMap, io, path::PathBuf};

/// The shells that `sessionctl disable` restores.
pub const PREVIOUS: &str = "/var/lib/session-wrapper/shells.json";
/// The shells that the wrapper starts if the configuration names none. A user whom an earlier
/// release enabled has no entry, since the rules may not permit their former shell.
pub const KEPT: &str = "/var/lib/session-wrapper/kept-shells.json";

/// The stored format of both files.
#[derive(Serialize, Deserialize)]
pub struct Shells {
    v: u32,
    pub shells: BTreeMap<String, PathBuf>,
}

impl Shells {
    pub fn read(file: &'static str) -> Result<Self> {
        let found: Self = match RootPath::fixed(file).read() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                Self { v: 1, shells: BTreeMap::new() }
            }
            content => serde_json::from_slice(&content.context(file)?).context(file)?,
        };
        if found.v != 1 {
            bail!("{file} has format version {}; this release reads version 1", found.v);
        }
        Ok(found)
    }

    pub fn save(&self, file: &'static str) -> Result<()> {
        let line = serde_json::to_string(self).context(file)? + "\n";
        RootPath::fixed(file).write_atomically(line.as_bytes(), 0o600).context(file)
    }
}

/// The kept shell of the first of these names that has one, if it is still installed.
pub fn kept(names: [&str; 2]) -> Option<PathBuf> {
    let shells = Shells::read(KEPT).ok()?.shells;
    names.into_iter().find_map(|name| shells.get(name)).filter(|shell| shell.is_file()).cloned()
}
