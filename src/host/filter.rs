//! The compiled seccomp filter. Its rules are in `filter_source.rs`.

use nix::sys::prctl;
use std::os::{fd::OwnedFd, unix::net::UnixStream};
use sys::{
    descriptor,
    pam_protocol::{MARKER_ERRNO, MARKER_OPTION},
    seccomp,
};

#[derive(Clone, Copy, PartialEq)]
pub enum CallKind {
    Execve,
    Execveat,
    Sigaction,
    /// Entering a mount namespace, in a login with read-only mounts.
    Setns,
    /// A call that needs the supervisor only if a confined command makes it.
    ForConfinement,
}

/// Whether a session's processes may trace each other.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Debuggers {
    Forbidden,
    Allowed,
}

/// Whether a process has the read-only mounts of `writable_dirs`, which it must not change.
#[derive(Clone, Copy, PartialEq)]
pub enum LoginMounts {
    Ordinary,
    ReadOnly,
}

/// Whether the filter reports the calls of [`CallKind::ForConfinement`]. A signal can interrupt a call
/// that is reported, so only a login whose rules confine has them.
#[derive(Clone, Copy, PartialEq)]
pub enum ConfinedCalls {
    Unreported,
    Reported,
}

impl ConfinedCalls {
    pub fn for_login(may_confine: bool) -> Self {
        if may_confine { Self::Reported } else { Self::Unreported }
    }
}

/// One of the calls that notify the supervisor, in one ABI.
pub struct NotifyingCall {
    audit_arch: u32,
    number: i32,
    pub pointer_size: usize,
    pub kind: CallKind,
}

include!(concat!(env!("OUT_DIR"), "/filter.rs"));

/// Applies the Landlock rulesets and the seccomp filter to this process, and sends the filter's
/// listener to the supervisor. It does not allocate, so a forked child may call it.
pub fn confine(
    supervisor: &UnixStream,
    rulesets: &[OwnedFd],
    debuggers: Debuggers,
    mounts: LoginMounts,
    confined_calls: ConfinedCalls,
    no_new_privs: bool,
) -> nix::Result<()> {
    if no_new_privs {
        prctl::set_no_new_privs()?;
    }
    for ruleset in rulesets {
        descriptor::enter_landlock(ruleset)?;
    }
    let index = usize::from(debuggers == Debuggers::Allowed)
        | usize::from(mounts == LoginMounts::ReadOnly) << 1
        | usize::from(confined_calls == ConfinedCalls::Reported) << 2;
    let listener = seccomp::install(FILTERS[index])?;
    if no_new_privs {
        // A supervisor without capabilities can read only a dumpable process. A later switch to a
        // user's ids clears the flag again.
        prctl::set_dumpable(true)?;
    }
    descriptor::send(supervisor, 0, listener)
}

/// Whether this process is under the filter already.
pub fn is_installed() -> bool {
    seccomp::unknown_prctl_errno(MARKER_OPTION) == MARKER_ERRNO
}

pub fn notifying(call: (u32, i32)) -> Option<&'static NotifyingCall> {
    CALLS.iter().find(|known| (known.audit_arch, known.number) == call)
}

impl NotifyingCall {
    /// The call's arguments as the kernel reads them. In a 32-bit call from 64-bit code, the upper
    /// halves of the registers can contain anything, and the kernel ignores them.
    pub fn arguments(&self, registers: [u64; 6]) -> [u64; 6] {
        registers.map(|value| if self.pointer_size == 4 { value & 0xffff_ffff } else { value })
    }
}
