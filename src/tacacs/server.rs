//! One server: its kept connections and its health.

use super::{
    connection::{Connection, Fault},
    packet::{Purpose, Reply, Request},
    transport::Transport,
};
use crate::{
    base::{error::Result, sync::lock},
    config::authd::{ServerConfig, TacacsConfig},
    rpc::proto::ServerHealth,
};
use std::{
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};
use tokio::sync::Semaphore;

/// tac_plus serves 32 connections to a client.
const MAX_OPENING: usize = 16;
const PROBE_USER: &str = "session-authd-probe";

pub struct Server {
    pub name: String,
    transport: Transport,
    single_connect: bool,
    timeout: Duration,
    dead_time: Duration,
    /// One for authorization and one for accounting. Some servers answer a connection's requests
    /// in turn, and a command should not wait for a server's disk.
    kept: [Mutex<Option<Arc<Connection>>>; 2],
    opening: Semaphore,
    state: Mutex<State>,
}

struct State {
    health: ServerHealth,
    /// To an authorization. A server's accounting can work while its directory hangs.
    last_reply: Option<Instant>,
    accounting_failed: Option<Instant>,
}

impl Server {
    pub fn new(config: &ServerConfig, settings: &TacacsConfig) -> Result<Self> {
        let transport = Transport::new(config)?;
        let health =
            ServerHealth { address: transport.name(), up: true, ..ServerHealth::default() };
        Ok(Self {
            name: transport.name(),
            transport,
            single_connect: config.single_connect.unwrap_or(true),
            timeout: settings.timeout_ms.into(),
            dead_time: settings.dead_time_ms.into(),
            kept: Default::default(),
            opening: Semaphore::new(MAX_OPENING),
            state: Mutex::new(State { health, last_reply: None, accounting_failed: None }),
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

    /// Asks, and takes the server for dead if it fails while answering nobody else.
    pub async fn exchange(self: Arc<Self>, request: Arc<Request>) -> Result<Reply, String> {
        let began = Instant::now();
        let outcome = self.attempt(&request).await;
        let mut state = lock(&self.state);
        state.health.requests += 1;
        let authorizes = request.purpose == Purpose::Authorize;
        if !authorizes {
            state.accounting_failed = outcome.is_err().then(Instant::now);
        }
        match &outcome {
            Ok(_) => {
                state.last_reply = authorizes.then(Instant::now).or(state.last_reply);
                state.health.last_latency_micros = began.elapsed().as_micros() as u64;
            }
            Err(why) => {
                state.health.failures += 1;
                state.health.last_error.clone_from(why);
                if authorizes && state.health.up && state.last_reply.is_none_or(|last| last < began)
                {
                    tracing::warn!("TACACS+ server {} is down: {why}", self.name);
                    state.health.up = false;
                    tokio::spawn(self.clone().probe_until_up());
                }
            }
        }
        outcome
    }

    /// Any well-formed answer shows that the server is there and has our key, a denial too.
    pub async fn probe(&self) -> Result<Duration, String> {
        let request = Request {
            purpose: Purpose::Authorize,
            privilege_level: 0,
            user: PROBE_USER.into(),
            port: "probe".into(),
            remote_address: String::new(),
            args: vec!["service=shell".into(), "cmd=".into()],
        };
        let began = Instant::now();
        self.attempt(&request).await.map(|_| began.elapsed())
    }

    /// Probes soon, in case it was a blip, and then ever more rarely, up to the dead time.
    async fn probe_until_up(self: Arc<Self>) {
        let mut pause = Duration::from_millis(50);
        while self.probe().await.is_err() {
            tokio::time::sleep(pause.min(self.dead_time)).await;
            pause = pause.saturating_mul(2);
        }
        tracing::info!("TACACS+ server {} is up again", self.name);
        lock(&self.state).health.up = true;
    }

    async fn attempt(&self, request: &Request) -> Result<Reply, String> {
        let kept = &self.kept[usize::from(request.purpose != Purpose::Authorize)];
        let outcome = match tokio::time::timeout(self.timeout, self.converse(request, kept)).await {
            Ok(outcome) => outcome.map_err(|(Fault::Closed(why) | Fault::Broken(why))| why),
            Err(_) => Err(format!("no answer within {} ms", self.timeout.as_millis())),
        };
        if outcome.is_err() {
            *lock(kept) = None;
        }
        outcome
    }

    async fn converse(
        &self,
        request: &Request,
        kept: &Mutex<Option<Arc<Connection>>>,
    ) -> Result<Reply, Fault> {
        let (key, open) =
            (self.transport.key(), || lock(kept).clone().filter(|kept| kept.is_open()));
        // A connection that was kept while we queued for our turn saves opening another.
        let turn = if open().is_none() { Some(self.opening.acquire().await) } else { None };
        let _turn = match open() {
            Some(connection) => {
                drop(turn);
                match connection.exchange(request, true, key).await {
                    Err(Fault::Closed(_)) => Some(self.opening.acquire().await),
                    outcome => return outcome.map(|(reply, _)| reply),
                }
            }
            None => turn,
        };
        // Nothing else may be sent on it until the first reply says whether the server multiplexes.
        let connection = Connection::new(self.transport.connect(self.timeout).await?);
        let (reply, agreed) = connection.exchange(request, self.single_connect, key).await?;
        if agreed && open().is_none() {
            *lock(kept) = Some(connection.into());
        }
        Ok(reply)
    }
}
