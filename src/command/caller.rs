//! The thread that makes an exec, and acting with its permissions.

use crate::{
    host::procfs::{Process, Status},
    sys::credentials::{Credentials, FileAccessGuard},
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

    /// Whether it is another user than the login's, or could become one at will.
    pub fn is_other_than(&self, user: &Credentials) -> bool {
        self.status.effective_uid != user.uid || self.status.real_uid != user.uid
    }

    /// A group that it has and the login has not, as after `sudo -g`.
    pub fn group_beyond(&self, user: &Credentials) -> Option<u32> {
        Some(self.status.access.gid).filter(|gid| *gid != user.gid && !user.groups.contains(gid))
    }

    pub fn reads_a_terminal(&self) -> bool {
        let input = self.thread.link("fd/0").unwrap_or_default();
        [&b"/dev/pts/"[..], b"/dev/tty", b"/dev/console"]
            .iter()
            .any(|start| input.starts_with(start))
    }

    /// Takes on the caller's access to files, unless that is no less than our own.
    pub fn impersonate(&self) -> nix::Result<Option<FileAccessGuard>> {
        // Any user can have capabilities inside a user namespace.
        let ignores_modes = self.status.capabilities & IGNORES_MODES != 0
            && self.thread.shares_namespace("user").unwrap_or(false);
        if ignores_modes || !geteuid().is_root() || self.status.access.uid == 0 {
            return Ok(None);
        }
        self.status.access.use_for_file_access().map(Some)
    }
}
