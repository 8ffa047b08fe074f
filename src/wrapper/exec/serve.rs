//! Receiving a filter's notifications, and passing each to the code that answers it.

use super::{
    decide::StartedBy,
    pipeline::Pipeline,
    sigchld,
    workers::{Replacement, WorkerNext},
};
use crate::{
    base::sync,
    host::filter,
    sys::{
        descriptor::ready,
        process::prefer_low_latency,
        seccomp::{Listener, Notification},
    },
};
use nix::poll::PollFlags;
use std::{io, sync::Arc, time::Duration};

fn has_no_callers(listener: &Listener, timeout: Option<Duration>) -> bool {
    ready(listener, PollFlags::POLLIN, timeout).intersects(PollFlags::POLLHUP | PollFlags::POLLERR)
}

impl Pipeline {
    /// Adds a worker for the session's listener.
    pub fn serve(self: &Arc<Self>, listener: Arc<Listener>) -> io::Result<()> {
        let pipeline = self.clone();
        self.workers.count_listener(1);
        sync::spawn("exec", move || pipeline.work(&listener))
            .inspect_err(|_| self.workers.count_listener(-1))
    }

    fn work(self: &Arc<Self>, listener: &Arc<Listener>) {
        // Until a notification is received, a signal can still fail its call with EINTR.
        prefer_low_latency();
        loop {
            let Ok(call) = listener.receive() else {
                if has_no_callers(listener, Some(Duration::ZERO)) {
                    return;
                }
                continue;
            };
            match self.workers.begin() {
                Replacement::NotNeeded => {}
                Replacement::Resting => self.workers.woken.give(),
                Replacement::NewThread => {
                    if let Err(error) = self.serve(listener.clone()) {
                        tracing::warn!("cannot start another thread: {error}");
                    }
                }
            }
            self.answer(call, &mut StartedBy::Session);
            match self.workers.end() {
                WorkerNext::Listen => {}
                WorkerNext::Rest => self.workers.woken.take(),
                WorkerNext::End => return,
            }
        }
    }

    /// Only the first exec can be the supervisor's own, so this resets `started_by`.
    fn answer(&self, call: Notification, started_by: &mut StartedBy) {
        match filter::notifying(call.call()) {
            Some(kind) if kind.kind == filter::CallKind::Sigaction => {
                sigchld::on_sigaction(call, kind)
            }
            _ => self.handle(call, std::mem::replace(started_by, StartedBy::Session)),
        }
    }

    /// Serves a helper that the supervisor has started, until its last descendant is gone. Only the
    /// first exec is the supervisor's own choice.
    pub fn serve_helper(&self, listener: &Listener) {
        let mut started_by = StartedBy::Supervisor;
        while !has_no_callers(listener, None) {
            if let Ok(call) = listener.receive() {
                self.answer(call, &mut started_by);
            }
        }
    }
}
