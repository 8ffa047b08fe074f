//! Tracing a thread for the length of one exec.

use super::process::{self, WaitEvent};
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
        drop(self);
        loop {
            if let Err(died) = Tracee::wait_for(Some(pid)) {
                return died;
            }
        }
    }

    /// Whether [`Self::exit`] works on this processor.
    pub const CAN_EXIT: bool = cfg!(target_arch = "x86_64");

    /// Ends a new 64-bit program with `status`, in place of its first instruction. If anything
    /// is not as expected, it is killed instead.
    #[cfg(target_arch = "x86_64")]
    pub fn exit(self, status: u8) -> Died {
        const SYSCALL: libc::c_long = 0x050f;
        const CODE_64: u64 = 0x33;
        let pid = self.pid;
        // First leave the exec, whose result would overwrite the number of the new call.
        let stopped = match self.step(libc::PTRACE_SYSCALL as _) {
            Ok(stopped) => stopped,
            Err(died) => return died,
        };
        let Some(mut registers) = stopped.registers().filter(|found| found.cs == CODE_64) else {
            return stopped.kill();
        };
        (registers.rax, registers.rdi) = (libc::SYS_exit_group as u64, status.into());
        let (tracee, at) = (libc::c_long::from(pid.as_raw()), registers.rip);
        // SAFETY: the address is the tracee's, and the word is passed by value.
        let written =
            unsafe { libc::syscall(libc::SYS_ptrace, libc::PTRACE_POKETEXT, tracee, at, SYSCALL) };
        if written != 0 || !stopped.set_registers(&registers) {
            return stopped.kill();
        }
        match stopped.step(libc::PTRACE_SINGLESTEP as _) {
            Ok(stopped) => stopped.kill(),
            Err(died) => died,
        }
    }

    #[cfg(not(target_arch = "x86_64"))]
    pub fn exit(self, _: u8) -> Died {
        self.kill()
    }

    #[cfg(target_arch = "x86_64")]
    fn step(self, how: libc::c_long) -> Result<Self, Died> {
        let pid = self.pid;
        if request(how, pid, 0).is_err() {
            return Err(self.kill());
        }
        std::mem::forget(self);
        Tracee::wait_for(Some(pid))
    }

    #[cfg(target_arch = "x86_64")]
    fn registers(&self) -> Option<libc::user_regs_struct> {
        let (pid, zero) = (libc::c_long::from(self.pid.as_raw()), 0 as libc::c_long);
        // SAFETY: the structure is plain integers.
        let mut registers: libc::user_regs_struct = unsafe { std::mem::zeroed() };
        // SAFETY: the request fills in one `user_regs_struct`.
        let read = unsafe {
            libc::syscall(libc::SYS_ptrace, libc::PTRACE_GETREGS, pid, zero, &raw mut registers)
        };
        (read == 0).then_some(registers)
    }

    #[cfg(target_arch = "x86_64")]
    fn set_registers(&self, registers: &libc::user_regs_struct) -> bool {
        let (pid, zero) = (libc::c_long::from(self.pid.as_raw()), 0 as libc::c_long);
        let registers = std::ptr::from_ref(registers);
        // SAFETY: the request reads one `user_regs_struct`.
        unsafe { libc::syscall(libc::SYS_ptrace, libc::PTRACE_SETREGS, pid, zero, registers) == 0 }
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
