//! Identifies the process at the other end of a Unix socket. The daemon and the agent socket both
//! identify their callers in this way.

use super::procfs::{Process, Status, parse};
use base::text::sanitized;
use nix::{
    errno::Errno,
    sys::socket::{getsockopt, sockopt::PeerCredentials},
    time::{ClockId, clock_gettime},
    unistd::{Pid, SysconfVar, sysconf},
};
use std::os::fd::AsFd;
use sys::pidfd::PidFd;

const NAMESPACES: [&str; 7] = ["pid", "mnt", "net", "user", "uts", "ipc", "cgroup"];

#[derive(Debug)]
pub struct Peer {
    /// The effective uid at the time of `connect`.
    pub uid: u32,
    pub pid: Pid,
    /// `None` if the process had already exited, or is outside our PID namespace.
    handle: Option<PidFd>,
}

/// A snapshot of what the kernel reports about a process.
#[derive(Debug, Clone)]
pub struct PeerProcess {
    pub status: Status,
    /// Reading this for another user's process needs `CAP_SYS_PTRACE`.
    pub executable: Option<Vec<u8>>,
    pub login_uid: Option<u32>,
    pub security_label: String,
    pub cgroup: String,
    /// The kinds of namespace that it does not share with us.
    pub foreign_namespaces: Vec<&'static str>,
}

impl Peer {
    pub fn of(socket: impl AsFd) -> nix::Result<Self> {
        let credentials = getsockopt(&socket, PeerCredentials)?;
        let pid = Pid::from_raw(credentials.pid());
        let handle = match PidFd::of_peer(&socket) {
            Err(Errno::ENOPROTOOPT) => pin_by_start_time(pid),
            handle => handle.ok(),
        };
        Ok(Self { uid: credentials.uid(), pid, handle })
    }

    /// Describes a process that an operator names by its pid.
    pub fn of_process(pid: Pid) -> Option<Self> {
        let handle = Some(PidFd::open(pid).ok()?);
        Some(Self { uid: Process(pid).status().ok()?.effective_uid, pid, handle })
    }

    /// Runs `read` on the peer's entry in /proc. The result is kept only if the peer is still alive
    /// afterwards, which proves that its pid was not reused.
    pub fn inspect<T>(&self, read: impl FnOnce(Process) -> Option<T>) -> Option<T> {
        let handle = self.handle.as_ref().filter(|handle| handle.is_alive())?;
        read(Process(self.pid)).filter(|_| handle.is_alive())
    }

    pub fn process_info(&self) -> Option<PeerProcess> {
        self.inspect(|process| {
            let text = |entry| process.read(entry).unwrap_or_default();
            let is_foreign =
                |kind: &&'static str| process.shares_namespace(kind).is_ok_and(|same| !same);
            Some(PeerProcess {
                status: process.status().ok()?,
                executable: process.link("exe").ok(),
                login_uid: sanitized(text("loginuid")).parse().ok().filter(|uid| *uid != u32::MAX),
                security_label: sanitized(
                    text("attr/current").split(|byte| b"\0\n".contains(byte)).next()?,
                ),
                cgroup: parse::cgroup(&text("cgroup")),
                foreign_namespaces: NAMESPACES.into_iter().filter(is_foreign).collect(),
            })
        })
    }
}

/// Opens a pidfd for a peer before Linux 6.5, where a socket keeps only the pid. A process that
/// started after we accepted the connection cannot be the peer. A pid that was reused while the
/// connection was queued is not detected.
fn pin_by_start_time(pid: Pid) -> Option<PidFd> {
    let accepted = std::time::Duration::from(clock_gettime(ClockId::CLOCK_BOOTTIME).ok()?);
    let ticks_per_second = sysconf(SysconfVar::CLK_TCK).ok()?? as u128;
    let started = Process(pid).stat().ok()?.started;
    let in_time = u128::from(started) <= accepted.as_millis() * ticks_per_second / 1000;
    in_time.then(|| Process(pid).open_pidfd(started))?
}
