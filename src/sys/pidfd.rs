//! A pidfd: a handle on one process, which never refers to a later process with the same pid.

use super::{created, descriptor};
use nix::{errno::Errno, poll::PollFlags, unistd::Pid};
use std::{
    os::fd::{AsFd, AsRawFd, OwnedFd, RawFd},
    time::Duration,
};

#[derive(Debug)]
pub struct PidFd(OwnedFd);

impl PidFd {
    pub fn open(pid: Pid) -> nix::Result<Self> {
        // SAFETY: the call takes no pointer and returns a new descriptor.
        unsafe { created(libc::syscall(libc::SYS_pidfd_open, pid.as_raw(), 0)) }.map(Self)
    }

    /// The process at the other end of a Unix socket. `ENOPROTOOPT` before Linux 6.5.
    pub fn of_peer(socket: impl AsFd) -> nix::Result<Self> {
        nix::sys::socket::getsockopt(&socket, nix::sys::socket::sockopt::PeerPidfd).map(Self)
    }

    /// Waits at most `timeout` for the process to exit, and returns whether it has.
    pub fn exits_within(&self, timeout: Duration) -> bool {
        !descriptor::ready(&self.0, PollFlags::POLLIN, Some(timeout)).is_empty()
    }

    pub fn is_alive(&self) -> bool {
        !self.exits_within(Duration::ZERO)
    }

    pub fn signal(&self, number: i32) -> nix::Result<()> {
        let (fd, no_info) = (self.0.as_raw_fd(), std::ptr::null::<libc::siginfo_t>());
        // SAFETY: the only pointer is null, which the call allows.
        let result = unsafe { libc::syscall(libc::SYS_pidfd_send_signal, fd, number, no_info, 0) };
        Errno::result(result).map(drop)
    }

    /// The wait status of a process that has exited and been reaped. This needs Linux 6.15.
    pub fn exit_status(&self) -> Option<i32> {
        const PIDFD_INFO_EXIT: u64 = 1 << 3;
        /// The first version of `pidfd_info`.
        #[repr(C)]
        struct PidFdInfo {
            mask: u64,
            unused: [u32; 13],
            exit_code: i32,
        }
        let mut info = PidFdInfo { mask: PIDFD_INFO_EXIT, unused: [0; 13], exit_code: 0 };
        // SAFETY: the request has the structure's size in it, and the kernel writes no more.
        let result = unsafe {
            libc::ioctl(self.0.as_raw_fd(), libc::_IOWR::<PidFdInfo>(0xff, 11), &raw mut info)
        };
        (result == 0 && info.mask & PIDFD_INFO_EXIT != 0).then_some(info.exit_code)
    }

    /// Duplicates one of the process's descriptors.
    pub fn duplicate(&self, fd: RawFd) -> nix::Result<OwnedFd> {
        // SAFETY: the call takes no pointer and returns a new descriptor.
        unsafe { created(libc::syscall(libc::SYS_pidfd_getfd, self.0.as_raw_fd(), fd, 0)) }
    }
}

impl AsFd for PidFd {
    fn as_fd(&self) -> std::os::fd::BorrowedFd<'_> {
        self.0.as_fd()
    }
}
