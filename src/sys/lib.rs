//! System calls that have no safe wrapper elsewhere. All of the project's `unsafe` is here, and all
//! that depends on the processor, apart from the filter's list of ABIs.
#![cfg_attr(not(test), deny(clippy::disallowed_methods))]
#![allow(unsafe_code)]

pub mod bpf;
pub mod call_filter;
pub mod credentials;
pub mod descriptor;
pub mod file;
pub mod forked_child;
pub mod inject;
pub mod mounts;
// sessionctl's build script compiles this module separately. It is declared here only so that clippy checks it.
#[cfg(clippy)]
#[allow(dead_code)]
mod pam_module;
pub mod pam_protocol;
pub mod pidfd;
pub mod process;
pub mod ptrace;
pub mod sandbox;
pub mod seccomp;
pub mod window;

use nix::errno::Errno;
use std::os::fd::{FromRawFd, OwnedFd, RawFd};

/// Repeats a call that a signal interrupted.
pub fn retry<T>(mut call: impl FnMut() -> nix::Result<T>) -> nix::Result<T> {
    loop {
        match call() {
            Err(Errno::EINTR) => {}
            result => return result,
        }
    }
}

/// Opens a non-blocking socket to the kernel's process connector.
pub fn connector_socket() -> nix::Result<OwnedFd> {
    let kind = libc::SOCK_DGRAM | libc::SOCK_NONBLOCK | libc::SOCK_CLOEXEC;
    // SAFETY: the call takes no pointer and returns a new descriptor.
    unsafe { created(libc::socket(libc::AF_NETLINK, kind, libc::NETLINK_CONNECTOR).into()) }
}

/// Wraps the result of a call that creates a descriptor.
///
/// # Safety
/// `result` is -1 with `errno` set, or an open descriptor that nothing else owns.
unsafe fn created(result: libc::c_long) -> nix::Result<OwnedFd> {
    // SAFETY: the caller promises that the descriptor is open and has no other owner.
    Errno::result(result).map(|fd| unsafe { OwnedFd::from_raw_fd(fd as RawFd) })
}
