//! The list of servers, asked in order.

use super::{
    AccountingOutcome, Server, ServerAnswer, authorization, connection::ConnectionError,
    packet::TacacsRequest, server::Condition,
};
use base::{error::Result, text::sanitized};
use daemon_config::authd::{AskAbout, AuthdConfig, ServerUse, TacacsConfig};
use rpc::{
    Source,
    attribute::{Attribute, MAX_ARGUMENTS, MAX_FIELD_BYTES},
    proto::{Decision, Exec, Login, Verdict},
    reply::{ERROR, ReplyOptions, interpret, is_verdict},
};
use std::sync::Arc;
use tokio::{
    task::JoinSet,
    time::{Instant, sleep},
};

const MAX_NAMES_SHOWN: usize = 5;

pub struct Servers {
    pub list: Vec<Arc<Server>>,
    pub settings: TacacsConfig,
}

/// One request to one server.
pub struct Exchange {
    /// The request's index in [`Servers::requests`].
    pub request: usize,
    pub server: String,
    pub answer: ServerAnswer,
}

/// The server may well permit the same command without the user's variables, so a denial names them.
fn with_variables_named(mut denial: Verdict, exec: &Exec) -> Verdict {
    let names = exec.variables_to_name().take(MAX_NAMES_SHOWN).map(|one| sanitized(&one.name));
    let names = Vec::from_iter(names).join(", ");
    if !names.is_empty() {
        let end = if denial.message.is_empty() { "" } else { "; " };
        denial.message.insert_str(0, &format!("it was asked about with {names} set{end}"));
    }
    denial
}

impl Servers {
    pub fn new(config: &AuthdConfig) -> Result<Self> {
        let list = config
            .servers
            .iter()
            .map(|server| Ok(Server::new(server.get_ref(), &config.tacacs)?.into()));
        Ok(Self { list: list.collect::<Result<_>>()?, settings: config.tacacs.clone() })
    }

    fn servers_for(&self, server_use: ServerUse) -> Vec<&Arc<Server>> {
        self.list.iter().filter(|server| server.server_use.includes(server_use)).collect()
    }

    /// Returns the requests that a server must all permit, or `None` if the exec is too long.
    pub fn requests(&self, login: &Login, exec: &Exec) -> Option<Vec<TacacsRequest>> {
        authorization::requests(&self.settings, login, exec)
    }

    /// Returns the servers' verdict. `Err` has the verdict to use if no other method gives one.
    /// `notify` is called after each exchange.
    pub async fn authorize_with_observer(
        &self,
        login: &Login,
        exec: &Exec,
        deadline: Instant,
        mut notify: impl FnMut(Exchange),
    ) -> Result<Verdict, Verdict> {
        let Some(requests) = self.requests(login, exec) else {
            let limit = format!("{MAX_ARGUMENTS} arguments of {MAX_FIELD_BYTES} bytes");
            let why = format!("too long for TACACS+, which carries {limit}");
            return Ok(Verdict::deny(Source::Tacacs, why));
        };
        let options = ReplyOptions {
            enforces_limits: login.enforces_limits && exec.command.is_empty(),
            ignored: &self.settings.ignore_attributes,
            lenient: self.settings.ask_about == AskAbout::Typed,
        };
        let mut verdict = Verdict::default();
        for (position, request) in requests.into_iter().enumerate() {
            let report = |server: &Server, answer| {
                notify(Exchange { request: position, server: server.name.clone(), answer })
            };
            verdict = match self.ask_in_turn(request.into(), options, deadline, report).await {
                Ok(verdict) => verdict,
                Err(failure) if position == 0 => return Err(failure),
                // No fallback: a user controls the number of requests, and could force a timeout.
                Err(failure) => Verdict::new(Decision::Error, Source::Tacacs, failure.message),
            };
            if !verdict.allows() {
                return Ok(with_variables_named(verdict, exec));
            }
        }
        Ok(verdict)
    }

    async fn ask_in_turn(
        &self,
        request: Arc<TacacsRequest>,
        options: ReplyOptions<'_>,
        deadline: Instant,
        mut report: impl FnMut(&Server, ServerAnswer),
    ) -> Result<Verdict, Verdict> {
        let asked: Vec<Attribute> = request.args.iter().map(|arg| Attribute::parse(arg)).collect();
        let (mut server_error, mut is_answering) = (None, None);
        let mut servers = self.servers_for(ServerUse::Authorization);
        servers.sort_by_cached_key(|server| server.condition());
        let (silent, servers): (Vec<_>, Vec<_>) =
            servers.into_iter().partition(|server| server.condition() == Condition::Silent);
        let last_error =
            |server: &Arc<Server>| format!("{}: {}", server.name, server.health().last_error);
        let mut failures = Vec::from_iter(silent.into_iter().map(last_error));
        // A slow server is still waited for while the next ones are asked.
        let (mut unasked, mut waiting) = (servers.into_iter(), JoinSet::new());
        loop {
            let mut share = deadline.saturating_duration_since(Instant::now());
            if let Some(server) = unasked.next().cloned() {
                share = server.timeout.min(share / (1 + unasked.len() as u32));
                let answer = server.clone().authorize(request.clone(), deadline);
                waiting.spawn(async move { (server, answer.await) });
            }
            let answered = tokio::select! {
                answered = waiting.join_next() => answered,
                () = sleep(share), if unasked.len() > 0 => continue,
            };
            let Some(Ok((server, answer))) = answered else { break };
            report(&server, answer.clone());
            let with_server = |verdict| Verdict { server: server.name.clone(), ..verdict };
            let why = match answer.outcome {
                Ok(reply) => {
                    let verdict = with_server(interpret(
                        reply.status,
                        &reply.message,
                        &asked,
                        &reply.args,
                        options,
                    ));
                    if is_verdict(reply.status) {
                        return Ok(verdict);
                    }
                    // RFC 8907, section 4.4: go on as if the server could not be reached.
                    if reply.status == ERROR {
                        server_error = Some(verdict.clone());
                    }
                    verdict.message
                }
                Err(ConnectionError::WrongObfuscation(why)) => {
                    return Ok(with_server(Verdict::deny(Source::Tacacs, why)));
                }
                Err(fault) => fault.to_string(),
            };
            if answer.answers_others {
                let colon = if why.is_empty() { "" } else { ": " };
                let why = format!("it answers other requests, but not this one{colon}{why}");
                is_answering =
                    Some(with_server(Verdict::new(Decision::Error, Source::Tacacs, why)));
            }
            failures.push(format!("{}: {why}", server.name));
        }
        let outage = || Verdict::unavailable(format!("TACACS+ server {}", failures.join("; ")));
        is_answering.ok_or_else(|| server_error.unwrap_or_else(outage))
    }

    pub async fn account(&self, request: &TacacsRequest) -> AccountingOutcome {
        let mut best = AccountingOutcome::Unreachable;
        // No command waits for accounting, so servers that seem down are tried too, but last.
        let mut servers = self.servers_for(ServerUse::Accounting);
        servers.sort_by_cached_key(|server| !server.health().up);
        for server in servers {
            best = best.max(server.account(request).await);
            if best == AccountingOutcome::Stored {
                break;
            }
        }
        best
    }
}
