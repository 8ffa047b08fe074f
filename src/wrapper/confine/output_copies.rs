//! Copies a confined command's output to a file outside its `write` directories, as for `2>errors`.
//!
//! The command gets a pipe in place of the file, since it could change the mode and the owner of
//! any file that it holds open for writing.

use crate::{
    base::sync::{self, lock},
    sys::descriptor::ready,
};
use nix::{
    errno::Errno,
    poll::PollFlags,
    sys::statfs::{PROC_SUPER_MAGIC, SYSFS_MAGIC, fstatfs},
};
use std::{
    fs::File,
    io::{self, PipeReader, PipeWriter, Read, Write},
    sync::{Arc, Mutex, Weak},
    time::Duration,
};

/// This is what a pipe holds, so one read empties it.
const PIPE_BYTES: usize = 64 << 10;

#[derive(Default)]
pub struct OutputCopies(Mutex<Vec<Weak<OutputCopy>>>);

struct OutputCopy {
    pipe: PipeReader,
    file: Mutex<File>,
}

impl OutputCopies {
    /// Returns a pipe whose content goes to `file`, until it is closed or the file takes no more.
    pub fn start(&self, file: File) -> io::Result<PipeWriter> {
        // The kernel's own files act on the rights of whoever writes to them.
        if [PROC_SUPER_MAGIC, SYSFS_MAGIC].contains(&fstatfs(&file)?.filesystem_type()) {
            return Err(Errno::EPERM.into());
        }
        let (pipe, writer) = io::pipe()?;
        let copy = Arc::new(OutputCopy { pipe, file: file.into() });
        lock(&self.0).push(Arc::downgrade(&copy));
        sync::spawn("output", move || {
            while !ready(&copy.pipe, PollFlags::POLLIN, None).is_empty() && copy.advance() {}
        })?;
        Ok(writer)
    }

    /// Writes out what is still in the pipes, so that the next command finds it in the files.
    pub fn flush(&self) {
        let mut copies = lock(&self.0);
        copies.retain(|copy| copy.strong_count() > 0);
        let open = Vec::from_iter(copies.iter().filter_map(Weak::upgrade));
        drop(copies);
        open.iter().for_each(|copy| _ = copy.advance());
    }
}

impl OutputCopy {
    /// Copies what the pipe holds now. Returns false once the copy has ended.
    fn advance(&self) -> bool {
        let mut file = lock(&self.file);
        if ready(&self.pipe, PollFlags::POLLIN, Some(Duration::ZERO)).is_empty() {
            return true;
        }
        let mut buffer = vec![0; PIPE_BYTES];
        let count = (&self.pipe).read(&mut buffer).unwrap_or(0);
        count > 0 && file.write_all(&buffer[..count]).is_ok()
    }
}
