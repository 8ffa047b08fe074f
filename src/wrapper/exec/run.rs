//! Lets a permitted exec go ahead, and releases the new program once it is verified and confined.

use super::{
    Pipeline,
    attempt::Attempt,
    exits::StartingProcess,
    user_message::{denial_line, explain, tell},
    verify::{AtExec, ExecInProgress},
};
use base::text::sanitized;
use command::{caller::Caller, delegation::Delegation, running::RunningProgram};
use host::procfs::Process;
use rpc::{
    Source,
    proto::{Exec, Outcome, Verdict},
};
use std::sync::Arc;
use sys::seccomp::Notification;

impl Pipeline {
    /// Returns false if the exec was stopped after all.
    pub(super) fn run(
        &self,
        call: Notification,
        caller: &Caller,
        attempt: &Attempt,
        running: &Arc<RunningProgram>,
    ) -> bool {
        if self.settings.verify && !attempt.program.exec.unverified {
            return self.run_verified(call, caller, attempt, running);
        }
        self.running.expect(caller.process(), running.clone());
        let starting = starting(attempt, caller.process());
        (self.settings.before_start)(caller.process(), &attempt.program.exec);
        let proceeds = call.proceed();
        if let Some(starting) = starting.filter(|_| proceeds) {
            self.exits.watch(starting, running.seq, &attempt.program.exec);
        }
        proceeds
    }

    fn run_verified(
        &self,
        call: Notification,
        caller: &Caller,
        attempt: &Attempt,
        running: &Arc<RunningProgram>,
    ) -> bool {
        let exec = &attempt.program.exec;
        let loading = match self.tracer.follow(caller.process(), call) {
            Ok(loading) => loading,
            Err((call, errno)) => {
                let why = format!("cannot trace the caller to verify it: {errno}");
                let denial = Verdict::deny(Source::Verify, why);
                explain(&call, caller, &exec.command, &denial);
                self.record(exec.clone(), denial, Outcome::Unspecified);
                return false;
            }
        };
        let starting = starting(attempt, caller.process());
        let Some(mut at_exec) = loading.and_then(ExecInProgress::wait) else { return true };

        let executable = match at_exec.compare(attempt) {
            Ok(executable) => executable,
            Err(actual) => {
                self.kill_impostor(at_exec, *actual);
                return false;
            }
        };
        let checked = check_approved_files(attempt);
        if let Err(denial) = checked.and_then(|()| self.confine(&mut at_exec, attempt, running)) {
            self.record(exec.clone(), (*denial).clone(), Outcome::Unspecified);
            tell_stopped(&at_exec, &denial_line(attempt.program.name_for_the_user(), &denial));
            at_exec.refuse();
            return false;
        }

        let process = at_exec.process();
        self.running.remember(process, executable, running.clone());
        (self.settings.before_start)(process, exec);
        self.confined_failures.watch(process, exec, (running, &self.running));
        at_exec.release();
        if let Some(starting) = starting {
            self.exits.watch(starting, running.seq, exec);
        }
        true
    }

    /// Kills a new program that is not the one that was authorized.
    fn kill_impostor(&self, at_exec: AtExec, actual: Exec) {
        let denial = Verdict::deny(Source::Verify, "it is not what was decided on");
        // Nothing can be read of a process that somebody else has just killed.
        if tell_stopped(&at_exec, &denial_line(&actual.command, &denial)) {
            self.record(actual, denial, Outcome::Unspecified);
        }
        at_exec.kill();
    }

    /// Applies the confinement that the program's rule demands, if any.
    fn confine(
        &self,
        at_exec: &mut AtExec,
        attempt: &Attempt,
        running: &RunningProgram,
    ) -> Result<(), Box<Verdict>> {
        let Some(confinement) = running.confinement() else { return Ok(()) };
        let inherited = &running.inherited_confinements;
        let applied =
            self.confiner.apply(at_exec.for_injection(), &attempt.program, confinement, inherited);
        let notice = applied.map_err(|why| {
            Verdict::deny(Source::Wrapper, format!("it must be confined, but {why}"))
        })?;
        if let Some(notice) = notice {
            let name = sanitized(attempt.program.name_for_the_user());
            tell_stopped(at_exec, &format!("{name}: {notice}"));
        }
        Ok(())
    }
}

/// Verification accepts a file that an upgrade has replaced, but an approval is for one file.
fn check_approved_files(attempt: &Attempt) -> Result<(), Box<Verdict>> {
    let Some(approved) = &attempt.program.exec.approval_facts else { return Ok(()) };
    match attempt.program.approved_files() {
        Ok(files) if files.digest == approved.files_digest => Ok(()),
        _ => Err(Verdict::deny(Source::Verify, "it has changed since it was approved").into()),
    }
}

/// Returns `None` for a command that needs no verdict, since its exit is not recorded.
fn starting(attempt: &Attempt, process: Process) -> Option<StartingProcess> {
    let is_allowlisted = match attempt.inherited.delegation {
        Delegation::Pending => attempt.program.exec.allowlisted,
        _ => attempt.traits.allowlisted,
    };
    (!is_allowlisted && !attempt.traits.authenticates).then(|| StartingProcess::now(process))
}

/// Writes to the standard error of a program that has not run yet. Returns false if it has gone.
fn tell_stopped(at_exec: &AtExec, line: &str) -> bool {
    at_exec.is_alive() && Caller::of(at_exec.process().0).map(|caller| tell(&caller, line)).is_ok()
}
