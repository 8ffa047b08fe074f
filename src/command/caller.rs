//! The thread that makes an exec, and how the supervisor acts with that thread's permissions.

use host::procfs::{Process, Status};
use nix::unistd::{Pid, geteuid};
use std::io;
use sys::credentials::{Credentials, FileAccessGuard};

/// `CAP_DAC_OVERRIDE` and `CAP_DAC_READ_SEARCH`.
const IGNORES_MODES: u64 = 0b110;

pub struct Caller {
    pub thread: Process,
    pub status: Status,
}

/// Whose rights a thread has, compared with those of its login.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum RunAs {
    LoginUser,
    /// The thread is another user, or can become one at will.
    OtherUser,
    /// The thread has a group that the login lacks, as after `sudo -g`.
    OtherGroup(u32),
}

impl RunAs {
    pub fn of(thread: &Status, login: &Credentials) -> Self {
        let gid = thread.access.gid;
        if thread.effective_uid != login.uid || thread.real_uid != login.uid {
            Self::OtherUser
        } else if gid != login.gid && !login.groups.contains(&gid) {
            Self::OtherGroup(gid)
        } else {
            Self::LoginUser
        }
    }
}

impl Caller {
    pub fn of(thread: Pid) -> io::Result<Self> {
        Ok(Self { thread: Process(thread), status: Process(thread).status()? })
    }

    pub fn process(&self) -> Process {
        Process(self.status.process)
    }

    pub fn reads_a_terminal(&self) -> bool {
        let input = self.thread.link("fd/0").unwrap_or_default();
        [&b"/dev/pts/"[..], b"/dev/tty", b"/dev/console"]
            .iter()
            .any(|start| input.starts_with(start))
    }

    /// Takes the caller's permissions for file access, unless they are no less than the
    /// supervisor's.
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_id_that_the_login_lacks_makes_a_thread_another_user() {
        let login = Credentials { uid: 5, gid: 6, groups: vec![7] };
        for (real_uid, effective_uid, gid, expected) in [
            (5, 5, 6, RunAs::LoginUser),
            (5, 5, 7, RunAs::LoginUser),
            (5, 5, 8, RunAs::OtherGroup(8)),
            (5, 0, 6, RunAs::OtherUser),
            (0, 5, 8, RunAs::OtherUser),
        ] {
            let access = Credentials { gid, ..login.clone() };
            let own = Process::current().status().unwrap();
            assert_eq!(
                RunAs::of(&Status { real_uid, effective_uid, access, ..own }, &login),
                expected
            );
        }
    }
}
