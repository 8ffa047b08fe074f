//! One exec, from the filter's notification to its record.

use super::{
    attempt::{Attempt, Inherited, Unresolved},
    exits::{Exits, Starting},
    notice::{tell, tell_within},
    repeats::RecentDenials,
    restart::Keepers,
    verify::{AtExec, Tracer},
    workers::Workers,
};
use crate::{
    base::text::shown,
    command::{
        caller::Caller,
        images::{Image, Images},
        kinds,
        lists::Lists,
        route::{Route, route},
        target::Fault,
    },
    config::wrapper::Profile,
    host::{filter::Debuggers, paths::naming::UNNAMED, tree},
    rpc::{
        Client, Recorder, Source,
        proto::{Cover, Event, Exec, Outcome, Verdict, event::What, variable::Effect},
    },
    sys::{credentials::Credentials, pidfd::PidFd, seccomp::Notification},
};
use nix::errno::Errno;
use std::{sync::Arc, time::Duration};

/// How one login is supervised.
pub struct Rules {
    pub profile: Profile,
    pub smart_allow_lockdown: bool,
    pub verify: bool,
    pub debuggers: Debuggers,
    pub lists: Lists,
    /// The ids that the login began with.
    pub user: Credentials,
}

pub struct Pipeline {
    pub(super) rules: Rules,
    pub client: Arc<Client>,
    pub(super) tracer: Tracer,
    pub(super) keepers: Keepers,
    pub exits: Exits,
    pub images: Images,
    /// Then the arguments of running programs are kept, for the agent's rules.
    hosts_agent: bool,
    pub workers: Workers,
    denials: RecentDenials,
}

/// Who makes an exec.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Starter {
    Session,
    /// The supervisor, to start a helper of its own.
    Supervisor,
}

/// An exec that may go ahead.
struct Admitted {
    image: Arc<Image>,
    /// The question that is still to be put, once it runs.
    question: Option<Event>,
}

impl Pipeline {
    pub fn new(
        rules: Rules,
        client: Arc<Client>,
        tracer: Tracer,
        hosts_agent: bool,
    ) -> nix::Result<Self> {
        let (images, workers, denials, keepers) = Default::default();
        let exits = Exits::new(client.clone())?;
        Ok(Self { rules, client, tracer, images, hosts_agent, workers, denials, keepers, exits })
    }

    pub(super) fn handle(&self, call: Notification, starter: Starter) {
        // Filter. The caller now waits for an answer, and gets EPERM if it is given none.
        let Ok(caller) = Caller::of(call.thread()) else { return };
        let Some(call) = self.tracer.unless_still_held(caller.process(), call) else { return };

        // Read and resolve.
        let attempt = match self.resolve(&call, &caller) {
            // Only a caller that still waits proves that all this was read from the right process.
            _ if !call.is_live() => return,
            Ok(attempt) => Arc::new(attempt),
            Err(unresolved) => return self.give_up(call, &caller, unresolved),
        };

        // Decide.
        let Some(Admitted { image, question }) = self.decide(&call, &caller, &attempt, starter)
        else {
            return call.fail(Errno::EPERM);
        };

        // Verify.
        let running = question.as_ref().and_then(|_| PidFd::open(caller.process().0).ok());
        let has_run = self.run(call, &caller, &attempt, &image);
        if let Some(question) = question.filter(|_| has_run) {
            self.react(&caller, &attempt, &image, running, question);
        }
        // Nothing may be left waiting for a verdict that will not come.
        let _ = image.cover.set(None);
        self.images.sweep();
    }

    /// `None` for a denial, which has then been explained and recorded.
    fn decide(
        &self,
        call: &Notification,
        caller: &Caller,
        attempt: &Attempt,
        starter: Starter,
    ) -> Option<Admitted> {
        let Attempt { program, inherited, .. } = attempt;
        let route = self.route_of(attempt, starter);
        // No arguments: only the daemon knows which of them are secrets.
        tracing::debug!("{route:?}: {}", shown(&program.exec.command));
        if self.denials.is_repeat(caller, program) {
            return None;
        }
        let cover = if let Inherited::Known(cover) = inherited { Some(cover) } else { None };
        let sent = cover.filter(|_| route != Route::Pass).cloned();
        let mut event = self.client.event(What::Exec(Exec { cover: sent, ..program.exec.clone() }));
        event.verdict = match route {
            Route::Authorize => Some(self.client.ask(&event, Recorder::Daemon)),
            Route::Pass if starter == Starter::Supervisor => Some(Verdict::allow(Source::Wrapper)),
            Route::Pass if attempt.traits.allowlisted => Some(Verdict::allow(Source::Allowlist)),
            Route::Pass => Some(Verdict::allow(Source::Profile)),
            Route::Prevent | Route::Observe | Route::React => attempt.listed.clone(),
        };
        if let Some(denial) =
            event.verdict.as_ref().filter(|verdict| !verdict.allows() && route != Route::Observe)
        {
            self.denials.note(caller, program);
            explain(call, caller, &program.exec, denial);
            if route == Route::Prevent {
                self.client.record(event);
            }
            return None;
        }

        let mut image = Image::new(program, event.seq, attempt.lineage.clone(), self.hosts_agent);
        image.permitted = self.covers_its_helpers(attempt, route);
        let handed_down =
            event.verdict.as_mut().and_then(|verdict| verdict.cover.take()).or(cover.cloned());
        let mut question = None;
        // The daemon has recorded what it authorized. The rest is queued before it can run.
        match route {
            Route::React => question = Some(event),
            Route::Observe => {
                image.cover = None.into();
                self.client.record(Event { outcome: Outcome::WouldDeny.into(), ..event });
            }
            Route::Pass => {
                // What is typed to a shell is asked about, whichever command opened that.
                let exec = &program.exec;
                let ends = |cover: &Cover| {
                    cover.source == Source::Tacacs.word()
                        && kinds::is_interactive_shell(&exec.command, &exec.args)
                };
                image.cover = handed_down
                    .map(|cover| {
                        if ends(&cover) {
                            Cover { source: cover.source, ..Cover::default() }
                        } else {
                            cover
                        }
                    })
                    .into();
                self.client.record(event);
            }
            Route::Authorize | Route::Prevent => image.cover = handed_down.into(),
        }
        Some(Admitted { image: image.into(), question })
    }

    fn route_of(&self, attempt: &Attempt, starter: Starter) -> Route {
        let mut traits = attempt.traits;
        traits.allowlisted |= starter == Starter::Supervisor;
        match (route(self.rules.profile, traits), &attempt.inherited) {
            // Whether the allowlist counts depends on a verdict that only the daemon has seen.
            (Route::Pass, Inherited::Unseen) if starter == Starter::Session => Route::Observe,
            (route, _) => route,
        }
    }

    /// In the `prompt` profile: whether what it starts goes unasked.
    fn covers_its_helpers(&self, attempt: &Attempt, route: Route) -> bool {
        let exec = &attempt.program.exec;
        if self.rules.profile != Profile::Prompt
            || kinds::is_interactive_shell(&exec.command, &exec.args)
            || exec.user_s_variables().any(|variable| variable.effect() == Effect::RedirectsHelpers)
        {
            return false;
        }
        attempt.traits.under_permitted_command
            || (route == Route::Authorize && !kinds::is_launcher(&exec.command))
    }

    /// Lets the exec go ahead. False if it was stopped after all.
    fn run(
        &self,
        call: Notification,
        caller: &Caller,
        attempt: &Arc<Attempt>,
        image: &Arc<Image>,
    ) -> bool {
        let exec = &attempt.program.exec;
        if !self.rules.verify || exec.unverified {
            self.images.expect(caller.process(), image.clone());
            let starting = has_an_exit(attempt).then(|| Starting::now(caller.process()));
            let proceeds = call.proceed();
            if let Some(starting) = starting.filter(|_| proceeds) {
                self.exits.watch(starting, image.seq, exec);
            }
            return proceeds;
        }
        if self.keepers.hand_over(caller.status.tracer, call.thread(), attempt, image) {
            return call.proceed();
        }
        match self.tracer.follow(caller.process(), call) {
            Ok(Some(at_exec)) => self.conclude(at_exec, attempt, image.clone()),
            Ok(None) => true,
            Err((call, errno)) => {
                let denial = Verdict::deny(
                    Source::Verify,
                    format!("cannot trace the caller to verify it: {errno}"),
                );
                explain(&call, caller, exec, &denial);
                self.record(exec.clone(), denial, Outcome::Unspecified);
                false
            }
        }
    }

    /// Releases a new program if it is what was decided on, and says whether it was.
    pub(super) fn conclude(&self, at_exec: AtExec, attempt: &Attempt, image: Arc<Image>) -> bool {
        let (process, seq) = (at_exec.process(), image.seq);
        match at_exec.compare(attempt) {
            Ok(executable) => {
                self.images.remember(process, executable, image);
                let starting = has_an_exit(attempt).then(|| Starting::now(process));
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
                    tell(&caller, &format!("{}: {}", shown(&actual.command), denial.reason()));
                    self.record(*actual, denial, Outcome::Unspecified);
                }
                at_exec.kill();
                false
            }
        }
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
        let cover = match &attempt.parent {
            Some(parent) => parent.cover.wait().clone(),
            None => self.client.first_cover(),
        };
        if let Some(What::Exec(asked)) = &mut event.what {
            asked.cover.clone_from(&cover);
        }
        let mut verdict = match &cover {
            Some(cover) if exec.is_spared(cover) => Verdict::allow(Source::Allowlist),
            _ => self.client.ask(&event, Recorder::Caller),
        };
        let _ = image.cover.set(verdict.cover.take().or(cover));
        if !verdict.allows() {
            let running = running.filter(PidFd::is_alive);
            event.set_outcome(if running.is_some() { Outcome::Killed } else { Outcome::Finished });
            if let Some(running) = running {
                // Before the kill, so that the line comes before the shell's next prompt, but a
                // full pipe must not buy the program any time.
                let line = format!("{}: killed, {}", shown(&exec.command), verdict.reason());
                tell_within(caller, &line, Duration::from_millis(20));
                tree::kill(caller.process(), &running);
            }
        }
        self.client.record(Event { verdict: Some(verdict), ..event });
    }

    fn give_up(&self, call: Notification, caller: &Caller, Unresolved(fault, spelled): Unresolved) {
        let only_watches = self.rules.profile == Profile::Audit && !self.rules.lists.has_boundary();
        let why = match fault {
            Fault::Opaque(why) => why,
            // No request and no record: the C library finds a program by trying each directory.
            Fault::Natural(errno) => return call.fail(errno),
        };
        let (pid, run_as) = (caller.process().0.as_raw() as u32, Some(caller.status.effective_uid));
        let exec = Exec {
            command: [UNNAMED.as_bytes(), &spelled].concat(),
            pid,
            run_as,
            ..Exec::default()
        };
        let denial = Verdict::deny(Source::Wrapper, why);
        if only_watches {
            self.record(exec, denial, Outcome::WouldDeny);
            call.proceed();
        } else {
            explain(&call, caller, &exec, &denial);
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

/// Whether its end is recorded.
fn has_an_exit(attempt: &Attempt) -> bool {
    let exec = &attempt.program.exec;
    match attempt.inherited {
        Inherited::Known(_) => !attempt.traits.allowlisted,
        Inherited::Awaited | Inherited::Unseen => !exec.allowlisted,
    }
}

fn explain(call: &Notification, caller: &Caller, exec: &Exec, denial: &Verdict) {
    if call.is_live() {
        tell(caller, &format!("{}: {}", shown(&exec.command), denial.reason()));
    }
}
