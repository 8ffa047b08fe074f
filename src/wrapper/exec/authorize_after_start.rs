//! The route of the `session` and `smart` profiles: the program starts at once, and is killed if the
//! daemon then denies it. No other route lets a denied program run while rules are enforced.

use super::{Pipeline, attempt::Attempt, decide::inheritance_by, user_message::tell_within};
use crate::rescue_use;
use base::text::sanitized;
use command::{
    caller::Caller,
    delegation::Delegation,
    inheritance::{DecidedBy, Inheritance},
    running::RunningProgram,
};
use host::process_tree;
use rpc::{
    RecordedBy, Source,
    proto::{Event, Outcome, Verdict, event::What},
};
use std::{sync::Arc, time::Duration};
use sys::{pidfd::PidFd, seccomp::Notification};

/// This keeps a full pipe from giving a denied program more time.
const MESSAGE_TIMEOUT: Duration = Duration::from_millis(20);

impl Pipeline {
    pub(super) fn authorize_after_start(
        &self,
        call: Notification,
        caller: &Caller,
        attempt: &Attempt,
        running: &Arc<RunningProgram>,
        mut question: Event,
    ) {
        let handle = PidFd::open(caller.process().0).ok();
        if !self.run(call, caller, attempt, running) {
            // The program's children must not wait for a verdict that will never come.
            let unknown = attempt.inheritance_after(DecidedBy::RecordedOnly);
            return self.running.settle(running, unknown);
        }
        let (verdict, inheritance) = self.ask_in_turn(attempt, &mut question);
        self.running.settle(running, inheritance);

        if !verdict.allows() {
            let handle = handle.filter(PidFd::is_alive);
            let outcome = if handle.is_some() { Outcome::Killed } else { Outcome::Finished };
            question.set_outcome(outcome);
            if let Some(handle) = handle {
                // The message comes before the kill, and so before the shell's next prompt.
                let name = sanitized(attempt.program.name_for_the_user());
                let line = format!("{name}: killed, {}", verdict.reason());
                tell_within(caller, &line, MESSAGE_TIMEOUT);
                process_tree::kill(caller.process(), &handle);
            }
        }
        self.client.record(Event { verdict: Some(verdict), ..question });
    }

    /// Waits for the verdict on the caller's own program, which this exec's verdict depends on.
    fn ask_in_turn(&self, attempt: &Attempt, question: &mut Event) -> (Verdict, Inheritance) {
        let exec = &attempt.program.exec;
        let parent = match &attempt.parent {
            Some(parent) => parent.settled_inheritance(),
            None => attempt.inherited.clone(),
        };
        if let Some(What::Exec(asked)) = &mut question.what {
            asked.delegation = parent.delegation.to_message();
        }
        if parent.delegation != Delegation::KnownToDaemon
            && parent.delegation.allowlist_counts(exec)
        {
            let inheritance = parent.for_child(exec, &attempt.details, DecidedBy::NotAsked);
            return (Verdict::allow(Source::Allowlist), inheritance);
        }
        let verdict = self.client.ask(question, RecordedBy::Caller);
        rescue_use::note_verdict(&self.client, &verdict, &exec.command);
        let inheritance = inheritance_by(&verdict, &parent, attempt);
        (Verdict { delegation: None, ..verdict }, inheritance)
    }
}
