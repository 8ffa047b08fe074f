//! The threads that serve a filter's listener. Each sees an exec through from notification to
//! release, and one more always waits, so a slow verdict or a hung file system stalls no other.

use super::{Pipeline, pipeline::StartedBy};
use crate::{
    base::sync::{self, Semaphore, Waitable},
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
/// The kernel wakes every thread that listens, for every call. One takes it, and one stays.
const MAX_LISTENING: usize = 2;
const MAX_RESTING: usize = 6;
const OVERLOAD: usize = 64;

#[derive(Default)]
pub struct Workers {
    count: Waitable<Count>,
    /// How many resting workers have been called up, and have yet to notice.
    woken: Semaphore,
}

#[derive(Default)]
struct Count {
    listening: usize,
    busy: usize,
    resting: usize,
}

/// Who listens while a worker is busy.
#[derive(Debug, PartialEq)]
enum Replacement {
    NotNeeded,
    Resting,
    NewThread,
}

/// What a worker does after a call.
#[derive(Debug, PartialEq)]
enum WorkerNext {
    Listen,
    Rest,
    End,
}

impl Workers {
    pub fn are_overloaded(&self) -> bool {
        self.count.lock().busy > OVERLOAD
    }

    /// Says whether every exec was dealt with in time.
    pub fn finish_within(&self, timeout: Duration) -> bool {
        self.count.wait_at_most(timeout, |count| count.busy == 0).busy == 0
    }

    fn begin(&self) -> Replacement {
        let mut count = self.count.lock();
        count.listening -= 1;
        count.busy += 1;
        if count.listening > 0 || count.busy >= MAX_BUSY {
            Replacement::NotNeeded
        } else if count.resting > 0 {
            count.resting -= 1;
            count.listening += 1;
            Replacement::Resting
        } else {
            Replacement::NewThread
        }
    }

    fn end(&self) -> WorkerNext {
        self.count.change(|count| {
            count.busy -= 1;
            if count.listening < MAX_LISTENING {
                count.listening += 1;
                WorkerNext::Listen
            } else if count.resting < MAX_RESTING {
                count.resting += 1;
                WorkerNext::Rest
            } else {
                WorkerNext::End
            }
        })
    }
}

fn has_no_callers(listener: &Listener, timeout: Option<Duration>) -> bool {
    ready(listener, PollFlags::POLLIN, timeout).intersects(PollFlags::POLLHUP | PollFlags::POLLERR)
}

impl Pipeline {
    /// Adds a worker for the session's listener.
    pub fn serve(self: &Arc<Self>, listener: Arc<Listener>) -> io::Result<()> {
        let pipeline = self.clone();
        self.workers.count.lock().listening += 1;
        sync::spawn("exec", move || pipeline.work(&listener))
            .inspect_err(|_| self.workers.count.lock().listening -= 1)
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

    /// After an exec, whatever comes next is the session's own.
    fn answer(self: &Arc<Self>, call: Notification, started_by: &mut StartedBy) {
        match filter::notifying(call.call()) {
            Some(kind) if kind.kind == filter::CallKind::Sigaction => self.on_sigaction(call, kind),
            _ => self.handle(call, std::mem::replace(started_by, StartedBy::Session)),
        }
    }

    /// Serves a helper that the supervisor has started, until its last descendant is gone. Only the
    /// first exec is the supervisor's own choice.
    pub fn serve_helper(self: &Arc<Self>, listener: &Listener) {
        let mut started_by = StartedBy::Supervisor;
        while !has_no_callers(listener, None) {
            if let Ok(call) = listener.receive() {
                self.answer(call, &mut started_by);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::testing::for_seeds;

    #[test]
    fn one_worker_always_listens_and_never_more_than_two() {
        for_seeds(|rng| {
            let workers = Workers::default();
            workers.count.lock().listening = 1;
            let mut threads = 1;
            for _ in 0..200 {
                if workers.count.lock().busy > 0 && rng.bool() {
                    threads -= usize::from(workers.end() == WorkerNext::End);
                } else if workers.begin() == Replacement::NewThread {
                    workers.count.lock().listening += 1;
                    threads += 1;
                }
                let Count { listening, busy, resting } = *workers.count.lock();
                assert!((1..=2).contains(&listening) && resting <= MAX_RESTING);
                assert_eq!(listening + busy + resting, threads);
            }
        });
    }
}
