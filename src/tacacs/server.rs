//! One TACACS+ server: its reusable connections and its health.

use super::{
    connection::{ConnectionError, ServerConnection},
    packet::{RequestPurpose, TacacsReply, TacacsRequest},
    tls,
    transport::Transport,
};
use base::{error::Result, sync::lock};
use daemon_config::authd::{ServerConfig, ServerUse, TacacsConfig};
use rpc::{
    proto::{Login, ServerHealth},
    reply::is_verdict,
};
use std::{
    pin::pin,
    sync::{Arc, Mutex, Weak},
    time::Duration,
};
use tokio::{
    sync::Semaphore,
    time::{Instant, timeout, timeout_at},
};

/// Limits the connections being opened at once, since tac_plus serves only 32 per client.
const MAX_OPENING: usize = 16;
pub const PROBE_USER: &str = "session-authd-probe";

pub struct Server {
    pub name: String,
    pub server_use: ServerUse,
    transport: Transport,
    single_connect: bool,
    /// After this long without an answer, the next server is asked as well.
    pub(super) timeout: Duration,
    dead_time: Duration,
    /// The reusable connections for authorization and for accounting. They are separate because
    /// some servers answer in order, and a command should not wait for the server's disk.
    kept: [Mutex<Option<Arc<ServerConnection>>>; 2],
    opening: Semaphore,
    /// Cross-checks have their own limit, since a user's commands can exhaust `opening`.
    cross_checking: Semaphore,
    state: Mutex<Health>,
}

/// The order in which servers are asked.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Condition {
    #[default]
    Up,
    /// The server is slow, or fails at once. It is asked if no other gives a verdict.
    Doubtful,
    /// The server has let all the time of a request pass. Only probes are sent until it answers one.
    Silent,
}

#[derive(Default)]
struct Health {
    condition: Condition,
    health: ServerHealth,
    /// The last authorization reply. A server's accounting can work while its user directory hangs.
    last_reply: Option<Instant>,
    /// The last reply that said yes or no.
    last_verdict: Option<Instant>,
    accounting_failed: Option<Instant>,
}

type Outcome = Result<TacacsReply, ConnectionError>;

/// The result of asking one server for an authorization.
#[derive(Debug, Clone)]
pub struct ServerAnswer {
    pub(super) outcome: Outcome,
    /// Whether the server gave no verdict on this request while giving verdicts on others. That is
    /// no outage, so the user must not benefit from a fallback.
    pub(super) answers_others: bool,
}

impl ServerAnswer {
    pub fn reply(&self) -> Result<&TacacsReply, String> {
        self.outcome.as_ref().map_err(ToString::to_string)
    }
}

/// The result of sending an accounting record, ordered from worst to best.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum AccountingOutcome {
    Unreachable,
    /// The server hung up or stayed silent, which the record may have caused.
    Unanswered,
    /// The server said that it could not store the record.
    Rejected,
    Stored,
}

#[derive(Clone, Copy)]
struct Timing {
    began: Instant,
    /// From now on the request counts as slow, and the server is cross-checked.
    suspicious_from: Instant,
    until: Instant,
}

async fn by(until: Instant, exchange: impl Future<Output = Outcome>) -> Outcome {
    let silence = ConnectionError::Silent(until.saturating_duration_since(Instant::now()));
    timeout_at(until, exchange).await.unwrap_or(Err(silence))
}

fn probe_request() -> TacacsRequest {
    let login = Login { user: PROBE_USER.into(), port: "probe".into(), ..Login::default() };
    TacacsRequest::new(RequestPurpose::Authorize, &login, TacacsRequest::login_fields())
}

fn has_verdict(outcome: &Outcome) -> bool {
    match outcome {
        Ok(reply) => is_verdict(reply.status),
        Err(fault) => matches!(fault, ConnectionError::WrongObfuscation(_)),
    }
}

impl Server {
    pub fn new(config: &ServerConfig, settings: &TacacsConfig) -> Result<Self> {
        let transport = Transport::new(config)?;
        let health = ServerHealth { address: transport.name(), ..ServerHealth::default() };
        Ok(Self {
            name: transport.name(),
            server_use: config.server_use(),
            transport,
            single_connect: config.single_connect.unwrap_or(true),
            timeout: settings.timeout_ms.into(),
            dead_time: settings.dead_time_ms.into(),
            kept: Default::default(),
            opening: Semaphore::new(MAX_OPENING),
            cross_checking: Semaphore::new(1),
            state: Mutex::new(Health { health, ..Health::default() }),
        })
    }

    pub fn health(&self) -> ServerHealth {
        let accounts = self.takes_accounting();
        let state = lock(&self.state);
        ServerHealth { up: state.condition == Condition::Up && accounts, ..state.health.clone() }
    }

    pub fn condition(&self) -> Condition {
        lock(&self.state).condition
    }

    /// False for the dead time after an accounting request has failed.
    pub fn takes_accounting(&self) -> bool {
        lock(&self.state).accounting_failed.is_none_or(|when| when.elapsed() > self.dead_time)
    }

    pub async fn account(&self, request: &TacacsRequest) -> AccountingOutcome {
        let outcome = self.counted_attempt(request, Instant::now() + self.timeout).await;
        lock(&self.state).accounting_failed = outcome.is_err().then(Instant::now);
        match outcome {
            Ok(reply) if reply.status == 1 => AccountingOutcome::Stored,
            Ok(_) => AccountingOutcome::Rejected,
            Err(ConnectionError::Closed(_) | ConnectionError::Silent(_)) => {
                AccountingOutcome::Unanswered
            }
            Err(_) => AccountingOutcome::Unreachable,
        }
    }

    /// Waits for the server's answer until `deadline`, however long its `timeout` is.
    pub async fn authorize(
        self: Arc<Self>,
        request: Arc<TacacsRequest>,
        deadline: Instant,
    ) -> ServerAnswer {
        let began = Instant::now();
        let time_limit = deadline.saturating_duration_since(began);
        // A caller's short deadline must not get the server marked as silent.
        let timing = Timing {
            began,
            suspicious_from: began + time_limit.min(self.timeout) / 2,
            until: deadline.max(began + self.timeout),
        };
        let task = tokio::spawn(self.clone().ask_and_track_health(request, timing));
        match timeout_at(deadline, task).await {
            Ok(Ok(answer)) => answer,
            _ => ServerAnswer {
                outcome: Err(ConnectionError::Silent(time_limit)),
                answers_others: self.has_decided_since(timing.suspicious_from),
            },
        }
    }

    async fn ask_and_track_health(
        self: Arc<Self>,
        request: Arc<TacacsRequest>,
        timing: Timing,
    ) -> ServerAnswer {
        let mut asking = pin!(self.ask(&request, timing));
        let answer = match timeout(self.timeout, &mut asking).await {
            Ok(answer) => answer,
            Err(_) => {
                self.note_failure(
                    timing,
                    &ConnectionError::Silent(self.timeout),
                    Condition::Doubtful,
                );
                asking.await
            }
        };
        if let Err(why) = &answer.outcome {
            let is_late = timing.began.elapsed() >= self.timeout;
            self.note_failure(
                timing,
                why,
                if is_late { Condition::Silent } else { Condition::Doubtful },
            );
        }
        answer
    }

    /// Lowers the server's condition, unless it has answered another request meanwhile.
    fn note_failure(self: &Arc<Self>, timing: Timing, why: &ConnectionError, condition: Condition) {
        let mut state = lock(&self.state);
        if state.last_reply >= Some(timing.began) {
            return;
        }
        if state.condition == Condition::Up {
            tracing::warn!("TACACS+ server {} is down: {why}", self.name);
            state.health.last_error = why.to_string();
            tokio::spawn(Self::probe_until_up(Arc::downgrade(self)));
        }
        state.condition = state.condition.max(condition);
    }

    /// Sends a request, and cross-checks the server if it gives no verdict. For a slow request the
    /// cross-check runs concurrently, so that both fit in the caller's deadline.
    async fn ask(&self, request: &TacacsRequest, timing: Timing) -> ServerAnswer {
        let mut asking = pin!(self.counted_attempt(request, timing.until));
        // The user's login stands in for a command, since it contains nothing that they typed.
        let login = || TacacsRequest { args: TacacsRequest::login_fields(), ..request.clone() };
        let other = || if request.is_about_login() { probe_request() } else { login() };
        if let Ok(outcome) = timeout_at(timing.suspicious_from, &mut asking).await {
            // An ERROR on a login is how a server says that its user directory is down.
            let is_settled = has_verdict(&outcome) || (request.is_about_login() && outcome.is_ok());
            if is_settled || !self.cross_check(&other(), None, timing).await {
                return ServerAnswer { outcome, answers_others: false };
            }
            // The server may have been restarting.
            let outcome = self.counted_attempt(request, timing.until).await;
            return self.blame_request(request, &other(), outcome, timing).await;
        }
        // Some servers answer in order, so later requests need another connection.
        *lock(self.kept_for(request)) = None;
        let (other, probe) = (other(), (!request.is_about_login()).then(probe_request));
        let mut checking = pin!(self.cross_check(&other, probe.as_ref(), timing));
        let (outcome, works) = tokio::select! {
            outcome = &mut asking => {
                let works = has_verdict(&outcome) || checking.await;
                (outcome, works)
            }
            works = &mut checking => (asking.await, works),
        };
        if works {
            self.blame_request(request, &other, outcome, timing).await
        } else {
            ServerAnswer { outcome, answers_others: false }
        }
    }

    /// Decides whether the request caused a failure, given that the server passed a cross-check. A
    /// connection error is checked and retried again, since the server may have died or restarted.
    async fn blame_request(
        &self,
        request: &TacacsRequest,
        other: &TacacsRequest,
        mut outcome: Outcome,
        timing: Timing,
    ) -> ServerAnswer {
        let has_time = Instant::now() < timing.until;
        if has_time && !has_verdict(&outcome) && outcome.is_err() {
            if !self.cross_check(other, None, timing).await {
                return ServerAnswer { outcome, answers_others: false };
            }
            outcome = self.counted_attempt(request, timing.until).await;
        }
        ServerAnswer { answers_others: !has_verdict(&outcome), outcome }
    }

    /// Returns whether the server still gives verdicts, by sending one or two other requests.
    async fn cross_check(
        &self,
        one: &TacacsRequest,
        another: Option<&TacacsRequest>,
        timing: Timing,
    ) -> bool {
        let began = Instant::now();
        // The first verdict ends both.
        let send = async |request: Option<&TacacsRequest>| {
            if let Some(request) = request.filter(|_| !self.has_decided_since(began)) {
                self.note_reply(&self.attempt_apart(request, timing.until).await, began);
            }
            if self.has_decided_since(began) { Err(()) } else { Ok(()) }
        };
        let check = async {
            let _turn = self.cross_checking.acquire().await;
            tokio::try_join!(send(Some(one)), send(another))
        };
        let _ = timeout_at(timing.until, check).await;
        self.has_decided_since(began)
    }

    fn has_decided_since(&self, when: Instant) -> bool {
        lock(&self.state).last_verdict >= Some(when)
    }

    /// Any valid reply, even a denial, shows that the server is there and has the same key.
    fn note_reply(&self, outcome: &Outcome, asked: Instant) {
        if outcome.is_err() && !has_verdict(outcome) {
            return;
        }
        let (mut state, now) = (lock(&self.state), Instant::now());
        state.last_reply = Some(now);
        if has_verdict(outcome) {
            state.last_verdict = Some(now);
        }
        let shown = if now - asked <= self.timeout { Condition::Up } else { Condition::Doubtful };
        if shown == Condition::Up && state.condition != Condition::Up {
            tracing::info!("TACACS+ server {} is up again", self.name);
        }
        state.condition = state.condition.min(shown);
    }

    /// Tests the server, and returns how long it took to answer.
    pub async fn probe(&self) -> Result<Duration, String> {
        let began = Instant::now();
        let outcome = self.attempt_apart(&probe_request(), began + self.timeout).await;
        outcome.map(|_| began.elapsed()).map_err(|fault| fault.to_string())
    }

    /// Probes a server until it is up, or a reload has replaced it. The intervals double up to the
    /// dead time, for which each probe waits, so that a silent server always has one to answer.
    async fn probe_until_up(server: Weak<Self>) {
        let mut interval = Duration::from_millis(50);
        while let Some(server) =
            server.upgrade().filter(|server| server.condition() != Condition::Up)
        {
            let began = Instant::now();
            let until = began + server.timeout.max(server.dead_time);
            server.note_reply(&server.attempt_apart(&probe_request(), until).await, began);
            interval = interval.min(server.dead_time);
            drop(server);
            tokio::time::sleep_until(began + interval).await;
            interval *= 2;
        }
    }

    async fn counted_attempt(&self, request: &TacacsRequest, until: Instant) -> Outcome {
        let began = Instant::now();
        let outcome = by(until, self.send_request(request, until)).await;
        if outcome.is_err() {
            *lock(self.kept_for(request)) = None;
        }
        if request.purpose == RequestPurpose::Authorize {
            self.note_reply(&outcome, began);
        }
        let health = &mut lock(&self.state).health;
        health.requests += 1;
        match &outcome {
            Ok(_) => health.last_latency_micros = began.elapsed().as_micros() as u64,
            Err(why) => {
                health.failures += 1;
                health.last_error = why.to_string();
            }
        }
        outcome
    }

    fn kept_for(&self, request: &TacacsRequest) -> &Mutex<Option<Arc<ServerConnection>>> {
        &self.kept[usize::from(request.purpose != RequestPurpose::Authorize)]
    }

    /// Sends a request on a connection of its own, where it neither waits for another nor delays one.
    async fn attempt_apart(&self, request: &TacacsRequest, until: Instant) -> Outcome {
        let exchange = async {
            let connection = self.connect(until).await?;
            Ok(connection.exchange(request, false, self.transport.key()).await?.0)
        };
        by(until, exchange).await
    }

    async fn connect(&self, until: Instant) -> Result<ServerConnection, ConnectionError> {
        let stream = self.transport.connect(until.saturating_duration_since(Instant::now())).await;
        stream
            .map(ServerConnection::new)
            .map_err(|error| ConnectionError::Unreachable(tls::describe(&error)))
    }

    async fn send_request(&self, request: &TacacsRequest, until: Instant) -> Outcome {
        let kept = self.kept_for(request);
        let (key, open) =
            (self.transport.key(), || lock(kept).clone().filter(|kept| kept.is_open()));
        // Another request may open a reusable connection while this one waits, so check again.
        let turn = if open().is_none() { Some(self.opening.acquire().await) } else { None };
        let _turn = match open() {
            Some(connection) => {
                drop(turn);
                match connection.exchange(request, true, key).await {
                    Err(ConnectionError::Closed(_)) => Some(self.opening.acquire().await),
                    outcome => return outcome.map(|(reply, _)| reply),
                }
            }
            None => turn,
        };
        // The new connection is not shared until its first reply says whether the server
        // multiplexes.
        let connection = self.connect(until).await?;
        let (reply, agreed) = connection.exchange(request, self.single_connect, key).await?;
        if agreed && open().is_none() {
            *lock(kept) = Some(connection.into());
        }
        Ok(reply)
    }
}
