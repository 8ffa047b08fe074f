//! Keeping a child's exit from failing its parent's exec.
//!
//! Until we have received a notification, any signal ends the wait for it, and the call fails with
//! `EINTR` unless the handler has `SA_RESTART`. No program expects that of an exec, and for
//! `SIGCHLD` it is no rare accident: `true & exec x` meets it. So we are told whenever a handler for
//! that signal is set.
//!
//! A shell's handler is given the flag, as bash has it by itself. Another program may count on
//! `SIGCHLD` to end a `read` or an `accept`, so its handler is left alone. It is traced instead,
//! with its forks, and when a signal has broken off an exec, that one call is made again.

use super::{Pipeline, attempt::Attempt, verify::AtExec};
use crate::{
    base::sync::{self, lock},
    command::{images::Image, kinds},
    host::{
        filter::{self, Debuggers, NotifyingCall},
        paths::{self, naming},
        procfs::Process,
    },
    sys::{
        ptrace::{Died, Family},
        seccomp::Notification,
    },
};
use nix::{
    sys::uio::{RemoteIoVec, process_vm_writev},
    unistd::{Pid, gettid},
};
use std::{
    collections::HashMap,
    io::IoSlice,
    sync::{Arc, Mutex, mpsc},
};

/// Further programs are not traced.
const MAX_KEEPERS: usize = 256;

/// The exec that each traced process was last allowed to make.
type Expected = HashMap<Pid, (Arc<Attempt>, Arc<Image>)>;

/// The threads that trace such programs, by their ids.
#[derive(Default)]
pub struct Keepers(Mutex<HashMap<Pid, Expected>>);

impl Keepers {
    /// A process has one tracer, so it is the keeper that verifies this exec. False if `tracer` is none.
    pub fn hand_over(
        &self,
        tracer: Pid,
        thread: Pid,
        attempt: &Arc<Attempt>,
        image: &Arc<Image>,
    ) -> bool {
        tracer.as_raw() != 0
            && lock(&self.0)
                .get_mut(&tracer)
                .map(|expected| expected.insert(thread, (attempt.clone(), image.clone())))
                .is_some()
    }

    fn take(&self, pid: Pid) -> Option<(Arc<Attempt>, Arc<Image>)> {
        lock(&self.0).get_mut(&gettid())?.remove(&pid)
    }
}

fn is_shell(process: Process) -> bool {
    let executable = process.link("exe").unwrap_or_default();
    let executable = executable.strip_suffix(b" (deleted)").unwrap_or(&executable);
    if !naming::is_toolbox(paths::from_bytes(executable)) {
        return kinds::is_shell(executable);
    }
    let argv = process.command_line().unwrap_or_default();
    let tool = argv
        .iter()
        .map(|word| naming::called(word))
        .find(|word| !naming::is_toolbox(paths::from_bytes(word)));
    tool.is_some_and(kinds::is_shell)
}

impl Pipeline {
    /// Answers `rt_sigaction(SIGCHLD, action, …)`. The call always goes ahead.
    pub(super) fn on_sigaction(self: &Arc<Self>, call: Notification, kind: &NotifyingCall) {
        let (thread, address, size) =
            (Process(call.thread()), kind.arguments(call.arguments())[1], kind.pointer_size);
        // The handler and then the flags, each of a pointer's size and little-endian.
        let mut action = [0; 16];
        let is_read = thread.read_memory(address, &mut action[..2 * size]).is_ok();
        let word = |at: usize| {
            action[at * size..][..size]
                .iter()
                .rev()
                .fold(0, |word, byte| word << 8 | u64::from(*byte))
        };
        let (is_handled, flags) = (word(0) > libc::SIG_IGN as u64, word(1) as u32);
        if is_read && is_handled && flags & libc::SA_RESTART as u32 == 0 {
            if !is_shell(thread) {
                self.keep(&call);
            } else if call.is_pending() {
                // The C library passes a copy of the program's structure, on the stack.
                let (flags, base) =
                    ((flags | libc::SA_RESTART as u32).to_le_bytes(), address as usize + size);
                let _ = process_vm_writev(
                    thread.0,
                    &[IoSlice::new(&flags)],
                    &[RemoteIoVec { base, len: flags.len() }],
                );
            }
        }
        call.proceed();
    }

    /// Returns once the caller is traced, or cannot be.
    fn keep(self: &Arc<Self>, call: &Notification) {
        let may_trace = Family::CAN_RESTART
            && self.settings.verify
            && self.settings.debuggers == Debuggers::Forbidden;
        let thread = call.thread();
        // After an exec by any other thread, the process would have a new id among the tracees.
        let is_free = || {
            Process(thread)
                .status()
                .is_ok_and(|status| status.tracer.as_raw() == 0 && status.process == thread)
        };
        if !may_trace
            || lock(&self.keepers.0).len() >= MAX_KEEPERS
            || !is_free()
            || !call.is_pending()
        {
            return;
        }
        let (pipeline, (attached, is_attached)) = (self.clone(), mpsc::channel::<()>());
        let _ = sync::spawn("keeper", move || {
            lock(&pipeline.keepers.0).insert(gettid(), Expected::new());
            if let Ok(family) = Family::seize(thread) {
                drop(attached);
                pipeline.look_after(&family);
            }
            lock(&pipeline.keepers.0).remove(&gettid());
        });
        let _ = is_attached.recv();
    }

    fn look_after(&self, family: &Family) {
        loop {
            match family.wait() {
                Ok(stopped) if stopped.at_exec => match self.keepers.take(stopped.pid) {
                    Some((attempt, image)) => {
                        _ = self.verify_and_release(
                            AtExec::new(&self.tracer, stopped),
                            &attempt,
                            image,
                        )
                    }
                    None => AtExec::new(&self.tracer, stopped).kill(),
                },
                Ok(stopped) => {
                    stopped.restart_call(filter::notifies);
                    stopped.resume();
                }
                Err(Died(None)) => return,
                Err(Died(Some((pid, status)))) => {
                    self.keepers.take(pid);
                    self.tracer.report(Died(Some((pid, status))));
                }
            }
        }
    }
}
