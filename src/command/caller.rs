//! The thread that makes an exec, and acting with its permissions.

use crate::{
    host::procfs::{Process, Status},
    sys::credentials::Borrowed,
};
use nix::unistd::{Pid, geteuid};
use std::io;

/// `CAP_DAC_OVERRIDE` and `CAP_DAC_READ_SEARCH`.
const IGNORES_MODES: u64 = 0b110;

pub struct Caller {
    pub thread: Process,
    pub status: Status,
}

impl Caller {
    pub fn of(thread: Pid) -> io::Result<Self> {
        Ok(Self { thread: Process(thread), status: Process(thread).status()? })
    }

    pub fn process(&self) -> Process {
        Process(self.status.process)
    }

    /// Takes on the caller's access to files, unless that is no less than our own.
    pub fn impersonate(&self) -> nix::Result<Option<Borrowed>> {
        // Any user can have capabilities inside a user namespace.
        let ignores_modes = self.status.capabilities & IGNORES_MODES != 0
            && self.thread.shares_namespace("user").unwrap_or(false);
        if ignores_modes || !geteuid().is_root() || self.status.access.uid == 0 {
            return Ok(None);
        }
        self.status.access.borrow().map(Some)
    }
}
