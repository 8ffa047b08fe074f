//! Lists the files that sshd and SSSD read for a pattern such as `conf.d/*.conf`.

use host::paths;
use policy::Glob;
use std::{
    fs,
    path::{Path, PathBuf},
};

/// The files that match a path with wildcards in its last component, sorted by name.
pub fn expand_wildcards(pattern: &Path) -> Vec<PathBuf> {
    let name = pattern.file_name().unwrap_or_default().to_string_lossy();
    let Some(glob) = Glob::parse(&name).ok().filter(|glob| !glob.is_literal()) else {
        return vec![pattern.into()];
    };
    let entries = fs::read_dir(pattern.with_file_name("")).into_iter().flatten().flatten();
    let matches = |name: &[u8]| glob.matches(name) && !name.starts_with(b".");
    let entries = entries.filter(|entry| matches(paths::to_bytes(entry.file_name().as_ref())));
    let mut files = Vec::from_iter(entries.map(|entry| entry.path()));
    files.sort();
    files
}
