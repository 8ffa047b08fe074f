//! One exec, from the filter's notification to its record.

use super::{
    notice::{tell, tell_within},
    read::read,
    repeats::RecentDenials,
    verify::Tracer,
    workers::Workers,
};
use crate::{
    base::text::shown,
    command::{
        caller::Caller,
        images::Images,
        kinds,
        lists::Lists,
        program::Program,
        route::{Route, Traits, route},
        target::Fault,
    },
    config::wrapper::Profile,
    host::tree,
    rpc::{
        Client, Source,
        proto::{Event, Exec, Outcome, Verdict, event::What},
    },
    sys::{pidfd::PidFd, seccomp::Notification},
};
use nix::errno::Errno;
use std::{sync::Arc, time::Duration};

/// How one login is supervised.
pub struct Rules {
    pub profile: Profile,
    pub smart_allow_lockdown: bool,
    pub verify: bool,
    pub lists: Lists,
}

pub struct Pipeline {
    rules: Rules,
    pub client: Arc<Client>,
    tracer: Tracer,
    /// Kept only where something reads it: the `prompt` profile, and the agent socket.
    pub images: Option<Images>,
    pub workers: Workers,
    denials: RecentDenials,
}

impl Pipeline {
    pub fn new(rules: Rules, client: Arc<Client>, tracer: Tracer, hosts_agent: bool) -> Self {
        let images = (hosts_agent || rules.profile == Profile::Prompt).then(Images::default);
        Self {
            rules,
            client,
            tracer,
            images,
            workers: Workers::default(),
            denials: RecentDenials::default(),
        }
    }

    /// `is_own` marks the exec by which the supervisor starts a helper.
    pub(super) fn handle(&self, call: Notification, is_own: bool) {
        // Filter. The caller now waits for an answer, and gets EPERM if it is given none.
        let Ok(caller) = Caller::of(call.thread()) else { return };
        let Some(call) = self.tracer.unless_still_held(caller.process(), call) else { return };

        // Read and resolve.
        let mut spelled = Vec::new();
        let resolved = read(&call, &caller).and_then(|(target, arguments)| {
            spelled = target.filename();
            Program::resolve(&caller, &target, || arguments.read())
        });
        let mut program = match resolved {
            // Only a caller that still waits proves that all this was read from the right process.
            _ if !call.is_live() => return,
            Ok(program) => program,
            Err(fault) => return self.give_up(call, &caller, spelled, fault),
        };

        // Decide.
        let (traits, listed) = self.examine(&caller, &program, is_own);
        let route = route(self.rules.profile, traits);
        // No arguments: only the daemon knows which of them are secrets.
        tracing::debug!("{route:?}: {}", shown(&program.exec.command));
        self.rules.lists.drop_allowlisted_aliases(&mut program.exec);
        if self.denials.is_repeat(&caller, &program) {
            return;
        }
        let mut event = self.client.event(What::Exec(program.exec.clone()));
        event.verdict = match route {
            Route::Authorize => Some(self.client.ask(&event, false)),
            Route::Pass if is_own => Some(Verdict::allow(Source::Wrapper)),
            Route::Pass if traits.allowlisted => Some(Verdict::allow(Source::Allowlist)),
            Route::Pass => Some(Verdict::allow(Source::Profile)),
            Route::Prevent | Route::Observe | Route::React => listed,
        };
        if let Some(denial) =
            event.verdict.as_ref().filter(|verdict| !verdict.allows() && route != Route::Observe)
        {
            self.denials.note(&caller, &program);
            explain(&call, &caller, &program.exec, denial);
            if route == Route::Prevent {
                self.client.record(event);
            }
            return call.fail(Errno::EPERM);
        }

        // Verify.
        let running = (route == Route::React).then(|| PidFd::open(caller.process().0));
        let permitted = self.images.is_some()
            && (traits.under_permitted_command
                || (route == Route::Authorize && !kinds::is_launcher(&program.exec.command)))
            && !kinds::is_interactive_shell(&program.exec.command, &program.exec.args);
        // The daemon has recorded what it authorized. The rest is queued before it can run.
        if matches!(route, Route::Pass | Route::Observe) {
            event.set_outcome(if route == Route::Observe {
                Outcome::WouldDeny
            } else {
                Outcome::Unspecified
            });
            self.client.record(std::mem::take(&mut event));
        }
        if self.run(call, &caller, &program, permitted)
            && let Some(running) = running
        {
            self.react(&caller, &program.exec, running.ok(), event);
        }
    }

    /// What the route depends on, and the verdict of the lists if they have one.
    fn examine(
        &self,
        caller: &Caller,
        program: &Program,
        is_own: bool,
    ) -> (Traits, Option<Verdict>) {
        let Rules { profile, smart_allow_lockdown, ref lists, .. } = self.rules;
        let (listed, verdict) = lists.examine(program);
        let image = || self.images.as_ref()?.of(caller.thread);
        let from_interactive_shell = || {
            let (command, argv) = (
                caller.thread.link("exe").unwrap_or_default(),
                caller.thread.command_line().unwrap_or_default(),
            );
            kinds::is_interactive_shell(&command, argv.get(1..).unwrap_or_default())
        };
        let smart = profile == Profile::Smart;
        let traits = Traits {
            allowlisted: is_own || listed.allowlisted,
            under_permitted_command: profile == Profile::Prompt
                && image().is_some_and(|image| image.permitted),
            scripted_interpreter: smart
                && program.names().any(kinds::is_interpreter)
                && !from_interactive_shell(),
            overloaded: smart && self.workers.are_overloaded(),
            smart_allow_lockdown,
            ..listed
        };
        (traits, verdict)
    }

    /// Lets the exec go ahead. False if it was stopped after all.
    fn run(&self, call: Notification, caller: &Caller, program: &Program, permitted: bool) -> bool {
        if !self.rules.verify {
            return call.proceed();
        }
        let at_exec = match self.tracer.follow(caller.process(), call) {
            Ok(Some(at_exec)) => at_exec,
            Ok(None) => return true,
            Err((call, errno)) => {
                let denial = Verdict::deny(
                    Source::Verify,
                    format!("cannot trace the caller to verify it: {errno}"),
                );
                explain(&call, caller, &program.exec, &denial);
                self.record(program.exec.clone(), denial, Outcome::Unspecified);
                return false;
            }
        };
        if let Some(actual) = at_exec.difference(program) {
            // Nothing can be read of a process that somebody else has just killed.
            if at_exec.is_alive() {
                let denial = Verdict::deny(Source::Verify, "it is not what was decided on");
                tell(caller, &format!("{}: {}", shown(&actual.command), denial.reason()));
                self.record(actual, denial, Outcome::Unspecified);
            }
            at_exec.kill();
            return false;
        }
        if let Some(images) = &self.images {
            images.remember(at_exec.process(), &program.exec.command, program.argv(), permitted);
        }
        at_exec.release();
        self.images.iter().for_each(Images::sweep);
        true
    }

    fn react(&self, caller: &Caller, exec: &Exec, running: Option<PidFd>, mut event: Event) {
        let verdict = self.client.ask(&event, true);
        if !verdict.allows() {
            let running = running.filter(PidFd::is_alive);
            event.set_outcome(if running.is_some() { Outcome::Killed } else { Outcome::Finished });
            if let Some(running) = running {
                // Before the kill, so that the line comes before the shell's next prompt, but a
                // full pipe must not buy the program any time.
                tell_within(
                    caller,
                    &format!("{}: killed, {}", shown(&exec.command), verdict.reason()),
                    Duration::from_millis(20),
                );
                tree::kill(caller.process(), &running);
            }
        }
        self.client.record(Event { verdict: Some(verdict), ..event });
    }

    fn give_up(&self, call: Notification, caller: &Caller, spelled: Vec<u8>, fault: Fault) {
        let only_watches = self.rules.profile == Profile::Audit && !self.rules.lists.has_boundary();
        let why = match fault {
            Fault::Opaque(why) => why,
            // Our lookup can be refused where the caller's own is not, as on a private FUSE mount.
            Fault::Natural(errno @ Errno::EACCES) if only_watches => errno.desc().into(),
            // No request and no record: the C library finds a program by trying each directory.
            Fault::Natural(errno) => return call.fail(errno),
        };
        let (pid, run_as) = (caller.process().0.as_raw() as u32, Some(caller.status.effective_uid));
        let command = [crate::host::paths::naming::UNNAMED.as_bytes(), &spelled].concat();
        let (exec, denial) =
            (Exec { command, pid, run_as, ..Exec::default() }, Verdict::deny(Source::Wrapper, why));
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

fn explain(call: &Notification, caller: &Caller, exec: &Exec, denial: &Verdict) {
    if call.is_live() {
        tell(caller, &format!("{}: {}", shown(&exec.command), denial.reason()));
    }
}
