//! Coming to a verdict on an exec by the route that its profile gives it, and recording that.

use super::{
    Pipeline,
    attempt::{Attempt, Inherited},
    foresight::Likeness,
    pipeline::Starter,
};
use crate::{
    base::text::shown,
    command::{
        caller::Caller,
        images::Image,
        kinds,
        route::{Route, route},
    },
    config::wrapper::Profile,
    rpc::{
        Recorder, Source,
        proto::{Cover, Event, Exec, Outcome, Verdict, event::What, variable::Effect},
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
            && matches!(attempt.inherited, Inherited::Unseen)
        {
            route = Route::Observe;
        }
        // No arguments: only the daemon knows which of them are secrets.
        tracing::debug!("{route:?}: {}", shown(&attempt.program.exec.command));
        let likeness = match route {
            Route::Authorize => self.foresight.likeness(&attempt.program.exec, attempt.cover()),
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
        let cover = if route == Route::Pass { None } else { attempt.cover().cloned() };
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

        let mut image = Image::new(program, event.seq, attempt.lineage.clone(), self.hosts_agent);
        image.permitted = self.covers_its_helpers(attempt, route);
        let granted = event.verdict.as_mut().and_then(|verdict| verdict.cover.take());
        let handed_down = granted.or(attempt.cover().cloned());
        let mut question = None;
        match route {
            Route::React => question = Some(event),
            Route::Observe => {
                image.cover = None.into();
                self.client.record(Event { outcome: Outcome::WouldDeny.into(), ..event });
            }
            Route::Pass => {
                image.cover = handed_down.map(|cover| up_to_a_prompt(cover, &program.exec)).into();
                self.client.record(event);
            }
            Route::Authorize | Route::Prevent => image.cover = handed_down.into(),
        }
        Ok(Admitted { image: image.into(), question })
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
            Route::Pass if attempt.traits.allowlisted => Some(Verdict::allow(Source::Allowlist)),
            Route::Pass => Some(Verdict::allow(Source::Profile)),
            Route::Prevent | Route::Observe | Route::React => attempt.listed.clone(),
        }
    }

    /// In the `prompt` profile: whether what it starts goes unasked.
    fn covers_its_helpers(&self, attempt: &Attempt, route: Route) -> bool {
        let exec = &attempt.program.exec;
        if self.rules.profile != Profile::Prompt {
            return false;
        }
        if kinds::is_interactive_shell(&exec.command, &exec.args) {
            return false;
        }
        if exec.user_s_variables().any(|variable| variable.effect() == Effect::RedirectsHelpers) {
            return false;
        }
        attempt.traits.under_permitted_command
            || (route == Route::Authorize && !kinds::is_launcher(&exec.command))
    }
}

/// A server is asked about what is typed to a shell, whichever command opened that.
fn up_to_a_prompt(cover: Cover, exec: &Exec) -> Cover {
    if cover.source == Source::Tacacs.word()
        && kinds::is_interactive_shell(&exec.command, &exec.args)
    {
        return Cover { source: cover.source, ..Cover::default() };
    }
    cover
}
