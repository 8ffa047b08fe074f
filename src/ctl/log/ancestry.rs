//! Reconstructs the tree of a login's execs from the audit log.

use record::{CONFINED_FAILURE, Record};
use std::collections::HashMap;

/// Finds the parent of each exec. It must be given one login's records in `seq` order.
#[derive(Default)]
pub struct Ancestry {
    by_seq: HashMap<u64, usize>,
    /// The latest exec and the parent pid of each process. Release 0.1 recorded no `parent_seq`.
    running: HashMap<Option<u32>, (usize, Option<u32>)>,
    first: Option<usize>,
    /// The latest `sudo` exec that has no child yet, and its pid.
    childless_sudo: Option<(usize, u32)>,
}

impl Ancestry {
    /// Adds an exec under a `number` that the caller chooses, and returns its parent's number.
    pub fn add(&mut self, number: usize, record: &Record) -> Option<usize> {
        let same_process = self.running.get(&record.pid).filter(|(_, ppid)| *ppid == record.ppid);
        let by_ids = same_process.or(self.running.get(&record.ppid)).map(|(number, _)| *number);
        let by_seq = record.parent_seq.and_then(|seq| self.by_seq.get(&seq).copied());
        // With `use_pty`, sudo forks a monitor that makes no exec, and the monitor starts the
        // command.
        let follows = |(_, pid): &(usize, u32)| record.ppid > Some(*pid) && record.ran_as_another();
        let by_sudo = self.childless_sudo.filter(follows).map(|(number, _)| number);
        // A subshell makes no exec, so without `parent_seq` its commands go under the login's
        // shell.
        let parent = by_seq.or(by_ids).or(by_sudo).or(self.first);
        self.childless_sudo.take_if(|(number, _)| parent == Some(*number));
        if record.outcome.as_deref() != Some("prevented") {
            self.running.insert(record.pid, (number, record.ppid));
            self.by_seq.extend(record.seq.map(|seq| (seq, number)));
            self.first.get_or_insert(number);
            if record.command.as_ref().is_some_and(|command| command.ends_with("/sudo")) {
                self.childless_sudo = record.pid.map(|pid| (number, pid));
            }
        }
        parent
    }

    /// Returns the number of the process's latest exec.
    pub fn of_process(&self, pid: Option<u32>) -> Option<usize> {
        self.running.get(&pid).map(|(number, _)| *number)
    }
}

/// Returns the index of the parent exec for each of one login's records.
pub fn parents(records: &[Record]) -> Vec<Option<usize>> {
    let mut ancestry = Ancestry::default();
    let parent = |(index, record): (usize, &Record)| match record.event.as_deref()? {
        "exec" => ancestry.add(index, record),
        "agent" => ancestry.of_process(record.caller.as_ref()?.process.as_ref()?.pid),
        CONFINED_FAILURE => ancestry.by_seq.get(&record.parent_seq?).copied(),
        _ => None,
    };
    records.iter().enumerate().map(parent).collect()
}
