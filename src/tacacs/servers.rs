//! The list of servers, tried in order.

use super::{
    Server,
    packet::{Purpose, Request},
    words,
};
use crate::{
    base::{error::Result, text::to_printable},
    config::authd::{AuthdConfig, Oversize, TacacsConfig},
    rpc::{
        Source,
        attribute::{Attribute, MAX_ARGUMENTS, MAX_FIELD_BYTES},
        proto::{Decision, Exec, Login, Verdict},
        reply::{ERROR, interpret},
    },
};
use std::sync::Arc;
use tokio::time::{Instant, timeout};

pub struct Servers {
    pub list: Vec<Arc<Server>>,
    settings: TacacsConfig,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Accounted {
    Stored,
    /// Every server that answered said that it could not store the record.
    Rejected,
    Unreachable,
}

impl Request {
    pub fn new(purpose: Purpose, login: &Login, args: Vec<String>) -> Self {
        Self {
            purpose,
            privilege_level: login.privilege_level as u8,
            user: to_printable(login.user.as_bytes()),
            port: to_printable(login.port.as_bytes()),
            remote_address: to_printable(login.remote_address.as_bytes()),
            args,
        }
    }
}

impl Servers {
    pub fn new(config: &AuthdConfig) -> Result<Self> {
        let list = config
            .servers
            .iter()
            .map(|server| Ok(Server::new(server.get_ref(), &config.tacacs)?.into()));
        Ok(Self { list: list.collect::<Result<_>>()?, settings: config.tacacs.clone() })
    }

    /// A verdict, or as the error what to say if no other method has one.
    pub async fn authorize(
        &self,
        login: &Login,
        exec: &Exec,
        deadline: Instant,
    ) -> Result<Verdict, Verdict> {
        let mut verdict = Verdict::default();
        for (command, args) in exec.for_servers() {
            verdict = match self.request(login, command, args) {
                Some(request) => self.ask_in_turn(request.into(), deadline).await?,
                None => Verdict::deny(
                    Source::Tacacs,
                    format!(
                        "too long for TACACS+, which carries {MAX_ARGUMENTS} arguments of {MAX_FIELD_BYTES} bytes"
                    ),
                ),
            };
            if !verdict.allows() {
                break;
            }
        }
        Ok(verdict)
    }

    fn request(&self, login: &Login, command: &[u8], args: &[Vec<u8>]) -> Option<Request> {
        let end =
            (self.settings.append_cr && !command.is_empty()).then(|| "cmd-arg=<cr>".to_owned());
        let room = MAX_ARGUMENTS - 1 - end.iter().len();
        let mut fields = words::command(command, args, room);
        if self.settings.oversize == Oversize::Truncate {
            fields = words::truncate(fields, room);
        }
        let args = ["service=shell".into()].into_iter().chain(fields).chain(end).collect();
        Some(Request::new(Purpose::Authorize, login, args)).filter(Request::fits)
    }

    async fn ask_in_turn(
        &self,
        request: Arc<Request>,
        deadline: Instant,
    ) -> Result<Verdict, Verdict> {
        let asked: Vec<Attribute> = request.args.iter().map(|arg| Attribute::parse(arg)).collect();
        let (mut failures, mut server_error) = (Vec::new(), None);
        for (position, server) in self.list.iter().enumerate() {
            if !server.is_up() {
                failures.push(format!("{}: {}", server.name, server.health().last_error));
                continue;
            }
            let candidates =
                1 + self.list[position + 1..].iter().filter(|later| later.is_up()).count();
            let share = deadline.saturating_duration_since(Instant::now()) / candidates as u32;
            // The exchange runs on to the server's own timeout, which alone decides its health:
            // a caller in a hurry must not get a server taken for dead.
            let exchange = tokio::spawn(server.clone().exchange(request.clone()));
            let why = match timeout(share, exchange).await {
                Ok(Ok(Ok(reply))) => {
                    let verdict = interpret(reply.status, &reply.message, &asked, &reply.args);
                    let verdict = Verdict { server: server.name.clone(), ..verdict };
                    match verdict.decision() {
                        // RFC 8907, section 4.4: go on as if the server could not be reached.
                        _ if reply.status == ERROR => server_error.insert(verdict).message.clone(),
                        Decision::Unavailable => verdict.message,
                        _ => return Ok(verdict),
                    }
                }
                Ok(Ok(Err(why))) => why,
                _ => format!("no answer within {} ms", share.as_millis()),
            };
            failures.push(format!("{}: {why}", server.name));
        }
        Err(server_error.unwrap_or_else(|| {
            Verdict::unavailable(format!("TACACS+ server {}", failures.join("; ")))
        }))
    }

    pub async fn account(&self, request: Arc<Request>) -> Accounted {
        let mut outcome = Accounted::Unreachable;
        // Nobody waits for this, so even a doubtful server gets its turn, after the others.
        let mut servers: Vec<_> = self.list.iter().collect();
        servers.sort_by_cached_key(|server| !server.health().up);
        for server in servers {
            match server.clone().exchange(request.clone()).await {
                Ok(reply) if reply.status == 1 => return Accounted::Stored,
                Ok(_) => outcome = Accounted::Rejected,
                Err(_) => {}
            }
        }
        outcome
    }
}
