//! Making sure that the program that runs is the one that was authorized.
//!
//! Another thread can rewrite the path and the arguments after they have been read, and a path can
//! be made to lead elsewhere. So the caller is traced through its exec, and the result is compared
//! with the authorized command before the new program's first instruction.

use super::attempt::Attempt;
use base::sync::Waitable;
use command::{lookup::ProgramFile, variables};
use host::{
    paths::FileId,
    procfs::{Process, parse, read_all},
};
use nix::{errno::Errno, unistd::Pid};
use rpc::proto::Exec;
use std::{collections::HashMap, fs::File, io, process::ExitStatus};
use sys::{
    inject::{Arg, Injector},
    ptrace::{Died, Stopped, Tracee},
    seccomp::Notification,
};

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Attaching,
    /// This thread will stop before it next returns to user space.
    Interrupted(Pid),
    Leaving,
    /// The process has one thread, and makes only the calls that the supervisor injects.
    Injecting,
}

pub struct Tracer {
    /// The traced processes. Only one thread of each is traced at a time: attaching to a second
    /// would wait for the first one's exec, and that exec would wait for the tracer to collect the
    /// second.
    held: Waitable<HashMap<Process, Phase>>,
    /// This is called when a tracee dies, since the reaper misses a child that its tracer collects.
    on_death: Box<dyn Fn(Pid, ExitStatus) + Send + Sync>,
}

/// A new program, held before its first instruction. Dropping it kills the process.
pub struct AtExec<'a> {
    stopped: Stopped,
    tracer: &'a Tracer,
    cmdline: io::Result<File>,
    guard: TraceGuard<'a>,
}

/// An exec that the kernel is carrying out, and that will stop when it is done.
#[must_use]
pub struct ExecInProgress<'a> {
    tracee: Tracee,
    guard: TraceGuard<'a>,
}

/// A traced thread whose call has not been answered yet.
struct Attached<'a, 'n> {
    call: Notification<'n>,
    tracee: Tracee,
    guard: TraceGuard<'a>,
}

struct TraceGuard<'a>(&'a Tracer, Process);

impl Drop for TraceGuard<'_> {
    fn drop(&mut self) {
        self.0.held.change(|held| held.remove(&self.1));
    }
}

impl TraceGuard<'_> {
    fn enter(&self, phase: Phase) {
        self.0.held.change(|held| held.insert(self.1, phase));
    }
}

impl Tracer {
    pub fn new(on_death: impl Fn(Pid, ExitStatus) + Send + Sync + 'static) -> Self {
        Self { held: Waitable::default(), on_death: Box::new(on_death) }
    }

    fn report(&self, Died(death): Died) {
        if let Some((pid, status)) = death {
            (self.on_death)(pid, status);
        }
    }

    /// Whether the supervisor itself has made the caller perform this call.
    pub fn has_injected(&self, call: &Notification) -> bool {
        self.held.lock().get(&Process(call.thread())) == Some(&Phase::Injecting)
    }

    /// A thread whose exec failed can make another before the interrupt has stopped it. It could
    /// then neither stop until that call is answered, nor be traced again until it has stopped. So
    /// such a call is restarted, and `None` is returned.
    pub fn unless_still_traced<'a>(
        &self,
        process: Process,
        call: Notification<'a>,
    ) -> Option<Notification<'a>> {
        let held = self.held.wait_until(|held| held.get(&process) != Some(&Phase::Attaching));
        if held.get(&process) == Some(&Phase::Interrupted(call.thread())) {
            call.restart();
            return None;
        }
        Some(call)
    }

    /// Lets the call go ahead under ptrace. Returns `None` if the caller has gone or will call
    /// again. If the caller cannot be traced, the error holds the unanswered call.
    pub fn follow<'n>(
        &self,
        process: Process,
        call: Notification<'n>,
    ) -> Result<Option<ExecInProgress<'_>>, (Notification<'n>, Errno)> {
        let Some(Attached { call, tracee, guard }) = self.attach(process, call)? else {
            return Ok(None);
        };
        // The answer comes first, since an interrupt would end the caller's wait for it.
        let thread = call.thread();
        call.proceed_on_another_cpu();
        tracee.interrupt();
        guard.enter(Phase::Interrupted(thread));
        Ok(Some(ExecInProgress { tracee, guard }))
    }

    /// Makes the caller perform the calls of `work` in place of its own, and gives it their result.
    pub fn replace_call(
        &self,
        process: Process,
        call: Notification,
        work: impl FnOnce(&mut Injector) -> nix::Result<i64> + Send,
    ) {
        let replace = || {
            let Ok(Some(Attached { call, tracee, guard })) = self.attach(process, call) else {
                return;
            };
            guard.enter(Phase::Leaving);
            tracee.interrupt();
            call.fail(Errno::ENOSYS);
            let released = tracee.wait().and_then(|mut stopped| {
                let replaced = Injector::after_call(&mut stopped).and_then(|mut injector| {
                    let result = work(&mut injector);
                    injector.finish_call(result)
                });
                if replaced.is_ok() { stopped.release() } else { Err(stopped.kill()) }
            });
            released.unwrap_or_else(|died| self.report(died));
        };
        // When this thread ends, the kernel kills any tracee that `work` has lost track of.
        std::thread::scope(|scope| _ = std::thread::Builder::new().spawn_scoped(scope, replace));
    }

    /// While `work` runs, every call of this process is the supervisor's own.
    pub fn injecting<T>(&self, pid: Pid, work: impl FnOnce() -> T) -> T {
        let guard = TraceGuard(self, Process(pid));
        guard.enter(Phase::Injecting);
        work()
    }

    fn attach<'n>(
        &self,
        process: Process,
        call: Notification<'n>,
    ) -> Result<Option<Attached<'_, 'n>>, (Notification<'n>, Errno)> {
        let own = Phase::Interrupted(call.thread());
        let mut held =
            self.held.wait_until(|held| held.get(&process).is_none_or(|phase| *phase == own));
        if held.contains_key(&process) {
            call.restart();
            return Ok(None);
        }
        held.insert(process, Phase::Attaching);
        drop(held);
        let guard = TraceGuard(self, process);
        if !call.is_pending() {
            return Ok(None);
        }
        match Tracee::seize(call.thread()) {
            Ok(tracee) => Ok(Some(Attached { call, tracee, guard })),
            Err(errno) if call.is_pending() => Err((call, errno)),
            Err(_) => Ok(None),
        }
    }
}

impl<'a> ExecInProgress<'a> {
    /// Returns `None` if the exec failed.
    pub fn wait(self) -> Option<AtExec<'a>> {
        let Self { tracee, guard } = self;
        // This shows the new arguments once it is read, and opening it now overlaps with the exec.
        let cmdline = guard.1.open("cmdline");
        let (tracer, stopped) = (guard.0, tracee.wait());
        guard.enter(Phase::Leaving);
        match stopped {
            Ok(stopped) if stopped.at_exec => {
                return Some(AtExec { stopped, tracer, cmdline, guard });
            }
            Ok(stopped) => AtExec { stopped, tracer, cmdline, guard }.release(),
            Err(died) => tracer.report(died),
        }
        None
    }
}

impl<'a> AtExec<'a> {
    pub fn process(&self) -> Process {
        Process(self.stopped.pid)
    }

    /// Returns the executable if the process is the authorized command, and else describes the
    /// process.
    pub fn compare(&self, attempt: &Attempt) -> Result<FileId, Box<Exec>> {
        let (process, program) = (self.process(), &attempt.program);
        let name = || ProgramFile::executable_of(process).ok().map(|file| file.name());
        let argv = self.cmdline.as_ref().ok().and_then(|file| read_all(file).ok());
        let argv = argv.map(|text| parse::strings(&text));
        // The directory has to be the same too: rules match on it, and relative paths start from
        // it.
        let same_directory = || program.cwd == process.directory_id().ok();
        let mut changed_variables = None;
        if let Some(decided) = &attempt.environment {
            let actual = process.read("environ").map(|text| parse::strings(&text));
            if actual.as_ref().ok() != Some(decided) {
                changed_variables = Some(variables::new_in(&actual.unwrap_or_default(), decided));
            }
        }
        if let (Ok(executable), Some(argv), None) =
            (process.executable_id(), &argv, &changed_variables)
            && program.matches_process(executable, name, argv)
            && same_directory()
        {
            return Ok(executable);
        }
        Err(Box::new(Exec {
            command: name().unwrap_or_else(|| program.exec.command.clone()),
            args: argv.unwrap_or_default().into_iter().skip(1).collect(),
            aliases: Vec::new(),
            cwd: process.link("cwd").unwrap_or_default(),
            env: changed_variables.unwrap_or_else(|| program.exec.env.clone()),
            ..program.exec.clone()
        }))
    }

    /// From now on, the execs of this process are the supervisor's own and need no verdict.
    pub fn for_injection(&mut self) -> &mut Stopped {
        self.guard.enter(Phase::Injecting);
        &mut self.stopped
    }

    pub fn is_alive(&self) -> bool {
        self.stopped.is_stopped()
    }

    pub fn release(self) {
        self.guard.enter(Phase::Leaving);
        if let Err(died) = self.stopped.release() {
            self.tracer.report(died);
        }
    }

    /// Makes the process exit with 126, which a shell uses for a command that may not run.
    pub fn refuse(mut self) {
        let exit = |mut injector: Injector| injector.call(libc::SYS_exit_group, &[Arg::Int(126)]);
        let _ = Injector::begin(&mut self.stopped).and_then(exit);
        self.kill();
    }

    pub fn kill(self) {
        self.tracer.report(self.stopped.kill());
    }
}
