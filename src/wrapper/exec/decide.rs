//! Coming to a verdict on an exec by the route that its profile gives it, and recording that.

use super::{Pipeline, attempt::Attempt, pipeline::Starter, speculation::Likeness};
use crate::{
    base::text::shown,
    command::{
        caller::Caller,
        grant::Grant,
        images::Image,
        inheritance::{Decision, Inheritance},
        route::{Route, route},
    },
    rpc::{
        Recorder, Source,
        proto::{Event, Exec, Outcome, Verdict, event::What},
    },
};
use std::sync::Arc;

pub struct Plan {
    route: Route,
    starter: Starter,
    /// Only for an exec whose verdict is awaited.
    pub likeness: Option<Likeness>,
}

/// An exec that may go ahead.
pub struct Admitted {
    pub image: Arc<Image>,
    /// The question that is still to be put, once it runs.
    pub question: Option<Event>,
}

impl Pipeline {
    pub(super) fn plan(&self, attempt: &Attempt, starter: Starter) -> Plan {
        let mut traits = attempt.traits;
        traits.allowlisted |= starter == Starter::Supervisor;
        let mut route = route(self.rules.profile, traits);
        // Whether the allowlist counts depends on a verdict that only the daemon has seen.
        if route == Route::Pass
            && starter == Starter::Session
            && !traits.authenticates
            && attempt.inherited.grant == Grant::KnownToDaemon
        {
            route = Route::Observe;
        }
        // No arguments: only the daemon knows which of them are secrets.
        tracing::debug!("{route:?}: {}", shown(&attempt.program.exec.command));
        let likeness = match route {
            Route::Authorize => {
                self.foresight.likeness(&attempt.program.exec, &attempt.inherited.grant)
            }
            _ => None,
        };
        Plan { route, starter, likeness }
    }

    /// The daemon has recorded what it was asked about. The rest is queued before it can run.
    pub(super) fn decide(
        &self,
        caller: &Caller,
        attempt: &Attempt,
        plan: &Plan,
    ) -> Result<Admitted, Box<Verdict>> {
        let (program, route) = (&attempt.program, plan.route);
        let cover = if route == Route::Pass { None } else { attempt.inherited.grant.to_message() };
        let mut event = self.client.event(What::Exec(Exec { cover, ..program.exec.clone() }));
        event.verdict = self.verdict(&event, attempt, plan);
        if let Some(verdict) = &event.verdict
            && !verdict.allows()
            && route != Route::Observe
        {
            let denial = Box::new(verdict.clone());
            self.denials.note(caller, program);
            if route == Route::Prevent {
                self.client.record(event);
            }
            return Err(denial);
        }

        let inheritance = match (route, &event.verdict) {
            (Route::React, _) => attempt.inheritance_after(Decision::Pending),
            (Route::Observe, _) => attempt.inheritance_after(Decision::RecordedOnly),
            (Route::Authorize, Some(verdict)) => {
                inheritance_by(verdict, &attempt.inherited, attempt)
            }
            _ => attempt.inheritance_after(Decision::NotAsked),
        };
        let image = Image::new(program, event.seq, inheritance, self.hosts_agent).into();
        let mut question = None;
        match route {
            Route::React => question = Some(event),
            Route::Observe => {
                self.client.record(Event { outcome: Outcome::WouldDeny.into(), ..event })
            }
            Route::Pass => self.client.record(event),
            Route::Authorize | Route::Prevent => {}
        }
        Ok(Admitted { image, question })
    }

    /// `None` if the daemon is to judge it later.
    fn verdict(&self, event: &Event, attempt: &Attempt, plan: &Plan) -> Option<Verdict> {
        match plan.route {
            Route::Authorize => {
                let verdict = self.client.ask(event, Recorder::Daemon);
                if let Some(likeness) = &plan.likeness {
                    self.foresight.note(likeness, &verdict);
                }
                Some(verdict)
            }
            Route::Pass if plan.starter == Starter::Supervisor => {
                Some(Verdict::allow(Source::Wrapper))
            }
            Route::Pass if attempt.traits.authenticates => Some(Verdict::allow(Source::Pam)),
            Route::Pass if attempt.traits.allowlisted => Some(Verdict::allow(Source::Allowlist)),
            Route::Pass => Some(Verdict::allow(Source::Profile)),
            Route::Prevent | Route::Observe | Route::React => attempt.listed.clone(),
        }
    }
}

/// What the new program passes on, after the daemon was asked about it.
pub fn inheritance_by(verdict: &Verdict, parent: &Inheritance, attempt: &Attempt) -> Inheritance {
    let reported = verdict.cover.as_ref().map(Grant::from);
    // A daemon that has only the other service reports no grant, and so adds nothing either.
    let decision = reported.as_ref().map_or(Decision::Outage, Decision::Daemon);
    parent.for_child(&attempt.program.exec, &attempt.details, decision)
}
