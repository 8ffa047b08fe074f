//! Copies a confined command's output to a file outside its `write` directories, as for `2>errors`.
//!
//! The command gets a pipe in place of the file, since it could change the mode and the owner of
//! any file that it holds open for writing.

use crate::{
    base::sync::{self, lock},
    sys::{credentials::Credentials, descriptor::ready},
};
use nix::{poll::PollFlags, unistd::geteuid};
use std::{
    fs::File,
    io::{self, PipeReader, PipeWriter, Read, Write},
    sync::{Arc, Mutex, OnceLock, Weak},
    time::Duration,
};

/// This is what a pipe holds, so one read empties it.
const PIPE_BYTES: usize = 64 << 10;

pub struct OutputCopies {
    user: Credentials,
    open: Mutex<Vec<Weak<OutputCopy>>>,
}

struct OutputCopy {
    pipe: PipeReader,
    file: Mutex<File>,
    /// The file is written with this user's rights, so that root's reserved blocks stay free.
    user: Credentials,
    error: OnceLock<io::Error>,
}

impl OutputCopies {
    pub fn new(user: Credentials) -> Self {
        Self { user, open: Mutex::default() }
    }

    /// Returns a pipe whose content goes to `file`. If the file takes no more, the pipe is closed
    /// and the cause is written to `errors`.
    pub fn start(&self, file: File, errors: Option<File>) -> io::Result<PipeWriter> {
        let (pipe, writer) = io::pipe()?;
        let (user, error) = (self.user.clone(), OnceLock::new());
        let copy = Arc::new(OutputCopy { pipe, file: file.into(), user, error });
        lock(&self.open).push(Arc::downgrade(&copy));
        sync::spawn("output", move || {
            while !ready(&copy.pipe, PollFlags::POLLIN, None).is_empty() && copy.advance() {}
            if let Some(error) = copy.error.get() {
                let message = format!("the output of a confined command is incomplete: {error}");
                tracing::warn!("{message}");
                errors.inspect(|mut to| {
                    _ = to.write(format!("session-wrapper: {message}\n").as_bytes())
                });
            }
        })?;
        Ok(writer)
    }

    /// Writes out what is still in the pipes, so that the next command finds it in the files.
    pub fn flush(&self) {
        let mut copies = lock(&self.open);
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
        if self.error.get().is_some() {
            return false;
        }
        if ready(&self.pipe, PollFlags::POLLIN, Some(Duration::ZERO)).is_empty() {
            return true;
        }
        let mut buffer = vec![0; PIPE_BYTES];
        let count = (&self.pipe).read(&mut buffer).unwrap_or(0);
        let _user_rights = geteuid().is_root().then(|| self.user.use_for_file_access());
        count > 0 && file.write_all(&buffer[..count]).map_err(|error| self.error.set(error)).is_ok()
    }
}
