//! The compiled seccomp filter. Its rules are in `filter_source.rs`.

use crate::sys::{descriptor, seccomp};
use nix::sys::prctl;
use std::os::{fd::OwnedFd, unix::net::UnixStream};

/// One of the exec calls of one ABI.
pub struct ExecCall {
    audit_arch: u32,
    number: i32,
    pub pointer_size: usize,
    /// `execveat` rather than `execve`.
    pub takes_dirfd: bool,
}

include!(concat!(env!("OUT_DIR"), "/filter.rs"));

/// Puts this process inside the boundary and under the filter, and sends the listener to the
/// supervisor. Allocates nothing.
pub fn confine(
    supervisor: &UnixStream,
    boundary: Option<&OwnedFd>,
    no_new_privs: bool,
) -> nix::Result<()> {
    if no_new_privs {
        prctl::set_no_new_privs()?;
    }
    boundary.map(descriptor::enter_landlock).transpose()?;
    let listener = seccomp::install(include_bytes!(concat!(env!("OUT_DIR"), "/filter.bpf")))?;
    if no_new_privs {
        // A supervisor without capabilities could not read this process otherwise. Taking a
        // user's ids undoes it.
        prctl::set_dumpable(true)?;
    }
    descriptor::send(supervisor, 0, listener)
}

/// Whether this process is under the filter already.
pub fn is_installed() -> bool {
    seccomp::unknown_prctl_errno(MARKER_OPTION) == MARKER_ERRNO
}

pub fn exec_call(call: (u32, i32)) -> Option<&'static ExecCall> {
    EXEC_CALLS.iter().find(|known| (known.audit_arch, known.number) == call)
}
