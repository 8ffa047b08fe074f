//! Tracing a thread for the length of one call.

use super::process::{self, WaitEvent};
use nix::{
    errno::Errno,
    sys::signal::{SigSet, Signal},
    unistd::Pid,
};
use std::{
    io,
    marker::PhantomData,
    os::unix::process::CommandExt,
    process::{Command, ExitStatus},
};

const OPTIONS: i32 =
    libc::PTRACE_O_TRACEEXEC | libc::PTRACE_O_EXITKILL | libc::PTRACE_O_TRACESYSGOOD;
/// The status of a stop at the start or the end of a system call.
const SYSCALL_STOP: i32 = libc::SIGTRAP | 0x80;

fn request(request: libc::c_long, thread: Pid, data: libc::c_long) -> nix::Result<()> {
    let thread = libc::c_long::from(thread.as_raw());
    // SAFETY: none of the requests made here takes a pointer.
    Errno::result(unsafe {
        libc::syscall(libc::SYS_ptrace, request, thread, 0 as libc::c_long, data)
    })
    .map(drop)
}

/// A running thread that the current thread traces. The tracer must have no other tracee or child.
#[must_use]
pub struct Tracee {
    thread: Pid,
    _same_thread: PhantomData<*const ()>,
}

/// A tracee in a ptrace stop. Dropping this kills the process.
#[must_use]
pub struct Stopped {
    /// After an exec this is the id of the process, whichever thread made the call.
    pub pid: Pid,
    /// A new program is loaded and has not run an instruction yet.
    pub at_exec: bool,
    undelivered_signal: i32,
    /// Set if the tracee died while `run_to_syscall_stop` waited for it.
    death: Option<ExitStatus>,
    _same_thread: PhantomData<*const ()>,
}

/// A tracee that died. Its id and status are missing if another thread has collected them.
pub struct Died(pub Option<(Pid, ExitStatus)>);

impl Tracee {
    /// Attaches without disturbing the thread. If the supervisor dies, the kernel kills it.
    pub fn seize(thread: Pid) -> nix::Result<Self> {
        request(libc::PTRACE_SEIZE as _, thread, OPTIONS.into())?;
        Ok(Self { thread, _same_thread: PhantomData })
    }

    /// Makes the thread stop on its way back to user space, so that a failed exec stops too.
    pub fn interrupt(&self) {
        // This fails when the thread is dead or an exec has changed its id. `wait` sees both.
        let _ = request(libc::PTRACE_INTERRUPT as _, self.thread, 0);
    }

    pub fn wait(self) -> Result<Stopped, Died> {
        Self::wait_for(None)
    }

    fn wait_for(pid: Option<Pid>) -> Result<Stopped, Died> {
        match process::wait(pid, 0) {
            Ok(Some((pid, WaitEvent::Trapped(status)))) => {
                let event = status >> 8;
                Ok(Stopped {
                    pid,
                    at_exec: event == libc::PTRACE_EVENT_EXEC,
                    undelivered_signal: if event == 0 { status } else { 0 },
                    death: None,
                    _same_thread: PhantomData,
                })
            }
            Ok(Some((pid, WaitEvent::Exited(status)))) => Err(Died(Some((pid, status)))),
            Ok(None) | Err(_) => Err(Died(None)),
        }
    }
}

impl Stopped {
    /// Returns false once the tracee has been killed, since only a stopped tracee takes requests.
    pub fn is_stopped(&self) -> bool {
        request(libc::PTRACE_SETOPTIONS as _, self.pid, OPTIONS.into()).is_ok()
    }

    /// Lets the thread run on, with the signal that it was about to get.
    pub fn release(self) -> Result<(), Died> {
        match request(libc::PTRACE_DETACH as _, self.pid, self.undelivered_signal.into()) {
            Ok(()) => {
                std::mem::forget(self);
                Ok(())
            }
            // Only SIGKILL takes a tracee out of its stop.
            Err(_) => Err(self.kill()),
        }
    }

    /// Kills the process and collects it, since its parent is notified only after its tracer.
    pub fn kill(self) -> Died {
        let pid = self.pid;
        if let Some(status) = self.death {
            return Died(Some((pid, status)));
        }
        drop(self);
        loop {
            if let Err(died) = Tracee::wait_for(Some(pid)) {
                return died;
            }
        }
    }

    pub(super) fn send_kill(&self) {
        // Unlike kill(2), this request can reach no process but the tracee.
        let _ = request(libc::PTRACE_KILL as _, self.pid, 0);
    }

    /// Waits for the first stop of a process that a tracee has cloned with `CLONE_PTRACE`.
    pub fn cloned(pid: Pid) -> nix::Result<Self> {
        Tracee::wait_for(Some(pid)).map_err(|_| Errno::ESRCH)
    }

    /// Starts a child that stays stopped before the first instruction of `program`.
    pub fn spawn(mut program: Command) -> io::Result<Self> {
        let ask_for_tracing = || {
            // The kernel stops the child by this signal.
            SigSet::from(Signal::SIGTRAP).thread_unblock()?;
            Ok(request(libc::PTRACE_TRACEME as _, Pid::from_raw(0), 0)?)
        };
        // SAFETY: the closure makes only system calls.
        let child = unsafe { program.pre_exec(ask_for_tracing) }.spawn()?;
        let stopped = Tracee::wait_for(Some(Pid::from_raw(child.id() as i32)));
        let stopped = stopped.map_err(|_| Errno::ESRCH)?;
        request(libc::PTRACE_SETOPTIONS as _, stopped.pid, OPTIONS.into())?;
        Ok(stopped)
    }

    /// Lets the tracee run until a system call starts or ends. Its signals must be blocked.
    pub(super) fn run_to_syscall_stop(&mut self) -> nix::Result<()> {
        self.at_exec = false;
        let mut signal = 0;
        loop {
            request(libc::PTRACE_SYSCALL as _, self.pid, signal)?;
            signal = match process::wait(Some(self.pid), 0)? {
                Some((_, WaitEvent::Trapped(SYSCALL_STOP))) => return Ok(()),
                // This signal cannot be blocked. The process stops once it is no longer traced.
                Some((_, WaitEvent::Trapped(libc::SIGSTOP))) => libc::SIGSTOP.into(),
                Some((_, WaitEvent::Trapped(status))) if status >> 8 != 0 => 0,
                Some((_, WaitEvent::Trapped(_))) | None => return Err(Errno::EFAULT),
                Some((_, WaitEvent::Exited(status))) => {
                    self.death = Some(status);
                    return Err(Errno::ESRCH);
                }
            };
        }
    }
}

impl Drop for Stopped {
    fn drop(&mut self) {
        self.send_kill();
    }
}

/// Finds out whether this kernel lets us trace `child`, which must not be about to exec.
pub fn probe(child: Pid) -> Result<(), Errno> {
    let tracee = Tracee::seize(child)?;
    tracee.interrupt();
    tracee.wait().and_then(Stopped::release).map_err(|_| Errno::ESRCH)
}
