//! Forks a short-lived child from a multi-threaded process, for calls that need a whole process.

use super::process::{exit_now, wait};
use nix::{errno::Errno, unistd::ForkResult};
use std::{
    ffi::CStr,
    os::fd::{AsRawFd, BorrowedFd},
};

/// Runs `work` in a child that has no descriptor but `kept`, and waits for its exit status.
/// `work` may neither allocate nor lock, and must drop nothing that it has not made itself.
pub fn run<const N: usize>(
    kept: [BorrowedFd; N],
    work: impl FnOnce() -> u8,
) -> nix::Result<Option<i32>> {
    let mut kept = kept.map(|fd| fd.as_raw_fd() as u32);
    kept.sort_unstable();
    // SAFETY: the only caller, `command::lookup_as_caller`, makes only system calls in `work`.
    let ForkResult::Parent { child } = (unsafe { nix::unistd::fork() })? else {
        let mut first = 0;
        for end in kept.into_iter().chain([u32::MAX]) {
            // SAFETY: the child exits without using the objects that own these descriptors.
            let close = || unsafe { libc::syscall(libc::SYS_close_range, first, end - 1, 0) };
            if first < end && close() != 0 {
                exit_now(Errno::ENOSYS as u8);
            }
            first = end.saturating_add(1);
        }
        exit_now(work())
    };
    Ok(match wait(Some(child), 0)? {
        Some((_, super::process::WaitEvent::Exited(status))) => status.code(),
        _ => None,
    })
}

/// The uid that created a user namespace.
pub fn owner_of(namespace: BorrowedFd) -> nix::Result<u32> {
    let mut uid: libc::uid_t = 0;
    // SAFETY: the request fills in one `uid_t`.
    Errno::result(unsafe { libc::ioctl(namespace.as_raw_fd(), libc::_IO(0xb7, 4), &raw mut uid) })
        .map(|_| uid)
}

/// Joins a user namespace, and so gets every capability in it.
pub fn enter(namespace: BorrowedFd) -> nix::Result<()> {
    // SAFETY: no argument is a pointer.
    Errno::result(unsafe { libc::setns(namespace.as_raw_fd(), libc::CLONE_NEWUSER) }).map(drop)
}

/// Reads a link without allocating. The rest of `target` is left unchanged.
pub fn read_link_into(link: &CStr, target: &mut [u8]) -> nix::Result<()> {
    // SAFETY: the call writes at most that many bytes.
    Errno::result(unsafe {
        libc::readlink(link.as_ptr(), target.as_mut_ptr().cast(), target.len())
    })
    .map(drop)
}
