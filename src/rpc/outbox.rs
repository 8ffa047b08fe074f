//! The records of a login that the daemon has not acknowledged yet.

use super::proto::{Event, event::What};
use std::collections::{BTreeMap, VecDeque};

/// The most memory that the records may take. This is enough for about 50,000 ordinary execs.
const MAX_BYTES: usize = 64 << 20;
const MAX_BATCH_BYTES: usize = 1 << 20;
const MAX_BATCH_RECORDS: usize = 256;

#[derive(Default)]
pub struct Outbox {
    queued: VecDeque<Event>,
    /// The batches that are on their way, by the ticket that [`Outbox::take`] gave each.
    sent: BTreeMap<u64, Vec<Event>>,
    last_ticket: u64,
    bytes: usize,
    /// The number of records that did not fit, and that no `lost` record counts yet.
    pub lost: u64,
}

impl Outbox {
    /// A record of any size fits into an outbox that is not full yet.
    pub fn push(&mut self, event: Event) {
        if self.bytes > MAX_BYTES {
            self.lost += 1;
        } else {
            self.bytes += event.weight();
            self.queued.push_back(event);
        }
    }

    pub fn has_queued(&self) -> bool {
        !self.queued.is_empty()
    }

    pub fn has_only_exits(&self) -> bool {
        self.queued.iter().all(|event| matches!(event.what, Some(What::Exit(_))))
    }

    pub fn is_empty(&self) -> bool {
        self.queued.is_empty() && self.sent.is_empty() && self.lost == 0
    }

    /// Whether more is waiting than a few batches would take.
    pub fn has_backlog(&self) -> bool {
        self.bytes > 2 * MAX_BATCH_BYTES
    }

    pub fn has_room(&self) -> bool {
        self.bytes <= MAX_BYTES
    }

    /// Takes the oldest records, up to the first that is not `wanted`. The caller must pass the
    /// ticket to [`Outbox::settle`].
    pub fn take(&mut self, wanted: impl Fn(&Event) -> bool) -> (u64, Vec<Event>) {
        let (mut batch, mut bytes) = (Vec::new(), 0);
        while batch.len() < MAX_BATCH_RECORDS
            && self.queued.front().is_some_and(|next| {
                wanted(next) && (batch.is_empty() || bytes + next.weight() < MAX_BATCH_BYTES)
            })
            && let Some(event) = self.queued.pop_front()
        {
            bytes += event.weight();
            batch.push(event);
        }
        self.last_ticket += 1;
        if !batch.is_empty() {
            self.sent.insert(self.last_ticket, batch.clone());
        }
        (self.last_ticket, batch)
    }

    pub fn settle(&mut self, ticket: u64, delivered: bool) {
        for event in self.sent.remove(&ticket).into_iter().flatten().rev() {
            if delivered {
                self.bytes -= event.weight();
            } else {
                self.queued.push_front(event);
            }
        }
    }

    /// Takes all records, whether they have been sent or not.
    pub fn drain(&mut self) -> Vec<Event> {
        self.bytes = 0;
        std::mem::take(&mut self.sent)
            .into_values()
            .flatten()
            .chain(self.queued.drain(..))
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::proto::{Exec, event::What};

    #[test]
    fn a_failed_batch_keeps_its_place_and_overflow_is_counted() {
        let large = |seq| Event {
            seq,
            what: Some(What::Exec(Exec { command: vec![0; 24 << 20], ..Exec::default() })),
            ..Event::default()
        };
        let mut outbox = Outbox::default();
        (1..=5).for_each(|seq| outbox.push(large(seq)));
        assert_eq!(outbox.lost, 2);
        let (ticket, _) = outbox.take(|_| true);
        outbox.settle(ticket, false);
        let (ticket, batch) = outbox.take(|_| true);
        assert_eq!(batch[0].seq, 1);
        outbox.settle(ticket, true);
        assert!(outbox.has_room());
        assert_eq!(outbox.drain().iter().map(|event| event.seq).collect::<Vec<_>>(), [2, 3]);
    }
}
