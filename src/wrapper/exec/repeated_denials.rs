//! Recognizing a denied exec that is tried again by another path. dash and Python go on through
//! `PATH` after a denial, and find `/usr/bin/x` again as `/bin/x`. That gets one message and
//! record.

use base::sync::lock;
use command::{caller::Caller, program::Program};
use host::procfs::Process;
use std::{
    collections::VecDeque,
    hash::{BuildHasher, RandomState},
    sync::Mutex,
    time::{Duration, Instant},
};

#[derive(Default)]
pub struct RecentDenials {
    hasher: RandomState,
    denials: Mutex<VecDeque<Denial>>,
}

struct Denial {
    thread: Process,
    digest: u64,
    given_path: Vec<u8>,
    time: Instant,
}

impl RecentDenials {
    fn digest(&self, program: &Program) -> u64 {
        // These are all that a verdict depends on, except for the path as it was written.
        let exec = &program.exec;
        let variables: Vec<_> = exec.env.iter().map(|one| (&one.name, &one.value)).collect();
        self.hasher.hash_one((
            (&exec.command, &exec.identity, &exec.args, &exec.cwd, variables),
            (exec.run_as, &exec.run_as_group, exec.as_other, exec.parent_seq),
        ))
    }

    pub fn note(&self, caller: &Caller, program: &Program) {
        let (digest, given_path) = (self.digest(program), program.given_path.clone());
        let mut denials = lock(&self.denials);
        denials.truncate(15);
        denials.push_front(Denial {
            thread: caller.thread,
            digest,
            given_path,
            time: Instant::now(),
        });
    }

    pub fn is_repeat(&self, caller: &Caller, program: &Program) -> bool {
        lock(&self.denials).iter().find(|denial| denial.thread == caller.thread).is_some_and(
            |last| {
                last.time.elapsed() < Duration::from_secs(1)
                    && last.given_path != program.given_path
                    && last.digest == self.digest(program)
            },
        )
    }
}
