//! Records the size of the inner terminal. The client changes it, and so does `stty` in the login.

use super::buffer::{RecordingBuffer, Stop};
use base::sync::lock;
use rpc::recording::Frame;
use std::{
    fs::File,
    sync::{Arc, Mutex},
};
use sys::window;

pub struct WindowSize {
    buffer: Arc<RecordingBuffer>,
    recorded: Mutex<Option<(u16, u16)>>,
}

impl WindowSize {
    pub fn new(buffer: Arc<RecordingBuffer>) -> Self {
        Self { buffer, recorded: Mutex::default() }
    }

    /// The kernel does not tell the master about a change, so call this before recording output.
    pub fn record_if_changed(&self, master: &File) -> Result<(), Stop> {
        let mut recorded = lock(&self.recorded);
        let Ok(libc::winsize { ws_col: columns, ws_row: rows, .. }) = window::size(master) else {
            return Ok(());
        };
        if recorded.replace((columns, rows)) == Some((columns, rows)) {
            return Ok(());
        }
        self.buffer.keep(&Frame::Size { columns, rows })
    }
}
