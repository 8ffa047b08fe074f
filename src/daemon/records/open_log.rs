//! The file that the audit log is appended to. Blocks are allocated beyond its end, so that nobody
//! who fills the disk can take them.

use host::disk::Reserve;
use nix::{
    errno::Errno,
    fcntl::{FallocateFlags, fallocate},
};
use std::{
    fs::{File, OpenOptions},
    io::{self, Write},
    os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt},
    path::Path,
};

pub struct OpenLog {
    pub file: File,
    pub size: u64,
    /// Up to where its blocks are allocated.
    allocated: u64,
    /// A crash left the last line incomplete, so the next record needs a newline before it.
    is_torn: bool,
}

impl OpenLog {
    pub fn open(path: &Path) -> io::Result<Self> {
        let file =
            OpenOptions::new().read(true).append(true).create(true).mode(0o600).open(path)?;
        let (found, mut last) = (file.metadata()?, *b"\n");
        let size = found.len();
        if size > 0 {
            file.read_exact_at(&mut last, size - 1)?;
        }
        Ok(Self { file, size, allocated: size.max(found.blocks() * 512), is_torn: last != *b"\n" })
    }

    /// How much can be written on a full disk.
    pub fn reserved(&self) -> u64 {
        self.allocated.saturating_sub(self.size)
    }

    pub fn reserve(&mut self, bytes: u64) -> io::Result<()> {
        // If this fails, tmpfs frees all unwritten blocks of the range, so it has only new ones.
        let (start, end) = (self.allocated.max(self.size), self.size + bytes);
        if start < end {
            let keep_size = FallocateFlags::FALLOC_FL_KEEP_SIZE;
            match fallocate(&self.file, keep_size, start as i64, (end - start) as i64) {
                Err(Errno::EOPNOTSUPP) => {}
                allocated => self.allocated = allocated.map(|()| end)?,
            }
        }
        Ok(())
    }

    /// Frees the reserved blocks of a file that gets no more lines.
    pub fn close(self) {
        // The head file is about to name a later line, so this file's lines must be on the disk.
        let _ = self.file.sync_data();
        let _ = self.file.metadata().and_then(|found| self.file.set_len(found.len()));
    }

    /// Writes the whole line or nothing.
    pub fn write(&mut self, line: &[u8], other_reserve: &Reserve) -> io::Result<()> {
        // Taking back a part of a line would free the reserved blocks too.
        let bytes = line.len() as u64 + 1;
        other_reserve.bridge(bytes, || self.reserve(bytes))?;
        if self.is_torn {
            self.file.write_all(b"\n")?;
            (self.is_torn, self.size) = (false, self.size + 1);
        }
        let mut written = 0;
        while written < line.len() {
            match self.file.write(&line[written..]) {
                Ok(count @ 1..) => written += count,
                failed => {
                    let length = self.file.metadata()?.len();
                    self.file.set_len(length.saturating_sub(written as u64))?;
                    self.allocated = 0;
                    return Err(failed.err().unwrap_or(io::ErrorKind::WriteZero.into()));
                }
            }
        }
        self.size += line.len() as u64;
        Ok(())
    }

    /// Says what another program has done to the file since the last write, if anything.
    pub fn outside_change(&self) -> Option<&'static str> {
        let now = self.file.metadata().ok()?;
        match now.nlink() {
            0 => Some("the file was removed"),
            _ => (now.len() < self.size).then_some("the file was truncated"),
        }
    }
}
