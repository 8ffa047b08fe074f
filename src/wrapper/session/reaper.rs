//! Reaps the shell and every orphan of the session.

use base::error::{Context, Result};
use nix::{
    poll::{PollFd, PollFlags, poll},
    sys::{
        eventfd::{EfdFlags, EventFd},
        signal::Signal,
        signalfd::{SfdFlags, SignalFd},
    },
    unistd::Pid,
};
use std::{
    os::fd::{AsFd, BorrowedFd},
    process::ExitStatus,
    sync::OnceLock,
    time::Duration,
};
use sys::{
    descriptor::poll_timeout,
    process::{WaitEvent, wait},
};

pub struct Reaper {
    pub shell: Pid,
    status: OnceLock<ExitStatus>,
    signals: SignalFd,
    wake: EventFd,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Children {
    Running,
    /// A child in a ptrace stop hides the others from `waitid`, until its worker resumes it.
    HiddenByTracee,
    Empty,
}

pub enum Wakeup {
    Children,
    Terminate { sender: Pid },
    FrontGone,
}

impl Reaper {
    pub fn new(shell: Pid) -> Result<Self> {
        let signals = SignalFd::with_flags(
            &(Signal::SIGCHLD | Signal::SIGTERM),
            SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC,
        );
        let wake = EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)
            .context("cannot start")?;
        Ok(Self { shell, status: OnceLock::new(), signals: signals.context("cannot start")?, wake })
    }

    pub fn shell_status(&self) -> Option<ExitStatus> {
        self.status.get().copied()
    }

    /// Reports an exit that a worker has reaped as the process's tracer.
    pub fn collected_elsewhere(&self, pid: Pid, status: ExitStatus) {
        self.note(pid, status);
        let _ = self.wake.write(1);
    }

    fn note(&self, pid: Pid, status: ExitStatus) {
        if pid == self.shell {
            let _ = self.status.set(status);
        }
    }

    /// Reaps exited children. Only the main thread may call this, as the kernel gives it orphans.
    pub fn collect(&self) -> Children {
        loop {
            // `WNOWAIT` only peeks, since a ptrace stop must be left for the worker that traces.
            match wait(None, libc::WNOHANG | libc::WNOWAIT) {
                Ok(Some((pid, WaitEvent::Exited(status)))) => {
                    self.note(pid, status);
                    let _ = wait(Some(pid), libc::WNOHANG);
                }
                Ok(Some((_, WaitEvent::Trapped(_)))) => return Children::HiddenByTracee,
                Ok(None) => return Children::Running,
                Err(_) => return Children::Empty,
            }
        }
    }

    pub fn sleep(&self, timeout: Option<Duration>, front: Option<BorrowedFd>) -> Wakeup {
        let watched = [self.signals.as_fd(), self.wake.as_fd()].into_iter().chain(front);
        let mut fds: Vec<PollFd> = watched.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
        let _ = (sys::retry(|| poll(&mut fds, poll_timeout(timeout))), self.wake.read());
        match self.signals.read_signal() {
            Ok(Some(info)) if info.ssi_signo == libc::SIGTERM as u32 => {
                Wakeup::Terminate { sender: Pid::from_raw(info.ssi_pid as i32) }
            }
            _ if fds.get(2).is_some_and(|front| front.any() != Some(false)) => Wakeup::FrontGone,
            _ => Wakeup::Children,
        }
    }
}
