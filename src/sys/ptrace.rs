//! Holding a thread by ptrace for the length of one exec.

use super::process::{self, Change};
use nix::{errno::Errno, unistd::Pid};
use std::{marker::PhantomData, process::ExitStatus};

const OPTIONS: i32 = libc::PTRACE_O_TRACEEXEC | libc::PTRACE_O_EXITKILL;

fn request(request: libc::c_long, thread: Pid, data: libc::c_long) -> nix::Result<()> {
    let thread = libc::c_long::from(thread.as_raw());
    // SAFETY: none of the requests made here takes a pointer.
    Errno::result(unsafe {
        libc::syscall(libc::SYS_ptrace, request, thread, 0 as libc::c_long, data)
    })
    .map(drop)
}

/// A running thread that the current thread traces. That must have no other tracee or child.
#[must_use]
pub struct Tracee {
    thread: Pid,
    _same_thread: PhantomData<*const ()>,
}

/// A tracee at rest. Dropping it kills the process.
#[must_use]
pub struct Stopped {
    /// After an exec this is the id of the process, whichever thread made the call.
    pub pid: Pid,
    /// A new program is loaded and has not run an instruction yet.
    pub at_exec: bool,
    undelivered_signal: i32,
    _same_thread: PhantomData<*const ()>,
}

/// A tracee that died, with its status unless a thread of ours had collected that already.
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
        match process::wait(None, 0) {
            Ok(Some((pid, Change::Trapped(status)))) => {
                let event = status >> 8;
                Ok(Stopped {
                    pid,
                    at_exec: event == libc::PTRACE_EVENT_EXEC,
                    undelivered_signal: if event == 0 { status } else { 0 },
                    _same_thread: PhantomData,
                })
            }
            Ok(Some((pid, Change::Exited(status)))) => Err(Died(Some((pid, status)))),
            Ok(None) | Err(_) => Err(Died(None)),
        }
    }
}

impl Stopped {
    /// False once it has been killed: the kernel takes requests only for a tracee in its stop.
    pub fn is_at_rest(&self) -> bool {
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

    /// Kills the process and collects it: its parent is told only after its tracer.
    pub fn kill(self) -> Died {
        let mut tracee = Tracee { thread: self.pid, _same_thread: PhantomData };
        drop(self);
        loop {
            let thread = tracee.thread;
            match tracee.wait() {
                Ok(_) => tracee = Tracee { thread, _same_thread: PhantomData },
                Err(died) => return died,
            }
        }
    }
}

impl Drop for Stopped {
    fn drop(&mut self) {
        // Unlike kill(2), this request can reach no process but the tracee.
        let _ = request(libc::PTRACE_KILL as _, self.pid, 0);
    }
}

/// Finds out whether this kernel lets us trace `child`, which must not be about to exec.
pub fn probe(child: Pid) -> Result<(), Errno> {
    let tracee = Tracee::seize(child)?;
    tracee.interrupt();
    tracee.wait().and_then(Stopped::release).map_err(|_| Errno::ESRCH)
}
