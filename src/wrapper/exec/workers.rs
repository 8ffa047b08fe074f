//! Counting the threads that answer a filter's notifications.
//!
//! Each worker handles one exec from its notification to its release. Meanwhile another stands by,
//! so that a slow verdict or a hung file system delays no other exec.

use base::sync::Waitable;
use std::{collections::VecDeque, time::Duration};
use sys::{process::descriptor_limit, seccomp::DeferredCall};

/// With this many execs under way, further ones are deferred.
const MAX_BUSY: usize = 512;
/// Fewer execs are handled at once if the limit on open files does not leave each this many.
const DESCRIPTORS_PER_EXEC: usize = 16;
const MAX_STANDING_BY: usize = 6;
const OVERLOAD: usize = 64;

#[derive(Default)]
pub struct Workers(pub(super) Waitable<WorkerCount>);

#[derive(Default)]
pub(super) struct WorkerCount {
    /// Only one worker waits for a notification, since the kernel would wake every one that does.
    has_receiver: bool,
    standing_by: usize,
    busy: usize,
    pub deferred: VecDeque<DeferredCall>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum NextTask {
    Receive,
    StandBy,
    Exit,
}

impl Workers {
    pub fn are_overloaded(&self) -> bool {
        self.0.lock().busy > OVERLOAD
    }

    /// Waits until no exec is under way. Returns false on a timeout.
    pub fn finish_within(&self, timeout: Duration) -> bool {
        self.0.wait_at_most(timeout, |count| count.busy == 0).busy == 0
    }
}

impl WorkerCount {
    pub fn is_full(&self) -> bool {
        // The limit is read only under load.
        self.busy > 1 && self.busy >= (descriptor_limit() / DESCRIPTORS_PER_EXEC).min(MAX_BUSY)
    }

    /// Notes that the receiver has got a call. Returns whether a new thread has to stand by.
    pub fn begin_call(&mut self) -> bool {
        self.has_receiver = false;
        self.busy += 1;
        self.standing_by == 0
    }

    pub fn end_call(&mut self) -> NextTask {
        self.busy -= 1;
        self.next_task()
    }

    /// Notes that a worker which stood by has been woken.
    pub fn wake(&mut self) -> NextTask {
        self.standing_by -= 1;
        self.next_task()
    }

    /// Gives a task to a worker that has none.
    pub fn next_task(&mut self) -> NextTask {
        if !std::mem::replace(&mut self.has_receiver, true) {
            NextTask::Receive
        } else if self.standing_by < MAX_STANDING_BY {
            self.standing_by += 1;
            NextTask::StandBy
        } else {
            NextTask::Exit
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use testing::for_seeds;

    #[test]
    fn a_worker_is_always_ready_for_the_next_call() {
        for_seeds(|rng| {
            let (mut count, mut threads) = (WorkerCount::default(), 1);
            assert_eq!(count.next_task(), NextTask::Receive);
            for _ in 0..200 {
                if count.busy > 0 && rng.bool() {
                    threads -= usize::from(count.end_call() == NextTask::Exit);
                } else if !count.has_receiver {
                    assert_eq!(count.wake(), NextTask::Receive);
                } else if count.begin_call() {
                    threads += 1;
                    count.next_task();
                }
                let ready = usize::from(count.has_receiver) + count.standing_by;
                assert!(ready > 0 && count.standing_by <= MAX_STANDING_BY);
                assert_eq!(ready + count.busy, threads);
            }
        });
    }
}
