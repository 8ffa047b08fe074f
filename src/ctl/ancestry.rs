//! Which exec of the audit log started which.

use crate::record::Record;
use std::collections::HashMap;

/// Takes one login's records in the order of their `seq`.
#[derive(Default)]
pub struct Ancestry {
    by_seq: HashMap<u64, usize>,
    /// Each process's latest exec, and its parent then. The first release recorded no more.
    running: HashMap<Option<u32>, (usize, Option<u32>)>,
    first: Option<usize>,
}

impl Ancestry {
    /// Notes an exec under the caller's number for it, and returns that of the exec above it.
    pub fn add(&mut self, number: usize, record: &Record) -> Option<usize> {
        let same_process = self.running.get(&record.pid).filter(|(_, ppid)| *ppid == record.ppid);
        let by_ids = same_process.or(self.running.get(&record.ppid)).map(|(number, _)| *number);
        let by_seq = record.parent_seq.and_then(|seq| self.by_seq.get(&seq).copied());
        // A subshell makes no exec, so without `parent_seq` what it starts goes under the login's shell.
        let parent = by_seq.or(by_ids).or(self.first);
        if record.outcome.as_deref() != Some("prevented") {
            self.running.insert(record.pid, (number, record.ppid));
            self.by_seq.extend(record.seq.map(|seq| (seq, number)));
            self.first.get_or_insert(number);
        }
        parent
    }

    /// The exec that a process is running by now.
    pub fn of_process(&self, pid: Option<u32>) -> Option<usize> {
        self.running.get(&pid).map(|(number, _)| *number)
    }
}
