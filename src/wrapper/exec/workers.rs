//! The threads that serve a filter's listener. Each sees an exec through from notification to
//! release, and one more always waits, so a slow verdict or a hung file system stalls no other.

use crate::base::sync::{Semaphore, Waitable};
use std::time::Duration;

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
    pub(super) woken: Semaphore,
}

#[derive(Default)]
struct Count {
    listening: usize,
    busy: usize,
    resting: usize,
}

/// Who listens while a worker is busy.
#[derive(Debug, PartialEq)]
pub enum Replacement {
    NotNeeded,
    Resting,
    NewThread,
}

/// What a worker does after a call.
#[derive(Debug, PartialEq)]
pub enum WorkerNext {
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

    pub(super) fn count_listener(&self, change: isize) {
        let mut count = self.count.lock();
        count.listening = count.listening.saturating_add_signed(change);
    }

    pub(super) fn begin(&self) -> Replacement {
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

    pub(super) fn end(&self) -> WorkerNext {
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
