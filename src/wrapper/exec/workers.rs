//! The threads that serve a filter's listener. Each sees an exec through from notification to
//! release, and one more always waits, so a slow verdict or a hung file system stalls no other.

use super::{Pipeline, pipeline::Starter};
use crate::{
    base::sync::{self, Monitor},
    host::filter,
    sys::{
        descriptor::ready,
        process::prefer_low_latency,
        seccomp::{Listener, Notification},
    },
};
use nix::poll::PollFlags;
use std::{io, sync::Arc, time::Duration};

/// Further execs wait in the kernel.
const MAX_BUSY: usize = 512;
const MAX_IDLE: usize = 8;
const OVERLOAD: usize = 64;

#[derive(Default)]
pub struct Workers(Monitor<Count>);

#[derive(Default)]
struct Count {
    idle: usize,
    busy: usize,
}

impl Workers {
    pub fn are_overloaded(&self) -> bool {
        self.0.lock().busy > OVERLOAD
    }

    /// Says whether every exec was dealt with in time.
    pub fn finish_within(&self, patience: Duration) -> bool {
        self.0.wait_at_most(patience, |count| count.busy == 0).busy == 0
    }

    /// Moves a worker from idle to busy, and says whether a new one should take its place.
    fn begin(&self) -> bool {
        let mut count = self.0.lock();
        count.idle -= 1;
        count.busy += 1;
        count.idle == 0 && count.busy < MAX_BUSY
    }

    /// Says whether the worker is still wanted.
    fn end(&self) -> bool {
        self.0.change(|count| {
            let stays = count.idle < MAX_IDLE;
            count.busy -= 1;
            count.idle += usize::from(stays);
            stays
        })
    }
}

fn has_no_callers(listener: &Listener, patience: Option<Duration>) -> bool {
    ready(listener, PollFlags::POLLIN, patience).intersects(PollFlags::POLLHUP | PollFlags::POLLERR)
}

impl Pipeline {
    /// Adds a worker for the session's listener.
    pub fn serve(self: &Arc<Self>, listener: Arc<Listener>) -> io::Result<()> {
        let pipeline = self.clone();
        self.workers.0.lock().idle += 1;
        sync::spawn("exec", move || pipeline.work(&listener))
            .inspect_err(|_| self.workers.0.lock().idle -= 1)
    }

    fn work(self: &Arc<Self>, listener: &Arc<Listener>) {
        // Until a call is picked up, a signal can still fail it with EINTR.
        prefer_low_latency();
        loop {
            let Ok(call) = listener.receive() else {
                if has_no_callers(listener, Some(Duration::ZERO)) {
                    return;
                }
                continue;
            };
            if self.workers.begin()
                && let Err(error) = self.serve(listener.clone())
            {
                tracing::warn!("cannot start another thread: {error}");
            }
            self.answer(call, &mut Starter::Session);
            if !self.workers.end() {
                return;
            }
        }
    }

    /// After an exec, whatever comes next is the session's own.
    fn answer(self: &Arc<Self>, call: Notification, starter: &mut Starter) {
        match filter::notifying(call.call()) {
            Some(kind) if kind.kind == filter::Kind::Sigaction => self.on_sigaction(call, kind),
            _ => self.handle(call, std::mem::replace(starter, Starter::Session)),
        }
    }

    /// Serves a helper that the supervisor has started, until its last descendant is gone. Only the
    /// first exec is the supervisor's own choice.
    pub fn serve_helper(self: &Arc<Self>, listener: &Listener) {
        let mut starter = Starter::Supervisor;
        while !has_no_callers(listener, None) {
            if let Ok(call) = listener.receive() {
                self.answer(call, &mut starter);
            }
        }
    }
}
