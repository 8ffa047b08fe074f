//! The room on a disk, and the file that holds some of it back for when the disk is full.

use super::root_files::RootPath;
use nix::{
    fcntl::{FallocateFlags, fallocate},
    sys::statvfs::statvfs,
};
use std::{io, path::Path};

pub const STATE_DIR: &str = "/var/lib/session-wrapper";
/// A file takes a block however short it is.
pub const BLOCK_BYTES: u64 = 4096;
pub const SPARE_INODES: u64 = 256;
/// Whoever fills the disk may be the first to get the blocks that the reserve gives up.
const MAX_DRAWS: u32 = 8;

#[derive(Debug, Clone, Copy, Default)]
pub struct Disk {
    pub size: u64,
    /// Without the blocks that the file system keeps for root. It is 0 if no file can be made.
    pub free: u64,
    pub lacks_inodes: bool,
}

impl Disk {
    /// A file system that does not tell its size, such as ramfs, counts as very large.
    pub fn of(path: &Path) -> Self {
        const VERY_LARGE: u64 = 1 << 60;
        let Some(found) = statvfs(path).ok().filter(|found| found.blocks() > 0) else {
            return Self { size: VERY_LARGE, free: VERY_LARGE, lacks_inodes: false };
        };
        let bytes = |blocks: u64| blocks.saturating_mul(found.fragment_size()).min(VERY_LARGE);
        let lacks_inodes = found.files() > 0 && found.files_available() < MAX_DRAWS.into();
        let free = if lacks_inodes { 0 } else { bytes(found.blocks_available()) };
        Self { size: bytes(found.blocks()), free, lacks_inodes }
    }
}

/// A file of allocated blocks, which mean nothing, and a directory of empty files.
pub struct Reserve(RootPath, RootPath);

impl Reserve {
    pub fn of(state_dir: &RootPath) -> Self {
        Self(state_dir.entry("reserve"), state_dir.entry("reserve.inodes"))
    }

    pub fn for_pruning(state_dir: &RootPath) -> Self {
        Self(state_dir.entry("reserve.prune"), Self::of(state_dir).1)
    }

    fn spare_inodes(&self) -> impl DoubleEndedIterator<Item = RootPath> {
        (0..SPARE_INODES).map(|number| self.1.entry(&number.to_string()))
    }

    /// They are drawn from the first on, so that one is made last.
    pub fn hold_inodes(&self) -> io::Result<()> {
        if self.spare_inodes().take(1).any(|first| !first.exists()) {
            self.1.make_directory(0o700).map_err(io::Error::other)?;
            self.spare_inodes().rev().try_for_each(|file| file.open_private().map(drop))?;
        }
        Ok(())
    }

    pub fn left(&self) -> u64 {
        self.0.metadata().map_or(0, |found| found.len())
    }

    pub fn grow_to(&self, bytes: u64) -> io::Result<()> {
        Ok(fallocate(self.0.open_private()?, FallocateFlags::empty(), 0, bytes as i64)?)
    }

    /// Calls `write`, which needs about `bytes`. If the disk is full, it frees those and calls again.
    pub fn bridge<T>(&self, bytes: u64, mut write: impl FnMut() -> io::Result<T>) -> io::Result<T> {
        let is_full = |error: &io::Error| {
            matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
        };
        for _ in 0..MAX_DRAWS {
            match write() {
                Err(error)
                    if is_full(&error)
                        && Disk::of(&self.1).lacks_inodes
                        && self.spare_inodes().any(|file| file.remove().is_ok()) => {}
                Err(error) if is_full(&error) && self.left() > 0 => {
                    let rest =
                        self.left().saturating_sub(bytes.max(1).next_multiple_of(BLOCK_BYTES));
                    self.0.open_to_read_and_write()?.set_len(rest)?
                }
                outcome => return outcome,
            }
        }
        write()
    }
}
