//! A login's client of the daemon. It asks for verdicts, delivers records and reconnects.
//!
//! The async runtime has no thread of its own. Whichever thread waits for an answer drives the
//! connection, so no verdict is handed between threads, and an idle login is never woken.

use super::{
    Endpoint, Source, Trust,
    failure::Failure,
    link::{Dialer, Link},
    monotonic_micros, now_micros,
    outbox::Outbox,
    proto::{Decision, Event, InheritedDelegation, Login, Lost, Request, Verdict, event::What},
};
use base::{
    error::Result,
    sync::{self, Waitable, lock},
};
use prost::Message;
use std::{
    sync::{
        Arc, Mutex, OnceLock,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, Instant},
};
use tokio::time::{sleep, timeout};
use tonic::transport::Channel;

/// How long a record may wait, so that others can be sent with it.
const BATCH_DELAY: Duration = Duration::from_millis(20);
/// A daemon that has just gone may only be restarting, as in an upgrade. It is waited for once.
const RESTART_GRACE: Duration = Duration::from_secs(1);
/// A daemon may refuse a larger message and end the stream, so such a message gets its own stream.
const LARGE_BYTES: usize = 1 << 20;
const MAX_BACKOFF: Duration = Duration::from_secs(1);
const OUTBOX_REFUSAL: &str =
    "the daemon is out of reach, and this login cannot hold any more records for it";

/// Who records an exec that the daemon is asked about.
#[derive(Clone, Copy, PartialEq)]
pub enum RecordedBy {
    /// The daemon, before it answers. If it cannot be reached, the client queues the record.
    Daemon,
    /// The caller, once it knows the outcome.
    Caller,
}

pub struct Client {
    dialer: Dialer,
    pub timeout: Duration,
    /// The source under which an exec is permitted in an outage. `None` if it is denied.
    fail_open: Option<Source>,
    cached: tokio::sync::Mutex<CachedLink>,
    state: Waitable<ClientState>,
    last_seq: AtomicU64,
    login_delegation: OnceLock<InheritedDelegation>,
    runtime: tokio::runtime::Runtime,
}

#[derive(Default)]
struct CachedLink {
    link: Option<Arc<Link>>,
    expected_back_by: Option<Instant>,
}

#[derive(Default)]
struct ClientState {
    outbox: Outbox,
    /// The daemon let a request and a ping time out. No request waits for it until it answers
    /// again.
    stalled: bool,
    /// A thread waits for the outbox to empty.
    hurry: bool,
    failed_deliveries: u64,
    is_delivery_failing: bool,
}

impl Client {
    pub fn new(
        endpoint: Endpoint,
        trust: Trust,
        login: Login,
        timeout: Duration,
        fail_open: Option<Source>,
    ) -> Result<Self> {
        Ok(Self {
            dialer: Dialer {
                endpoint,
                trust,
                login: Mutex::new(login),
                is_tacacs_agent: false.into(),
                throttle: Arc::default(),
                person: Arc::default(),
            },
            timeout,
            fail_open,
            cached: CachedLink::default().into(),
            state: Waitable::default(),
            last_seq: AtomicU64::new(0),
            login_delegation: OnceLock::new(),
            runtime: sync::runtime()?,
        })
    }

    pub fn login(&self) -> Login {
        self.dialer.login()
    }

    /// The name of the person behind the login. If the daemon gives it only later, `tell` gets it.
    pub fn person_or_later(&self, tell: impl Fn(&str) + Send + Sync + 'static) -> Option<String> {
        let _ = self.dialer.person.on_learning.set(Box::new(tell));
        self.dialer.person.name.get().cloned()
    }

    /// Opens a separate connection to the same daemon, with the same check of who runs it.
    pub async fn connect(&self) -> Result<Channel, String> {
        let Dialer { endpoint, trust, .. } = &self.dialer;
        endpoint.connect(*trust).await.map_err(|error| format!("{endpoint}: {error}"))
    }

    pub fn event(&self, what: What) -> Event {
        let seq = 1 + self.last_seq.fetch_add(1, Ordering::Relaxed);
        Event { seq, time_micros: now_micros(), what: Some(what), ..Event::default() }
    }

    /// What the verdict on the login delegates. `None` if the login was only recorded.
    pub fn login_delegation(&self) -> Option<&InheritedDelegation> {
        self.login_delegation.get()
    }

    /// Waits for a verdict, or applies the fail policy.
    pub fn ask(&self, event: &Event, recorded_by: RecordedBy) -> Verdict {
        let caller_records = recorded_by == RecordedBy::Caller;
        let in_outage = |outage: Verdict| match self.fail_open {
            Some(source) => Verdict::new(Decision::Allow, source, outage.message),
            None => outage,
        };
        let (verdict, recorded) = match self.send_question(event, caller_records) {
            Ok(verdict) if verdict.decision() == Decision::Unavailable => {
                (in_outage(verdict), false)
            }
            Ok(verdict) => (verdict, !self.dialer.is_tacacs_agent.load(Ordering::Relaxed)),
            Err(Failure::Outage(why)) => (in_outage(Verdict::unavailable(why)), false),
            Err(Failure::Refusal(why)) => {
                (Verdict::new(Decision::Error, Source::Wrapper, why), false)
            }
        };
        if let (Some(What::Start(_)), Some(level @ 0..=15)) = (&event.what, verdict.privilege_level)
        {
            lock(&self.dialer.login).privilege_level = level;
        }
        if event.is_start() {
            let _ = self.login_delegation.set(verdict.delegation.clone().unwrap_or_default());
        }
        if !recorded && !caller_records {
            self.record(Event { verdict: Some(verdict.clone()), ..event.clone() });
        }
        verdict
    }

    fn send_question(&self, event: &Event, caller_records: bool) -> Result<Verdict, Failure> {
        let silence =
            || Failure::Outage(format!("no answer within {} ms", self.timeout.as_millis()));
        let (ticket, records) = {
            let mut state = self.state.lock();
            if state.stalled {
                return Err(silence());
            }
            // Queued records are sent along, which keeps the log in order, unless that would cost
            // time.
            // The order of exit records does not matter, so they never delay a verdict by themselves.
            let free = !self.dialer.is_tacacs_agent.load(Ordering::Relaxed)
                && !state.outbox.has_only_exits();
            // An exec without a delegation can be decided only after the records of its ancestors.
            let needs_them =
                matches!(&event.what, Some(What::Exec(exec)) if exec.delegation.is_none());
            state.outbox.take(|record| {
                free && (needs_them || !record.awaits_verdict())
                    && record.encoded_len() < LARGE_BYTES
            })
        };
        let carries_records = !records.is_empty();
        let request = Request {
            records,
            question: Some(event.clone()),
            caller_records,
            deadline_micros: monotonic_micros() + self.timeout.as_micros() as u64,
            ..Request::default()
        };
        let mut alive = false;
        let answer = self.runtime.block_on(async {
            // One slow verdict is not an outage. A ping tells the two apart.
            let ping = async {
                sleep(self.timeout / 2).await;
                alive = self.exchange(&Request::default()).await.is_ok();
                std::future::pending().await
            };
            tokio::select! {
                biased;
                answer = timeout(self.timeout, self.exchange(&request)) => answer.ok(),
                never = ping => never,
            }
        });
        if carries_records || answer.is_none() {
            self.state.change(|state| {
                state.outbox.settle(ticket, matches!(answer, Some(Ok(_))));
                state.stalled |= answer.is_none() && !alive;
            });
        }
        let verdict = answer
            .ok_or_else(silence)??
            .filter(|verdict| verdict.decision() != Decision::Unspecified);
        verdict.ok_or(Failure::Outage("the daemon's reply holds no verdict".into()))
    }

    /// Sends a request. A restart of the daemon shows only when a link is used, so this tries
    /// twice.
    async fn exchange(&self, request: &Request) -> Result<Option<Verdict>, Failure> {
        if request.encoded_len() > LARGE_BYTES {
            return self.dialer.dial().await?.exchange(&self.dialer, request).await;
        }
        let (link, is_new) = self.link(None).await?;
        match link.exchange(&self.dialer, request).await {
            Err(Failure::Outage(_)) if !is_new => {
                self.link(Some(&link)).await?.0.exchange(&self.dialer, request).await
            }
            answer => answer,
        }
    }

    /// Returns a link, and whether it is new.
    async fn link(&self, failed: Option<&Arc<Link>>) -> Result<(Arc<Link>, bool), Failure> {
        let mut cached = self.cached.lock().await;
        let is_lost = |link: &mut Arc<Link>| {
            link.is_broken() || failed.is_some_and(|failed| Arc::ptr_eq(link, failed))
        };
        if cached.link.take_if(is_lost).is_some() {
            cached.expected_back_by = Some(Instant::now() + RESTART_GRACE.min(self.timeout / 2));
        }
        if let Some(link) = &cached.link {
            return Ok((link.clone(), false));
        }
        loop {
            match self.dialer.dial().await {
                Err(Failure::Outage(_)) if cached.expected_back_by > Some(Instant::now()) => {
                    sleep(BATCH_DELAY).await
                }
                link => return Ok((cached.link.insert(link?.into()).clone(), true)),
            }
        }
    }

    /// Whether a daemon answers at all, even with a refusal.
    pub fn daemon_answers(&self, time_limit: Duration) -> bool {
        let ping = async { timeout(time_limit, self.exchange(&Request::default())).await };
        matches!(self.runtime.block_on(ping), Ok(Ok(_) | Err(Failure::Refusal(_))))
    }

    /// Waits as long as the daemon wants each exec to wait. Returns a denial if it refuses them all,
    /// or if a login that `enforces` could not record another.
    pub fn await_turn(&self, enforces: bool) -> Option<Verdict> {
        let throttle = &self.dialer.throttle;
        std::thread::sleep(throttle.delay());
        // Otherwise a flood of execs that need no verdict could fill the outbox, and go unrecorded.
        if self.state.lock().outbox.has_backlog() {
            self.await_delivery();
        }
        if enforces && self.fail_open.is_none() && !self.state.lock().outbox.has_room() {
            return Some(Verdict::deny(Source::AuditLog, OUTBOX_REFUSAL));
        }
        throttle.refusal()?;
        // The refusal may have ended since the last reply. In an outage, the fail policy applies.
        if !self.daemon_answers(self.timeout) {
            throttle.set(None);
        }
        throttle.refusal().map(|why| Verdict::deny(Source::AuditLog, why))
    }

    /// Waits for the queued records to be delivered, unless the last delivery has failed.
    pub fn await_delivery(&self) {
        if !self.state.lock().is_delivery_failing {
            self.flush(self.timeout);
        }
    }

    /// How long the daemon wants an exec with large arguments to wait.
    pub fn large_exec_delay(&self) -> Duration {
        self.dialer.throttle.large_delay()
    }

    /// Queues a record. The daemon judges one that has no verdict.
    pub fn record(&self, event: Event) {
        let mut state = self.state.lock();
        if state.outbox.has_queued() {
            state.outbox.push(event);
        } else {
            drop(state);
            self.state.change(|state| state.outbox.push(event));
        }
    }

    /// Counts a record that could not be made.
    pub fn count_as_lost(&self) {
        self.state.lock().outbox.lost += 1;
    }

    /// The main loop of the thread that delivers records and notices when a stalled daemon is back.
    pub fn deliver_forever(&self) -> ! {
        let mut pause = BATCH_DELAY;
        loop {
            let stalled =
                self.state.wait_until(|state| state.stalled || state.outbox.has_queued()).stalled;
            if stalled {
                self.await_recovery();
                continue;
            }
            drop(self.state.wait_at_most(pause, |state| state.hurry));
            pause = if self.deliver() { BATCH_DELAY } else { (pause * 2).min(MAX_BACKOFF) };
        }
    }

    fn await_recovery(&self) {
        // This needs a new connection, since the old one may lead to a daemon that was replaced.
        let probe =
            async { self.dialer.dial().await?.exchange(&self.dialer, &Request::default()).await };
        let time_limit = self.timeout.max(MAX_BACKOFF);
        // A refused connection also ends the stall, since requests then fail without waiting.
        if self.runtime.block_on(async { timeout(time_limit, probe).await }).is_ok() {
            self.runtime.block_on(async { *self.cached.lock().await = CachedLink::default() });
            self.state.change(|state| state.stalled = false);
        }
    }

    /// Sends the queued records, and returns whether the daemon took them.
    pub fn deliver(&self) -> bool {
        loop {
            let (ticket, records) = self.state.lock().outbox.take(|_| true);
            let Some(count) = u32::try_from(records.len()).ok().filter(|count| *count > 0) else {
                return true;
            };
            let request = Request { records, ..Request::default() };
            // A server may have to be asked about each record.
            let time_limit = self.timeout.max(MAX_BACKOFF) * count.min(12);
            let sent =
                self.runtime.block_on(async { timeout(time_limit, self.exchange(&request)).await });
            // Such a record would be refused every time, and would block all later records.
            let is_undeliverable =
                matches!(sent, Ok(Err(Failure::Refusal(_)))) && request.encoded_len() > LARGE_BYTES;
            let delivered = is_undeliverable || matches!(sent, Ok(Ok(_)));
            let more = self.state.change(|state| {
                state.outbox.settle(ticket, delivered);
                state.outbox.lost += if is_undeliverable { count.into() } else { 0 };
                self.count_lost(&mut state.outbox);
                state.failed_deliveries += u64::from(!delivered);
                state.is_delivery_failing = !delivered;
                state.hurry &= delivered;
                // A small batch waits for more records, unless a thread waits for the outbox.
                delivered && (state.hurry || count > 100)
            });
            if !more {
                return delivered;
            }
        }
    }

    fn count_lost(&self, outbox: &mut Outbox) {
        if outbox.lost > 0 && outbox.has_room() {
            let count = std::mem::take(&mut outbox.lost);
            outbox.push(self.event(What::Lost(Lost { count })));
        }
    }

    /// Waits until the records are delivered or delivery fails. Returns false on a timeout.
    pub fn flush(&self, time_limit: Duration) -> bool {
        let failures = self.state.change(|state| {
            state.hurry = true;
            state.failed_deliveries
        });
        let over = |state: &ClientState| {
            state.outbox.is_empty() || state.stalled || state.failed_deliveries > failures
        };
        let mut state = self.state.wait_at_most(time_limit, over);
        state.hurry = false;
        over(&state)
    }

    /// Gives up on delivering, and returns what is left.
    pub fn take_undelivered(&self) -> Vec<Event> {
        let outbox = &mut self.state.lock().outbox;
        let mut records = outbox.drain();
        self.count_lost(outbox);
        records.extend(outbox.drain());
        records
    }
}
