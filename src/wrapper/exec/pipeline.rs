//! One exec, from the filter's notification to its verdict.

use super::{
    ExecSettings,
    attempt::{Attempt, AttemptReader, UnresolvedExec},
    confined_failures::ConfinedFailures,
    decide::{Decider, Decision, StartedBy},
    exits::ExitWatcher,
    large_execs::{LargeExecSlot, LargeExecs},
    user_message::explain,
    verify::Tracer,
    workers::Workers,
};
use crate::confine::Confiner;
use command::{caller::Caller, running::RunningPrograms, target::ResolveError};
use host::paths::naming::UNNAMED;
use nix::errno::Errno;
use rpc::{
    Client, Source,
    proto::{Event, Exec, Outcome, Verdict, event::What},
};
use std::sync::Arc;
use sys::seccomp::Notification;

pub struct Pipeline {
    pub(super) settings: ExecSettings,
    pub client: Arc<Client>,
    decider: Decider,
    pub(super) tracer: Tracer,
    pub confiner: Confiner,
    pub exits: ExitWatcher,
    pub confined_failures: Arc<ConfinedFailures>,
    pub running: RunningPrograms,
    pub workers: Workers,
    large_execs: LargeExecs,
}

impl Pipeline {
    pub fn new(settings: ExecSettings, client: Arc<Client>, tracer: Tracer) -> nix::Result<Self> {
        let (running, workers, large_execs) = Default::default();
        let exits = ExitWatcher::new(client.clone())?;
        let confined_failures = ConfinedFailures::new(client.clone(), settings.user.clone()).into();
        let decider = Decider::new(client.clone(), &settings);
        let (user, home) = (settings.user.clone(), settings.home.clone());
        let confiner = Confiner::new(user, home, settings.has_landlock, settings.confined_calls);
        Ok(Self {
            settings,
            client,
            decider,
            tracer,
            confiner,
            exits,
            confined_failures,
            running,
            workers,
            large_execs,
        })
    }

    /// Takes one exec through its steps. The caller waits meanwhile, and gets `EPERM` if `call` is
    /// dropped without an answer.
    pub(super) fn handle(&self, call: Notification, started_by: StartedBy) {
        let Ok(caller) = Caller::of(call.thread()) else { return };
        let Some(call) = self.tracer.unless_still_traced(caller.process(), call) else { return };

        let slot = self.large_execs.slot(&self.client);
        let read_and_decide = |for_approval| {
            let attempt = self.read(&call, &caller, &slot, for_approval)?;
            let decision = self.decider.decide(&caller, &attempt, started_by);
            Ok((attempt, decision))
        };
        let decided = match read_and_decide(false) {
            Ok((_, Decision::Denied(denial))) if denial.wants_approval_facts => {
                read_and_decide(true)
            }
            decided => decided,
        };

        match decided {
            Err(unresolved) => self.refuse_unresolved(call, &caller, unresolved),
            Ok((_, Decision::DeniedAgain)) => call.fail(Errno::EPERM),
            Ok((attempt, Decision::Denied(denial))) => {
                explain(&call, &caller, attempt.program.name_for_the_user(), &denial);
                call.fail(Errno::EPERM);
            }
            Ok((attempt, Decision::Run(running))) => {
                // The daemon answers from the log.
                if self.settings.lists.is_inquiry(&attempt.program) {
                    self.confined_failures.finish_within(self.client.timeout);
                    self.client.await_delivery();
                }
                _ = self.run(call, &caller, &attempt, &running)
            }
            Ok((attempt, Decision::RunThenAsk(running, question))) => {
                self.authorize_after_start(call, &caller, &attempt, &running, *question)
            }
        }
        self.running.sweep();
    }

    fn read(
        &self,
        call: &Notification,
        caller: &Caller,
        large_exec_slot: &LargeExecSlot,
        for_approval: bool,
    ) -> Result<Attempt, UnresolvedExec> {
        let (settings, running, login_delegation) =
            (&self.settings, &self.running, self.client.login_delegation());
        let reader =
            AttemptReader { settings, running, login_delegation, large_exec_slot, for_approval };
        let read = reader.read(call, caller);
        // If the caller no longer waits, its id may have been reused while it was being read.
        if !call.is_pending() {
            return Err(UnresolvedExec(Errno::ESRCH.into(), Vec::new()));
        }
        let mut attempt = read?;
        attempt.program.exec.reason = self.decider.reason.get();
        attempt.traits.overloaded = self.workers.are_overloaded();
        Ok(attempt)
    }

    fn refuse_unresolved(
        &self,
        call: Notification,
        caller: &Caller,
        UnresolvedExec(fault, given_path): UnresolvedExec,
    ) {
        let only_watches =
            self.settings.profile.only_records() && !self.settings.lists.has_trusted_dirs();
        let why = match fault {
            ResolveError::CannotInspect(why) => why,
            // This gets no record, since the C library finds a program by trying each directory.
            ResolveError::KernelWouldFail(errno) => return call.fail(errno),
        };
        let (pid, run_as) = (caller.process().0.as_raw() as u32, Some(caller.status.effective_uid));
        let exec = Exec {
            command: [UNNAMED.as_bytes(), &given_path].concat(),
            pid,
            run_as,
            ..Exec::default()
        };
        let denial = Verdict::deny(Source::Wrapper, why);
        if only_watches {
            self.record(exec, denial, Outcome::WouldDeny);
            call.proceed();
        } else {
            explain(&call, caller, &exec.command, &denial);
            self.record(exec, denial, Outcome::Unspecified);
        }
    }

    pub(super) fn record(&self, exec: Exec, verdict: Verdict, outcome: Outcome) {
        self.client.record(Event {
            verdict: Some(verdict),
            outcome: outcome.into(),
            ..self.client.event(What::Exec(exec))
        });
    }
}
