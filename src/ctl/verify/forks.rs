//! Tells from the names of a host's log objects that its history has split, and what did that.

use super::problems::{Place, ProblemKind, Report};
use crate::archive::{format::LogName, object::StoredObject};

/// The objects of one series, in the order of their numbers.
pub type Series = Vec<(LogName, StoredObject)>;

const CAUSES: &str = "a snapshot or a backup was restored, or two hosts ship under this name, as clones of one image do";
const MAX_HISTORIES: usize = 64;

/// The objects whose numbers go back, in the order in which they were stored.
fn steps_back(mut objects: Vec<&(LogName, StoredObject)>) -> Vec<&(LogName, StoredObject)> {
    objects.sort_by_key(|(name, object)| (object.stored, name.number));
    objects
        .windows(2)
        .filter(|pair| pair[1].0.number <= pair[0].0.number)
        .map(|pair| pair[1])
        .collect()
}

/// How many histories may have been shipped in a series.
pub fn count_histories(series: &Series) -> usize {
    (1 + steps_back(series.iter().collect()).len()).min(MAX_HISTORIES)
}

pub fn report_within(objects: Vec<&(LogName, StoredObject)>, report: &mut Report) {
    if let Some((name, object)) = steps_back(objects).first() {
        let message = format!("the history splits at object {}: {CAUSES}", name.number);
        report.fault(ProblemKind::Forked, Place(&object.key, None), message);
    }
}

/// Reports a series that began while the one before it went on, and returns whether it did.
pub fn report_between(before: &Series, series: &Series, report: &mut Report) -> bool {
    let stored = |series: &Series| Vec::from_iter(series.iter().map(|(_, object)| object.stored));
    let overlaps = stored(series).iter().min() < stored(before).iter().max();
    if overlaps {
        report.fault(ProblemKind::Forked, Place(&series[0].1.key, None), CAUSES);
    }
    overlaps
}
