//! Gets the verdict on an exec by the route that the profile picks, and has it recorded.

use super::{
    ExecSettings, attempt::Attempt, login_reason::LoginReason, repeated_denials::RecentDenials,
};
use crate::{confine, rescue_use};
use base::text::sanitized;
use command::{
    caller::Caller,
    delegation::Delegation,
    inheritance::{DecidedBy, Inheritance},
    running::RunningProgram,
};
use config::profile::{ExecTraits, Profile, Route};
use rpc::{
    Client, RecordedBy, Source,
    proto::{ConfineSupport, Event, Exec, Outcome, Verdict, event::What},
};
use std::sync::Arc;

/// Who makes an exec.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum StartedBy {
    Session,
    /// The supervisor, when it starts a helper of its own.
    Supervisor,
    /// That helper, or a program that it started.
    Helper,
}

pub(super) enum Decision {
    Run(Arc<RunningProgram>),
    /// The daemon is to be asked this question once the program runs.
    RunThenAsk(Arc<RunningProgram>, Box<Event>),
    Denied(Box<Verdict>),
    /// The caller has just been denied the same exec, and was told why.
    DeniedAgain,
}

/// Gets the verdicts on one login's execs.
pub struct Decider {
    client: Arc<Client>,
    profile: Profile,
    verifies: bool,
    keeps_argv: bool,
    denials: RecentDenials,
    pub reason: LoginReason,
}

impl Decider {
    pub fn new(client: Arc<Client>, settings: &ExecSettings) -> Self {
        let (denials, reason) = Default::default();
        let ExecSettings { profile, verify: verifies, keeps_argv, .. } = *settings;
        Self { client, profile, verifies, keeps_argv, denials, reason }
    }

    pub(super) fn decide(
        &self,
        caller: &Caller,
        attempt: &Attempt,
        started_by: StartedBy,
    ) -> Decision {
        if self.denials.is_repeat(caller, &attempt.program) {
            return Decision::DeniedAgain;
        }
        let decision = match self.client.await_turn(!self.profile.only_records()) {
            Some(refusal) => self.deny(self.event(attempt.program.exec.clone()), refusal),
            None => self.by_route(attempt, started_by),
        };
        match &decision {
            Decision::Run(_) | Decision::RunThenAsk(..) => self.reason.note(&attempt.program.exec),
            Decision::Denied(denial) if !denial.wants_approval_facts => {
                self.denials.note(caller, &attempt.program)
            }
            Decision::Denied(_) | Decision::DeniedAgain => {}
        }
        decision
    }

    fn by_route(&self, attempt: &Attempt, started_by: StartedBy) -> Decision {
        let route = route(self.profile, attempt.traits, started_by, &attempt.inherited.delegation);
        // The arguments are left out, since only the daemon knows which of them are secrets.
        tracing::debug!("{route:?}: {}", sanitized(&attempt.program.exec.command));
        let event = self.event(Exec {
            delegation: attempt.inherited.delegation.to_message().filter(|_| route != Route::Allow),
            confine_support: self.confine_support(attempt, route, started_by).into(),
            ..attempt.program.exec.clone()
        });
        match route {
            Route::Deny => {
                let unexplained = || Verdict::deny(Source::Wrapper, "a list denies it");
                self.deny(event, attempt.listed.clone().unwrap_or_else(unexplained))
            }
            Route::Allow => self.allow(attempt, event, exemption(attempt.traits, started_by)),
            Route::WaitForVerdict => self.wait_for_verdict(attempt, &event),
            Route::RecordOnly => self.record_only(attempt, event),
            Route::KillIfDenied => {
                let inheritance = attempt.inheritance_after(DecidedBy::Pending);
                Decision::RunThenAsk(self.running(attempt, &event, inheritance, None), event.into())
            }
        }
    }

    fn deny(&self, event: Event, denial: Verdict) -> Decision {
        self.client.record(Event { verdict: Some(denial.clone()), ..event });
        Decision::Denied(denial.into())
    }

    fn allow(&self, attempt: &Attempt, event: Event, source: Source) -> Decision {
        let inheritance = attempt.inheritance_after(DecidedBy::NotAsked);
        let running = self.running(attempt, &event, inheritance, None);
        self.client.record(Event { verdict: Some(Verdict::allow(source)), ..event });
        Decision::Run(running)
    }

    /// The daemon writes the record before it answers.
    fn wait_for_verdict(&self, attempt: &Attempt, event: &Event) -> Decision {
        let verdict = self.client.ask(event, RecordedBy::Daemon);
        if !verdict.allows() {
            return Decision::Denied(verdict.into());
        }
        rescue_use::note_verdict(&self.client, &verdict, &attempt.program.exec.command);
        let inheritance = inheritance_by(&verdict, &attempt.inherited, attempt);
        Decision::Run(self.running(attempt, event, inheritance, Some(verdict)))
    }

    /// The daemon judges the record later, unless one of the wrapper's lists has done so.
    fn record_only(&self, attempt: &Attempt, event: Event) -> Decision {
        let inheritance = attempt.inheritance_after(DecidedBy::RecordedOnly);
        let running = self.running(attempt, &event, inheritance, None);
        let (verdict, outcome) = (attempt.listed.clone(), Outcome::WouldDeny.into());
        self.client.record(Event { verdict, outcome, ..event });
        Decision::Run(running)
    }

    fn event(&self, exec: Exec) -> Event {
        self.client.event(What::Exec(exec))
    }

    fn running(
        &self,
        attempt: &Attempt,
        event: &Event,
        inheritance: Inheritance,
        verdict: Option<Verdict>,
    ) -> Arc<RunningProgram> {
        let running =
            RunningProgram::new(&attempt.program, event.seq, inheritance, self.keeps_argv);
        running.confined(attempt.parent.as_deref(), verdict).into()
    }

    fn confine_support(
        &self,
        attempt: &Attempt,
        route: Route,
        started_by: StartedBy,
    ) -> ConfineSupport {
        match route {
            _ if self.profile.only_records() => ConfineSupport::OnlyRecords,
            Route::Allow | Route::Deny | Route::KillIfDenied | Route::RecordOnly => {
                ConfineSupport::NotHeld
            }
            _ if !self.verifies => ConfineSupport::NotVerified,
            _ if attempt.program.exec.unverified => ConfineSupport::UnderDebugger,
            // One thread serves a helper, and could not also answer the execs that confining makes.
            _ if started_by != StartedBy::Session => ConfineSupport::Helper,
            _ if !attempt.takes_injected_calls() => ConfineSupport::OtherArchitecture,
            _ if !confine::has_landlock() => ConfineSupport::NoLandlock,
            Route::WaitForVerdict => ConfineSupport::Possible,
        }
    }
}

fn route(
    profile: Profile,
    traits: ExecTraits,
    started_by: StartedBy,
    inherited: &Delegation,
) -> Route {
    if started_by == StartedBy::Supervisor {
        return profile.route(ExecTraits { allowlisted: true, ..traits });
    }
    match profile.route(traits) {
        // Whether the allowlist counts depends on a verdict that only the daemon has seen.
        Route::Allow if *inherited == Delegation::KnownToDaemon && !traits.authenticates => {
            Route::RecordOnly
        }
        route => route,
    }
}

/// Why an exec on `Route::Allow` needs no verdict.
fn exemption(traits: ExecTraits, started_by: StartedBy) -> Source {
    match traits {
        _ if started_by == StartedBy::Supervisor => Source::Wrapper,
        ExecTraits { authenticates: true, .. } => Source::Pam,
        ExecTraits { allowlisted: true, .. } => Source::Allowlist,
        _ => Source::Profile,
    }
}

/// What the new program passes on, after the daemon was asked about it.
pub fn inheritance_by(verdict: &Verdict, parent: &Inheritance, attempt: &Attempt) -> Inheritance {
    let reported = verdict.delegation.as_ref().map(Delegation::from);
    // A daemon that has only `tacacsrs.agent.v1` reports no delegation, so nothing new is delegated.
    let decision = reported.as_ref().map_or(DecidedBy::Outage, DecidedBy::Verdict);
    parent.for_child(&attempt.program.exec, &attempt.details, decision)
}

#[cfg(test)]
mod tests {
    use super::{StartedBy::*, *};

    fn profile(name: &str) -> Profile {
        name.parse().unwrap()
    }

    #[test]
    fn only_the_supervisors_own_exec_is_exempt_and_not_from_the_deny_lists() {
        let (plain, lockdown) = (ExecTraits::default(), profile("lockdown"));
        let routes = |traits| {
            [Supervisor, Helper, Session].map(|by| route(lockdown, traits, by, &Delegation::None))
        };
        assert_eq!(routes(plain), [Route::Allow, Route::WaitForVerdict, Route::WaitForVerdict]);
        assert_eq!(routes(ExecTraits { deny_listed: true, ..plain }), [Route::Deny; 3]);
        assert_eq!(routes(ExecTraits { outside_trusted_dirs: true, ..plain }), [Route::Deny; 3]);
        assert_eq!(exemption(plain, Supervisor), Source::Wrapper);
    }

    #[test]
    fn below_a_command_that_was_only_recorded_the_daemon_judges_the_allowlist() {
        let listed = ExecTraits { allowlisted: true, ..ExecTraits::default() };
        let by_pam = ExecTraits { authenticates: true, ..listed };
        for (traits, by, inherited, expected) in [
            (listed, Session, Delegation::None, Route::Allow),
            (listed, Session, Delegation::KnownToDaemon, Route::RecordOnly),
            (listed, Helper, Delegation::KnownToDaemon, Route::RecordOnly),
            (listed, Supervisor, Delegation::KnownToDaemon, Route::Allow),
            (by_pam, Session, Delegation::KnownToDaemon, Route::Allow),
        ] {
            assert_eq!(route(profile("audit"), traits, by, &inherited), expected, "{by:?}");
        }
        assert_eq!(exemption(listed, Session), Source::Allowlist);
        assert_eq!(exemption(by_pam, Session), Source::Pam);
        assert_eq!(exemption(ExecTraits::default(), Session), Source::Profile);
    }

    #[test]
    fn under_lockdown_nothing_but_an_exemption_runs_before_its_verdict() {
        for bits in 0..=u8::MAX {
            let bit = |number: u8| bits & (1 << number) != 0;
            let traits = ExecTraits {
                outside_trusted_dirs: bit(0),
                deny_listed: bit(1),
                authenticates: bit(2),
                allowlisted: bit(3),
                under_permitted_command: bit(4),
                scripted_interpreter: bit(5),
                overloaded: bit(6),
                smart_allow_lockdown: bit(7),
            };
            let expected = match () {
                () if bit(0) || bit(1) => Route::Deny,
                () if bit(2) || bit(3) => Route::Allow,
                () => Route::WaitForVerdict,
            };
            assert_eq!(route(profile("lockdown"), traits, Session, &Delegation::None), expected);
        }
    }
}
