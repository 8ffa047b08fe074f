//! One TACACS+ server: its reusable connections and its health.

use super::{
    connection::{ConnectionError, ServerConnection},
    packet::{RequestPurpose, TacacsReply, TacacsRequest},
    tls,
    transport::Transport,
};
use crate::{
    base::{error::Result, sync::lock},
    config::authd::{ServerConfig, ServerUse, TacacsConfig},
    rpc::{
        proto::{Login, ServerHealth},
        reply::is_verdict,
    },
};
use std::{
    pin::pin,
    sync::{Arc, Mutex, Weak},
    time::{Duration, Instant},
};
use tokio::{sync::Semaphore, time::timeout};

/// Limits the connections being opened at once, since tac_plus serves only 32 per client.
const MAX_OPENING: usize = 16;
pub const PROBE_USER: &str = "session-authd-probe";

pub struct Server {
    pub name: String,
    pub server_use: ServerUse,
    transport: Transport,
    single_connect: bool,
    timeout: Duration,
    dead_time: Duration,
    /// The reusable connections for authorization and for accounting. They are separate because
    /// some servers answer in order, and a command should not wait for the server's disk.
    kept: [Mutex<Option<Arc<ServerConnection>>>; 2],
    opening: Semaphore,
    /// Cross-checks have their own limit, since a user's commands can exhaust `opening`.
    cross_checking: Semaphore,
    state: Mutex<Health>,
}

#[derive(Default)]
struct Health {
    health: ServerHealth,
    /// The last authorization reply. A server's accounting can work while its user directory hangs.
    last_reply: Option<Instant>,
    /// The last reply that said yes or no.
    last_verdict: Option<Instant>,
    accounting_failed: Option<Instant>,
}

/// The result of asking one server for an authorization.
#[derive(Debug, Clone)]
pub struct ServerAnswer {
    pub(super) outcome: Result<TacacsReply, ConnectionError>,
    /// Whether the server gave no verdict on this command while giving verdicts on other requests.
    /// The command is then the cause, so the user must not benefit from a fallback.
    pub(super) failed_on_command: bool,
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

fn has_verdict(outcome: &Result<TacacsReply, ConnectionError>) -> bool {
    match outcome {
        Ok(reply) => is_verdict(reply.status),
        Err(fault) => matches!(fault, ConnectionError::WrongObfuscation(_)),
    }
}

impl Server {
    pub fn new(config: &ServerConfig, settings: &TacacsConfig) -> Result<Self> {
        let transport = Transport::new(config)?;
        let health =
            ServerHealth { address: transport.name(), up: true, ..ServerHealth::default() };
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
        let health = lock(&self.state).health.clone();
        ServerHealth { up: health.up && accounts, ..health }
    }

    pub fn is_up(&self) -> bool {
        lock(&self.state).health.up
    }

    /// False for the dead time after an accounting request has failed.
    pub fn takes_accounting(&self) -> bool {
        lock(&self.state).accounting_failed.is_none_or(|when| when.elapsed() > self.dead_time)
    }

    pub async fn account(&self, request: &TacacsRequest) -> AccountingOutcome {
        let outcome = self.counted_attempt(request).await;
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

    pub async fn authorize(
        self: &Arc<Self>,
        request: &Arc<TacacsRequest>,
        time_limit: Duration,
    ) -> ServerAnswer {
        let suspicious_from = Instant::now() + time_limit.min(self.timeout) / 2;
        // The task runs until the server's own timeout, so that a caller's short deadline cannot
        // get the server marked as down.
        let task =
            tokio::spawn(self.clone().ask_and_track_health(request.clone(), suspicious_from));
        match timeout(time_limit, task).await {
            Ok(Ok(answer)) => answer,
            _ => ServerAnswer {
                outcome: Err(ConnectionError::Silent(time_limit)),
                failed_on_command: !request.is_about_login()
                    && self.has_decided_since(suspicious_from),
            },
        }
    }

    /// Sends a request, and marks the server as down if it fails and has answered no other since.
    async fn ask_and_track_health(
        self: Arc<Self>,
        request: Arc<TacacsRequest>,
        suspicious_from: Instant,
    ) -> ServerAnswer {
        let began = Instant::now();
        let answer = if request.is_about_login() {
            ServerAnswer { outcome: self.counted_attempt(&request).await, failed_on_command: false }
        } else {
            self.ask_about_command(&request, suspicious_from).await
        };
        let mut state = lock(&self.state);
        if let Err(why) = &answer.outcome
            && state.health.up
            && state.last_reply < Some(began)
        {
            tracing::warn!("TACACS+ server {} is down: {why}", self.name);
            state.health.up = false;
            tokio::spawn(Self::probe_until_up(Arc::downgrade(&self)));
        }
        answer
    }

    /// Asks about a command, and cross-checks the server if it gives no verdict. For a slow request
    /// the cross-check runs concurrently, so that both fit in the caller's deadline.
    async fn ask_about_command(
        &self,
        request: &TacacsRequest,
        suspicious_from: Instant,
    ) -> ServerAnswer {
        let mut asking = pin!(self.counted_attempt(request));
        if let Ok(outcome) = tokio::time::timeout_at(suspicious_from.into(), &mut asking).await {
            if has_verdict(&outcome) || !self.cross_check(request).await {
                return ServerAnswer { outcome, failed_on_command: false };
            }
            // The server may have been restarting.
            let outcome = self.counted_attempt(request).await;
            return self.blame_command(request, outcome).await;
        }
        let mut checking = pin!(self.cross_check(request));
        let (outcome, works) = tokio::select! {
            outcome = &mut asking => {
                let works = has_verdict(&outcome) || checking.await;
                (outcome, works)
            }
            works = &mut checking => (asking.await, works),
        };
        if works {
            self.blame_command(request, outcome).await
        } else {
            ServerAnswer { outcome, failed_on_command: false }
        }
    }

    /// Decides whether the command caused a failure, given that the server passed a cross-check. A
    /// connection error is checked and retried again, since the server may have died or restarted.
    async fn blame_command(
        &self,
        request: &TacacsRequest,
        mut outcome: Result<TacacsReply, ConnectionError>,
    ) -> ServerAnswer {
        if !has_verdict(&outcome) && !matches!(outcome, Ok(_) | Err(ConnectionError::Silent(_))) {
            if !self.cross_check(request).await {
                return ServerAnswer { outcome, failed_on_command: false };
            }
            outcome = self.counted_attempt(request).await;
        }
        ServerAnswer { failed_on_command: !has_verdict(&outcome), outcome }
    }

    /// Returns whether the server still gives verdicts, by asking about the same user's login. That
    /// request contains nothing that the user typed.
    async fn cross_check(&self, failed: &TacacsRequest) -> bool {
        let began = Instant::now();
        let check = async {
            let _turn = self.cross_checking.acquire().await;
            if !self.has_decided_since(began)
                && let Ok(connection) = self.connect().await
            {
                let request =
                    TacacsRequest { args: TacacsRequest::login_fields(), ..failed.clone() };
                let outcome = connection.exchange(&request, false, self.transport.key()).await;
                self.note_reply(&outcome.map(|(reply, _)| reply));
            }
        };
        let _ = timeout(self.timeout, check).await;
        self.has_decided_since(began)
    }

    fn has_decided_since(&self, when: Instant) -> bool {
        lock(&self.state).last_verdict >= Some(when)
    }

    fn note_reply(&self, outcome: &Result<TacacsReply, ConnectionError>) {
        let (mut state, now) = (lock(&self.state), Some(Instant::now()));
        if has_verdict(outcome) {
            (state.last_reply, state.last_verdict) = (now, now);
        } else if outcome.is_ok() {
            state.last_reply = now;
        }
    }

    /// Tests the server. Any valid reply, even a denial, shows that it is up and has the same key.
    pub async fn probe(&self) -> Result<Duration, String> {
        let began = Instant::now();
        self.attempt_probe().await.map(|_| began.elapsed()).map_err(|fault| fault.to_string())
    }

    async fn attempt_probe(&self) -> Result<TacacsReply, ConnectionError> {
        let login = Login { user: PROBE_USER.into(), port: "probe".into(), ..Login::default() };
        self.attempt(&TacacsRequest::new(
            RequestPurpose::Authorize,
            &login,
            TacacsRequest::login_fields(),
        ))
        .await
    }

    /// Probes a server that is down, with pauses that double up to the dead time. It stops when the
    /// server answers, or when a reload has replaced it.
    async fn probe_until_up(server: Weak<Self>) {
        let mut pause = Duration::from_millis(50);
        while let Some(server) = server.upgrade() {
            if let Ok(_) | Err(ConnectionError::WrongObfuscation(_)) = server.attempt_probe().await
            {
                tracing::info!("TACACS+ server {} is up again", server.name);
                lock(&server.state).health.up = true;
                return;
            }
            pause = pause.min(server.dead_time);
            drop(server);
            tokio::time::sleep(pause).await;
            pause *= 2;
        }
    }

    async fn counted_attempt(
        &self,
        request: &TacacsRequest,
    ) -> Result<TacacsReply, ConnectionError> {
        let began = Instant::now();
        let outcome = self.attempt(request).await;
        if request.purpose == RequestPurpose::Authorize {
            self.note_reply(&outcome);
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

    async fn attempt(&self, request: &TacacsRequest) -> Result<TacacsReply, ConnectionError> {
        let kept = &self.kept[usize::from(request.purpose != RequestPurpose::Authorize)];
        let outcome = timeout(self.timeout, self.send_request(request, kept)).await;
        let outcome = outcome.unwrap_or(Err(ConnectionError::Silent(self.timeout)));
        if outcome.is_err() {
            *lock(kept) = None;
        }
        outcome
    }

    async fn connect(&self) -> Result<ServerConnection, ConnectionError> {
        let stream = self.transport.connect(self.timeout).await;
        stream
            .map(ServerConnection::new)
            .map_err(|error| ConnectionError::Unreachable(tls::describe(&error)))
    }

    async fn send_request(
        &self,
        request: &TacacsRequest,
        kept: &Mutex<Option<Arc<ServerConnection>>>,
    ) -> Result<TacacsReply, ConnectionError> {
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
        let connection = self.connect().await?;
        let (reply, agreed) = connection.exchange(request, self.single_connect, key).await?;
        if agreed && open().is_none() {
            *lock(kept) = Some(connection.into());
        }
        Ok(reply)
    }
}
