//! Forwards the BPF program's events from the ring buffer to the daemon.

use super::{
    KernelMaps,
    events::{self, EventSubject},
    pinned,
};
use aya::maps::{MapData, RingBuf};
use base::error::{Context, Result};
use host::{accounts, kernel_layer::PINS, paths::FileId, registry::Registry};
use nix::time::{ClockId, clock_gettime};
use rpc::{
    Client, Endpoint, REVISION, Source, Trust, now_micros,
    proto::{Event, Login, Lost, event::What},
    undelivered,
};
use std::{
    collections::BTreeMap,
    fs::File,
    os::fd::{AsFd, BorrowedFd},
    time::Duration,
};

pub const EVENTS: &str = "events_v1";
const MAX_BATCH: usize = 1024;
const TIMEOUT: Duration = Duration::from_secs(5);

pub struct EventForwarder {
    ring: RingBuf<MapData>,
    /// The number of events that were read from the ring buffer but could not be delivered.
    dropped: u64,
    /// The pin directory. It is locked because a ring buffer can have only one consumer.
    pins: File,
}

impl EventForwarder {
    pub fn open() -> Result<Self> {
        let pins = File::open(PINS).context(PINS)?;
        pins.try_lock().map_err(|_| error!("another `sessionctl kernel run` is running"))?;
        Ok(Self { ring: pinned(EVENTS)?, dropped: 0, pins })
    }

    /// Whether this ring buffer's layer has been unloaded, even if another has been loaded since.
    pub fn is_stale(&self) -> bool {
        !self.pins.metadata().is_ok_and(|pins| FileId::from(&pins).is_at(PINS))
    }

    /// Forwards one batch of events, and then the count of lost events.
    pub fn report(&mut self, endpoint: &Endpoint, maps: &mut KernelMaps) -> Result<()> {
        let uptime = clock_gettime(ClockId::CLOCK_BOOTTIME).context("cannot read the clock")?;
        let booted = now_micros() - Duration::from(uptime).as_micros() as i64;
        let mut batches: BTreeMap<EventSubject, Vec<Event>> = BTreeMap::new();
        for _ in 0..MAX_BATCH {
            let Some(item) = self.ring.next() else { break };
            let Some(seen) = events::parse(&item) else {
                self.dropped += 1;
                continue;
            };
            batches.entry(seen.subject).or_default().push(Event {
                time_micros: booted + (seen.boot_nanos / 1000) as i64,
                what: Some(What::Exec(seen.exec)),
                verdict: Some(seen.verdict),
                ..Event::default()
            });
        }
        for (EventSubject { uid, session }, events) in batches {
            let count = events.len() as u64;
            if let Err(error) = deliver(endpoint, accounts::name_of(uid), session, events) {
                tracing::error!("{count} records may be lost: {error}");
                self.dropped += count;
            }
        }

        let overflow = maps.unreported_losses();
        if let count @ 1.. = overflow + self.dropped {
            let what = Some(What::Lost(Lost { count }));
            let event = Event { time_micros: now_micros(), what, ..Event::default() };
            deliver(endpoint, accounts::name_of(0), String::new(), vec![event])?;
            self.dropped = 0;
            maps.note_reported(overflow)?;
        }
        Ok(())
    }
}

impl AsFd for EventForwarder {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.ring.as_fd()
    }
}

/// Sends events to the daemon. Like a supervisor, it leaves undelivered ones in a file.
pub fn deliver(
    endpoint: &Endpoint,
    user: String,
    session: String,
    events: Vec<Event>,
) -> Result<()> {
    let kind = Source::Kernel.word().into();
    let logins = if session.is_empty() { Vec::new() } else { Registry::system().all() };
    let person =
        logins.into_iter().find(|login| login.id == session).and_then(|login| login.person);
    let person = person.unwrap_or_default();
    let login = Login { session, user, person, kind, revision: REVISION, ..Login::default() };
    let client = Client::new(endpoint.clone(), Trust::Anyone, login, TIMEOUT, None)?;
    for event in events {
        client.record(event);
    }
    client.deliver();
    match client.take_undelivered() {
        left if left.is_empty() => Ok(()),
        left => undelivered::leave(endpoint, client.login(), left),
    }
}
