//! Reads a key file, and refuses it if anyone but root or the daemon's user has access.

use base::{error::Result, file};
use std::{fs, os::unix::fs::MetadataExt, path::Path};

pub fn load_secret<T>(path: &Path, parse: fn(&str) -> Result<T>) -> Result<T> {
    if let Ok(found) = fs::metadata(path) {
        let foreign = found.uid() != 0 && found.uid() != nix::unistd::geteuid().as_raw();
        if found.mode() & 0o077 != 0 || foreign {
            let remedy =
                if foreign { "chown it to the daemon's user" } else { "run chmod 600 on it" };
            return Err(error!("others have access to this key; {remedy}").in_file(path));
        }
    }
    file::load(path, parse)
}
