//! The pipe that is a login's standard input, and how much the login has read from it.

use base::sync::lock;
use host::{paths::FileId, procfs::Process};
use std::{
    fs::File,
    io::{self, Write},
    os::fd::AsRawFd,
    sync::Mutex,
};
use sys::descriptor::unread_bytes;

pub struct InputPipe {
    pub id: FileId,
    /// The lock makes a write and its count one step.
    state: Mutex<State>,
}

struct State {
    /// The writing end or, after the end of the input, a reading end until the pipe is empty.
    end: Option<File>,
    has_ended: bool,
    written: u64,
}

impl InputPipe {
    /// `writing` must not block.
    pub fn new(writing: &File) -> io::Result<Self> {
        let state = State { end: Some(writing.try_clone()?), has_ended: false, written: 0 }.into();
        Ok(Self { id: FileId::from(&writing.metadata()?), state })
    }

    pub fn write(&self, bytes: &[u8]) -> io::Result<usize> {
        let mut state = lock(&self.state);
        let count = state.end.as_ref().ok_or(io::ErrorKind::BrokenPipe)?.write(bytes)?;
        state.written += count as u64;
        Ok(count)
    }

    /// Lets the login see the end of its input. A reading end is not kept before this, since the
    /// writer would then not notice that the login has closed its input.
    pub fn stop_writing(&self) {
        let state = &mut *lock(&self.state);
        let reopen =
            |writing: File| Process::current().open(&format!("fd/{}", writing.as_raw_fd())).ok();
        (state.end, state.has_ended) = (state.end.take().and_then(reopen), true);
        state.bytes_read();
    }

    pub fn bytes_read(&self) -> u64 {
        lock(&self.state).bytes_read()
    }
}

impl State {
    fn bytes_read(&mut self) -> u64 {
        let unread = self.end.as_ref().and_then(|end| unread_bytes(end).ok()).unwrap_or(0);
        self.end.take_if(|_| self.has_ended && unread == 0);
        self.written.saturating_sub(unread)
    }
}
