//! Getting the verdict on an exec in the way that the profile says, and recording it.

use super::{
    ExecSettings,
    attempt::Attempt,
    login_reason::LoginReason,
    repeated_denials::RecentDenials,
    speculation::{Speculation, SpeculationKey},
};
use crate::{
    base::text::sanitized,
    command::{
        caller::Caller,
        grant::Grant,
        images::Image,
        inheritance::{DecidedBy, Inheritance},
    },
    config::profile::{Profile, Route},
    rpc::{
        Client, RecordedBy, Source,
        proto::{ConfineSupport, Event, Exec, Outcome, Verdict, event::What},
    },
    wrapper::{confine, rescue_use},
};
use std::sync::Arc;

/// Who makes an exec.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum StartedBy {
    Session,
    /// The supervisor, when it starts a helper of its own.
    Supervisor,
    /// That helper, or a program that it started.
    Helper,
}

/// Gets the verdicts on one login's execs.
pub struct Decider {
    client: Arc<Client>,
    profile: Profile,
    verifies: bool,
    keeps_argv: bool,
    pub denials: RecentDenials,
    pub speculation: Speculation,
    pub reason: LoginReason,
}

pub struct ExecPlan {
    route: Route,
    started_by: StartedBy,
    /// Only an exec that waits for its verdict has this key.
    pub speculation_key: Option<SpeculationKey>,
}

/// An exec that may go ahead.
pub struct PermittedExec {
    pub image: Arc<Image>,
    /// The request that is still to be sent to the daemon once the program runs.
    pub request: Option<Event>,
}

impl Decider {
    pub fn new(client: Arc<Client>, settings: &ExecSettings) -> Self {
        let (denials, speculation, reason) = Default::default();
        Self {
            client,
            profile: settings.profile,
            verifies: settings.verify,
            keeps_argv: settings.keeps_argv,
            denials,
            speculation,
            reason,
        }
    }

    pub(super) fn plan(&self, attempt: &Attempt, started_by: StartedBy) -> ExecPlan {
        let mut traits = attempt.traits;
        traits.allowlisted |= started_by == StartedBy::Supervisor;
        let mut route = self.profile.route(traits);
        // Whether the allowlist counts depends on a verdict that only the daemon has seen.
        if route == Route::Allow
            && started_by != StartedBy::Supervisor
            && !traits.authenticates
            && attempt.inherited.grant == Grant::KnownToDaemon
        {
            route = Route::RecordOnly;
        }
        // The arguments are left out, since only the daemon knows which of them are secrets.
        tracing::debug!("{route:?}: {}", sanitized(&attempt.program.exec.command));
        let speculation_key = match route {
            Route::WaitForVerdict => {
                self.speculation.speculation_key(&attempt.program.exec, &attempt.inherited.grant)
            }
            _ => None,
        };
        ExecPlan { route, started_by, speculation_key }
    }

    /// The daemon records each exec that it is asked about. For any other, a record is queued here.
    pub(super) fn decide(
        &self,
        caller: &Caller,
        attempt: &Attempt,
        plan: &ExecPlan,
    ) -> Result<PermittedExec, Box<Verdict>> {
        let (program, route) = (&attempt.program, plan.route);
        let grant = if route == Route::Allow { None } else { attempt.inherited.grant.to_message() };
        let confine_support = self.confine_support(attempt, plan).into();
        let exec = Exec { grant, confine_support, ..program.exec.clone() };
        let mut event = self.client.event(What::Exec(exec));
        event.verdict = self.verdict(&event, attempt, plan);
        if let Some(verdict) = &event.verdict
            && !verdict.allows()
            && route != Route::RecordOnly
        {
            let denial = Box::new(verdict.clone());
            if !denial.wants_approval_facts {
                self.denials.note(caller, program);
            }
            if route == Route::Deny {
                self.client.record(event);
            }
            return Err(denial);
        }

        self.reason.note(&program.exec);
        let inheritance = match (route, &event.verdict) {
            (Route::KillIfDenied, _) => attempt.inheritance_after(DecidedBy::Pending),
            (Route::RecordOnly, _) => attempt.inheritance_after(DecidedBy::RecordedOnly),
            (Route::WaitForVerdict, Some(verdict)) => {
                inheritance_by(verdict, &attempt.inherited, attempt)
            }
            _ => attempt.inheritance_after(DecidedBy::NotAsked),
        };
        let confinement = event.verdict.as_ref().and_then(|verdict| verdict.confinement.clone());
        let image = Image::new(program, event.seq, inheritance, self.keeps_argv);
        let image = image.confined(attempt.parent.as_deref(), confinement).into();
        let mut request = None;
        match route {
            Route::KillIfDenied => request = Some(event),
            Route::RecordOnly => {
                self.client.record(Event { outcome: Outcome::WouldDeny.into(), ..event })
            }
            Route::Allow => self.client.record(event),
            Route::WaitForVerdict | Route::Deny => {}
        }
        Ok(PermittedExec { image, request })
    }

    fn confine_support(&self, attempt: &Attempt, plan: &ExecPlan) -> ConfineSupport {
        match plan.route {
            _ if self.profile.only_records() => ConfineSupport::OnlyRecords,
            Route::Allow | Route::Deny | Route::KillIfDenied | Route::RecordOnly => {
                ConfineSupport::NotHeld
            }
            _ if !self.verifies => ConfineSupport::NotVerified,
            _ if attempt.program.exec.unverified => ConfineSupport::UnderDebugger,
            // One thread serves a helper, and could not also answer the execs that confining makes.
            _ if plan.started_by != StartedBy::Session => ConfineSupport::Helper,
            _ if !attempt.takes_injected_calls() => ConfineSupport::OtherArchitecture,
            _ if !confine::has_landlock() => ConfineSupport::NoLandlock,
            Route::WaitForVerdict => ConfineSupport::Possible,
        }
    }

    /// Returns `None` if the daemon is to decide later.
    fn verdict(&self, event: &Event, attempt: &Attempt, plan: &ExecPlan) -> Option<Verdict> {
        match plan.route {
            Route::WaitForVerdict => {
                let verdict = self.client.ask(event, RecordedBy::Daemon);
                rescue_use::note_verdict(&self.client, &verdict, &attempt.program.exec.command);
                if let Some(speculation_key) = &plan.speculation_key {
                    self.speculation.note(speculation_key, &verdict);
                }
                Some(verdict)
            }
            Route::Allow if plan.started_by == StartedBy::Supervisor => {
                Some(Verdict::allow(Source::Wrapper))
            }
            Route::Allow if attempt.traits.authenticates => Some(Verdict::allow(Source::Pam)),
            Route::Allow if attempt.traits.allowlisted => Some(Verdict::allow(Source::Allowlist)),
            Route::Allow => Some(Verdict::allow(Source::Profile)),
            Route::Deny | Route::RecordOnly | Route::KillIfDenied => attempt.listed.clone(),
        }
    }
}

/// What the new program passes on, after the daemon was asked about it.
pub fn inheritance_by(verdict: &Verdict, parent: &Inheritance, attempt: &Attempt) -> Inheritance {
    let reported = verdict.grant.as_ref().map(Grant::from);
    // A daemon that has only `tacacsrs.agent.v1` reports no grant, so nothing new is granted.
    let decision = reported.as_ref().map_or(DecidedBy::Outage, DecidedBy::Daemon);
    parent.for_child(&attempt.program.exec, &attempt.details, decision)
}
