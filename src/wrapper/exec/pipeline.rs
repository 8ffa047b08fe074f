//! One exec, from the filter's notification to its record.

use super::{
    ExecSettings,
    attempt::{Attempt, AttemptReader, UnresolvedExec},
    completion,
    decide::{Decider, ExecPlan, PermittedExec, StartedBy, inheritance_by},
    exits::{ExitWatcher, StartingProcess},
    large_execs::LargeExecs,
    user_message::{tell, tell_within},
    verify::{AtExec, ExecInProgress, Tracer},
    workers::Workers,
};
use crate::{
    base::text::sanitized,
    command::{
        caller::Caller,
        grant::Grant,
        images::{Image, Images},
        inheritance::DecidedBy,
        target::ResolveError,
    },
    host::{paths::naming::UNNAMED, process_tree, procfs::Process},
    policy::DEFAULT_RULE,
    programs,
    rpc::{
        Client, RecordedBy, Source,
        proto::{Event, Exec, Outcome, Verdict, event::What},
    },
    sys::{pidfd::PidFd, seccomp::Notification},
    wrapper::{confine::Confiner, rescue_use},
};
use nix::errno::Errno;
use std::{sync::Arc, time::Duration};

pub struct Pipeline {
    pub(super) settings: ExecSettings,
    pub client: Arc<Client>,
    decider: Decider,
    pub(super) tracer: Tracer,
    pub confiner: Confiner,
    pub exits: ExitWatcher,
    pub images: Images,
    pub workers: Workers,
    large_execs: LargeExecs,
}

impl Pipeline {
    pub fn new(settings: ExecSettings, client: Arc<Client>, tracer: Tracer) -> nix::Result<Self> {
        let (images, workers, large_execs) = Default::default();
        let exits = ExitWatcher::new(client.clone())?;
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
            images,
            workers,
            large_execs,
        })
    }

    pub(super) fn handle(&self, call: Notification, started_by: StartedBy) {
        // Filter. The caller now waits for an answer, and gets EPERM if it is given none.
        let Ok(caller) = Caller::of(call.thread()) else { return };
        let Some(call) = self.tracer.unless_still_traced(caller.process(), call) else { return };

        self.read_and_decide(call, caller, started_by, false);
    }

    /// `for_approval` is set the second time round, for an exec that turned out to need approval.
    fn read_and_decide(
        &self,
        call: Notification,
        caller: Caller,
        started_by: StartedBy,
        for_approval: bool,
    ) {
        // Read and resolve.
        let login_grant = self.client.login_grant();
        let large_exec_slot = self.large_execs.slot(&self.client);
        let reader = AttemptReader {
            settings: &self.settings,
            images: &self.images,
            login_grant,
            large_exec_slot: &large_exec_slot,
            for_approval,
        };
        let mut attempt = match reader.read(&call, &caller) {
            // If the caller no longer waits, its id may have been reused while it was being read.
            _ if !call.is_pending() => return,
            Ok(attempt) => attempt,
            Err(unresolved) => return self.refuse_unresolved(call, &caller, unresolved),
        };
        attempt.program.exec.reason = self.decider.reason.get();
        attempt.traits.overloaded = self.workers.are_overloaded();

        // Decide.
        if self.decider.denials.is_repeat(&caller, &attempt.program) {
            return call.fail(Errno::EPERM);
        }
        if let Some(refusal) = self.client.await_turn() {
            explain(&call, &caller, attempt.program.name_for_the_user(), &refusal);
            self.decider.denials.note(&caller, &attempt.program);
            self.record(attempt.program.exec, refusal, Outcome::Unspecified);
            return call.fail(Errno::EPERM);
        }
        let plan = self.decider.plan(&attempt, started_by);
        if !for_approval && self.may_load_ahead(&caller, &attempt, &plan) {
            self.decide_while_loading(call, &caller, &attempt, &plan);
            return self.images.sweep();
        }
        let PermittedExec { image, request } = match self.decider.decide(&caller, &attempt, &plan) {
            Ok(admitted) => admitted,
            Err(denial) if denial.wants_approval_facts && !for_approval => {
                drop((attempt, large_exec_slot));
                return self.read_and_decide(call, caller, started_by, true);
            }
            Err(denial) => {
                explain(&call, &caller, attempt.program.name_for_the_user(), &denial);
                return call.fail(Errno::EPERM);
            }
        };

        // Verify.
        let running = request.as_ref().and_then(|_| PidFd::open(caller.process().0).ok());
        let has_run = self.run(call, &caller, &attempt, &image);
        match request {
            Some(request) if has_run => self.react(&caller, &attempt, &image, running, request),
            // The program's children must not wait for a verdict that will never come.
            Some(_) => {
                self.images.settle(&image, attempt.inheritance_after(DecidedBy::RecordedOnly))
            }
            None => {}
        }
        self.images.sweep();
    }

    /// Whether the kernel may load the program while the daemon is being asked.
    fn may_load_ahead(&self, caller: &Caller, attempt: &Attempt, plan: &ExecPlan) -> bool {
        if !self.settings.verify || caller.status.tracer.as_raw() != 0 {
            return false;
        }
        attempt.takes_injected_calls()
            && plan
                .speculation_key
                .as_ref()
                .is_some_and(|like| self.decider.speculation.expects_permission(like))
    }

    /// The new program stays stopped before its first instruction until the verdict has come.
    fn decide_while_loading(
        &self,
        call: Notification,
        caller: &Caller,
        attempt: &Attempt,
        plan: &ExecPlan,
    ) {
        let Ok(Some(loading)) = self.follow(call, caller, &attempt.program.exec) else { return };
        let decided = self.decider.decide(caller, attempt, plan);
        let starting = starting(attempt, caller.process());
        let Some(at_exec) = loading.wait() else { return };
        match decided {
            Ok(PermittedExec { image, .. }) => {
                _ = self.verify_and_release(at_exec, attempt, image, starting)
            }
            Err(denial) => {
                // It is too late to ask again, and the daemon has recorded nothing.
                if denial.wants_approval_facts {
                    self.record(
                        attempt.program.exec.clone(),
                        (*denial).clone(),
                        Outcome::Unspecified,
                    );
                }
                refuse(at_exec, attempt, &denial)
            }
        }
    }

    /// Lets the call go ahead under ptrace. A caller that cannot be traced is denied.
    fn follow(
        &self,
        call: Notification,
        caller: &Caller,
        exec: &Exec,
    ) -> Result<Option<ExecInProgress<'_>>, Errno> {
        self.tracer.follow(caller.process(), call).map_err(|(call, errno)| {
            let why = format!("cannot trace the caller to verify it: {errno}");
            let denial = Verdict::deny(Source::Verify, why);
            explain(&call, caller, &exec.command, &denial);
            self.record(exec.clone(), denial, Outcome::Unspecified);
            errno
        })
    }

    /// Lets the exec go ahead. Returns false if it was stopped after all.
    fn run(
        &self,
        call: Notification,
        caller: &Caller,
        attempt: &Attempt,
        image: &Arc<Image>,
    ) -> bool {
        let exec = &attempt.program.exec;
        if !self.settings.verify || exec.unverified {
            self.images.expect(caller.process(), image.clone());
            let starting = starting(attempt, caller.process());
            (self.settings.before_start)(caller.process(), exec);
            let proceeds = call.proceed();
            if let Some(starting) = starting.filter(|_| proceeds) {
                self.exits.watch(starting, image.seq, exec);
            }
            return proceeds;
        }
        let Ok(loading) = self.follow(call, caller, exec) else { return false };
        let starting = starting(attempt, caller.process());
        match loading.and_then(ExecInProgress::wait) {
            Some(at_exec) => self.verify_and_release(at_exec, attempt, image.clone(), starting),
            None => true,
        }
    }

    /// Lets a new program run if it is the one that was authorized, and returns whether it was.
    fn verify_and_release(
        &self,
        mut at_exec: AtExec,
        attempt: &Attempt,
        image: Arc<Image>,
        starting: Option<StartingProcess>,
    ) -> bool {
        let (process, seq) = (at_exec.process(), image.seq);
        match at_exec.compare(attempt) {
            Ok(executable) => {
                let checked = self.check_approved_files(attempt);
                if let Err(denial) =
                    checked.and_then(|()| self.confine(&mut at_exec, attempt, &image))
                {
                    self.record(
                        attempt.program.exec.clone(),
                        (*denial).clone(),
                        Outcome::Unspecified,
                    );
                    refuse(at_exec, attempt, &denial);
                    return false;
                }
                self.images.remember(process, executable, image);
                (self.settings.before_start)(process, &attempt.program.exec);
                at_exec.release();
                if let Some(starting) = starting {
                    self.exits.watch(starting, seq, &attempt.program.exec);
                }
                true
            }
            Err(actual) => {
                // Nothing can be read of a process that somebody else has just killed.
                if at_exec.is_alive()
                    && let Ok(caller) = Caller::of(process.0)
                {
                    let denial = Verdict::deny(Source::Verify, "it is not what was decided on");
                    tell(&caller, &denial_line(&actual.command, &denial));
                    self.record(*actual, denial, Outcome::Unspecified);
                }
                at_exec.kill();
                false
            }
        }
    }

    /// Verification accepts a file that an upgrade has replaced, but an approval is for one file.
    fn check_approved_files(&self, attempt: &Attempt) -> Result<(), Box<Verdict>> {
        let Some(approved) = &attempt.program.exec.approval_facts else { return Ok(()) };
        match attempt.program.approved_files() {
            Ok(files) if files.digest == approved.files_digest => Ok(()),
            _ => Err(Verdict::deny(Source::Verify, "it has changed since it was approved").into()),
        }
    }

    /// Applies the confinement that the program's rule demands, if any.
    fn confine(
        &self,
        at_exec: &mut AtExec,
        attempt: &Attempt,
        image: &Image,
    ) -> Result<(), Box<Verdict>> {
        let Some(confinement) = &image.confinement else { return Ok(()) };
        let inherited = &image.inherited_confinements;
        let applied =
            self.confiner.apply(at_exec.for_injection(), &attempt.program, confinement, inherited);
        let notice = applied.map_err(|why| {
            Verdict::deny(Source::Wrapper, format!("it must be confined, but {why}"))
        })?;
        if let Some(notice) = notice
            && let Ok(caller) = Caller::of(at_exec.process().0)
        {
            tell(&caller, &format!("{}: {notice}", sanitized(attempt.program.name_for_the_user())));
        }
        Ok(())
    }

    /// Asks about an exec that is running already, and kills it on a denial.
    fn react(
        &self,
        caller: &Caller,
        attempt: &Attempt,
        image: &Image,
        running: Option<PidFd>,
        mut event: Event,
    ) {
        let exec = &attempt.program.exec;
        let parent = match &attempt.parent {
            Some(parent) => parent.settled_inheritance(),
            None => attempt.inherited.clone(),
        };
        if let Some(What::Exec(asked)) = &mut event.what {
            asked.grant = parent.grant.to_message();
        }
        let (mut verdict, inheritance);
        if parent.grant != Grant::KnownToDaemon && parent.grant.allowlist_counts(exec) {
            verdict = Verdict::allow(Source::Allowlist);
            inheritance = parent.for_child(exec, &attempt.details, DecidedBy::NotAsked);
        } else {
            verdict = self.client.ask(&event, RecordedBy::Caller);
            rescue_use::note_verdict(&self.client, &verdict, &exec.command);
            inheritance = inheritance_by(&verdict, &parent, attempt);
            verdict.grant = None;
        }
        self.images.settle(image, inheritance);
        if !verdict.allows() {
            let running = running.filter(PidFd::is_alive);
            event.set_outcome(if running.is_some() { Outcome::Killed } else { Outcome::Finished });
            if let Some(running) = running {
                // The message comes before the kill, and so before the shell's next prompt. The
                // timeout keeps a full pipe from giving the program more time.
                let line = format!(
                    "{}: killed, {}",
                    sanitized(attempt.program.name_for_the_user()),
                    verdict.reason()
                );
                tell_within(caller, &line, Duration::from_millis(20));
                process_tree::kill(caller.process(), &running);
            }
        }
        self.client.record(Event { verdict: Some(verdict), ..event });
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

    fn record(&self, exec: Exec, verdict: Verdict, outcome: Outcome) {
        self.client.record(Event {
            verdict: Some(verdict),
            outcome: outcome.into(),
            ..self.client.event(What::Exec(exec))
        });
    }
}

/// Returns `None` for a command that needs no verdict, since its exit is not recorded.
fn starting(attempt: &Attempt, process: Process) -> Option<StartingProcess> {
    let is_allowlisted = match attempt.inherited.grant {
        Grant::Pending => attempt.program.exec.allowlisted,
        _ => attempt.traits.allowlisted,
    };
    (!is_allowlisted && !attempt.traits.authenticates).then(|| StartingProcess::now(process))
}

/// Ends a program that has been loaded but has not run, and tells the user why.
fn refuse(at_exec: AtExec, attempt: &Attempt, denial: &Verdict) {
    if at_exec.is_alive()
        && let Ok(caller) = Caller::of(at_exec.process().0)
    {
        tell(&caller, &denial_line(attempt.program.name_for_the_user(), denial));
    }
    at_exec.refuse();
}

fn explain(call: &Notification, caller: &Caller, name: &[u8], denial: &Verdict) {
    if call.is_pending() {
        tell(caller, &denial_line(name, denial));
        completion::silence(call, caller);
    }
}

fn denial_line(name: &[u8], denial: &Verdict) -> String {
    // A rule with a `message` says by itself what the user should do.
    let has_advice = denial.rule != DEFAULT_RULE && !denial.message.is_empty();
    let hint = match denial.is_from(Source::Local) && !has_advice {
        // The wrapper is on the built-in allowlist, so it can list the rules where sessionctl may not.
        true if programs::is_named(name, "sessionctl") => " (see `session-wrapper --list`)",
        true => " (see `sessionctl list`)",
        false => "",
    };
    format!("{}: {}{hint}", sanitized(name), denial.reason())
}
