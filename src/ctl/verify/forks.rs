//! Tells from the names of a host's log objects that its history has split, and what did that.

use super::problems::{Place, ProblemKind, Report};
use crate::archive::{format::LogName, object::StoredObject};

/// The objects of one series, in the order of their numbers.
pub type Series = Vec<(LogName, StoredObject)>;

const CLONES: &str = "two hosts ship under this name, as clones of one image do; give each its own";

/// The most objects with one number. That many histories may have been shipped.
pub fn count_histories(series: &Series) -> usize {
    series.chunk_by(|a, b| a.0.number == b.0.number).map(<[_]>::len).max().unwrap_or(1)
}

/// Reports where the numbers of `objects` go back, in the order in which they were stored.
pub fn report_within(mut objects: Vec<&(LogName, StoredObject)>, report: &mut Report) {
    objects.sort_by_key(|(name, object)| (object.stored, name.number));
    let steps_back =
        Vec::from_iter(objects.windows(2).filter(|pair| pair[1].0.number <= pair[0].0.number));
    let Some([_, (name, object)]) = steps_back.first() else { return };
    let cause = match steps_back.len() {
        1 => "a snapshot or a backup was restored, or a clone of the host has its name",
        _ => CLONES,
    };
    let message = format!("the history splits at object {}: {cause}", name.number);
    report.fault(ProblemKind::Forked, Place(&object.key, None), message);
}

/// Reports a series that began while the one before it went on, and returns whether it did.
pub fn report_between(before: &Series, series: &Series, report: &mut Report) -> bool {
    let stored = |series: &Series| Vec::from_iter(series.iter().map(|(_, object)| object.stored));
    let overlaps = stored(series).iter().min() < stored(before).iter().max();
    if overlaps {
        report.fault(ProblemKind::Forked, Place(&series[0].1.key, None), CLONES);
    }
    overlaps
}
