//! Replaces a small file even on a full disk. Its new content goes into a spare file whose blocks
//! are allocated already, and the old file then becomes the spare.

use host::{disk::BLOCK_BYTES, root_files::RootPath};
use nix::fcntl::{FallocateFlags, fallocate};
use std::{fs, io, os::unix::fs::FileExt, path::Path};

pub fn of(path: &Path) -> RootPath {
    RootPath::from_operator(path.with_extension("spare"))
}

/// The old file has this name while it is replaced.
fn interim(path: &Path) -> RootPath {
    RootPath::from_operator(path.with_extension("old"))
}

pub fn allocate(file: &RootPath, bytes: u64) -> io::Result<()> {
    let bytes = bytes.max(1).next_multiple_of(BLOCK_BYTES) as i64;
    Ok(fallocate(file.open_private()?, FallocateFlags::empty(), 0, bytes)?)
}

/// Makes sure that `path` can be given this many bytes, again and again.
pub fn prepare(path: &Path, bytes: u64) -> io::Result<()> {
    allocate(&of(path), bytes)?;
    if path.exists() { Ok(()) } else { allocate(&interim(path), bytes) }
}

/// The file has its old or its new content, even after a power failure.
pub fn replace(path: &Path, content: &[u8]) -> io::Result<()> {
    let (spare, old) = (of(path), interim(path));
    let file = spare.open_private()?;
    file.write_all_at(content, 0)?;
    file.set_len(content.len() as u64)?;
    file.sync_data()?;
    if path.exists() {
        let _ = old.remove();
        let _ = fs::hard_link(path, &*old);
    }
    spare.rename_durably(&RootPath::from_operator(path))?;
    let _ = fs::rename(&*old, &*spare);
    let _ = prepare(path, content.len() as u64);
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::os::unix::fs::MetadataExt;

    #[test]
    fn two_files_take_turns_and_neither_keeps_an_old_end() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("a.json");
        let inodes = ["first", "the second", "3", "4"].map(|content| {
            replace(&path, content.as_bytes()).unwrap();
            assert_eq!(fs::read_to_string(&path).unwrap(), content);
            path.metadata().unwrap().ino()
        });
        assert!(inodes[..2] == inodes[2..] && inodes[0] != inodes[1]);
        assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 2);
    }
}
