//! `sessionctl explain --ask-servers`: the fields that the daemon would send, and the replies.

use base::{
    error::Result,
    sync,
    text::{quoted_words, sanitized},
};
use daemon_config::authd::{AuthdConfig, Method};
use host::accounts;
use record::mask::Masker;
use rpc::{
    attribute::Attribute,
    proto::{Exec, Login, Verdict},
    reply::status_name,
};
use serde::Serialize;
use std::time::Duration;
use tacacs::{Exchange, Servers, packet::TacacsRequest};
use tokio::time::Instant;

/// The time that the daemon has for a request under the wrapper's default timeout.
const TIMEOUT: Duration = Duration::from_millis(4500);

/// The exchanges with the servers. All that the configured `secrets` match is masked.
#[derive(Serialize, Default)]
pub struct ServerReport {
    exchanges: Vec<MaskedExchange>,
    /// "allow" or "deny"; absent if the next method or the fail policy would decide.
    pub decision: Option<&'static str>,
    pub message: String,
}

#[derive(Serialize)]
struct MaskedExchange {
    server: String,
    request: TacacsRequest,
    /// Absent if no reply came, and `message` then says why.
    status: Option<String>,
    message: String,
    attributes: Vec<String>,
}

/// Asks as the daemon would, with its keys. Nothing is recorded or accounted for. An empty `exec`
/// stands for the start of the login.
pub fn ask(authd: &AuthdConfig, login: &Login, exec: &Exec) -> Result<ServerReport> {
    if !authd.uses(Method::Tacacs) {
        bail!("the daemon's configuration has no TACACS+ server for authorization");
    }
    if authd.is_local(&login.user, &accounts::groups_of(login.account_name())?) {
        let message = format!("{} goes to the local rules alone", login.user);
        return Ok(ServerReport { message, ..ServerReport::default() });
    }
    let (servers, masker) = (Servers::new(authd)?, Masker(authd.secrets.clone()));
    let port = if login.port.is_empty() { "ssh" } else { &login.port };
    let mut login = Login { port: port.into(), enforces_limits: true, ..login.clone() };
    let (runtime, mut report) = (sync::runtime()?, ServerReport::default());
    // The login comes first, since its reply sets the level at which commands are asked about.
    let start = Exec::default();
    for exec in [&start].into_iter().chain(Some(exec).filter(|exec| !exec.command.is_empty())) {
        let masked = servers.requests(&login, &without_secrets(exec, &masker)).unwrap_or_default();
        let hide = |text: &str| {
            let names = [&exec.command, &exec.called].into_iter();
            names.fold(text.to_owned(), |text, name| masker.message(name, &exec.args, &text))
        };
        let notify = |exchange: Exchange| {
            if let Some(request) = masked.get(exchange.request).or(masked.last()) {
                report.exchanges.push(MaskedExchange::new(exchange, request, hide));
            }
        };
        let asking =
            servers.authorize_with_observer(&login, exec, Instant::now() + TIMEOUT, notify);
        let outcome = runtime.block_on(asking);
        let word = |verdict: &Verdict| if verdict.allows() { "allow" } else { "deny" };
        report.decision = outcome.as_ref().ok().map(word);
        let (Ok(verdict) | Err(verdict)) = outcome;
        report.message = hide(&verdict.message);
        if !verdict.allows() {
            break;
        }
        login.privilege_level = verdict.privilege_level.unwrap_or(login.privilege_level);
    }
    Ok(report)
}

pub fn masked_line(authd: &AuthdConfig, exec: &Exec) -> String {
    let args = Masker(authd.secrets.clone()).mask_exec_args(exec);
    quoted_words([&exec.command].into_iter().chain(args.iter()))
}

fn without_secrets(exec: &Exec, masker: &Masker) -> Exec {
    let mut masked = Exec { args: masker.mask_exec_args(exec).into(), ..exec.clone() };
    for alias in &mut masked.aliases {
        let (command, args) = (alias.command.clone(), alias.args.clone());
        let as_exec = Exec { command, args, called: exec.called.clone(), ..Exec::default() };
        alias.args = masker.mask_exec_args(&as_exec).into();
    }
    masked
}

impl MaskedExchange {
    fn new(exchange: Exchange, masked: &TacacsRequest, hide: impl Fn(&str) -> String) -> Self {
        let attribute = |attribute: &Attribute| match attribute.to_string() {
            // An echoed argument can contain just part of a secret, which no pattern would match.
            field if attribute.name == "cmd-arg" && !masked.args.contains(&field) => {
                "cmd-arg=***".into()
            }
            field => hide(&field),
        };
        let (status, message, attributes) = match exchange.answer.reply() {
            Ok(reply) => (
                Some(status_name(reply.status)),
                hide(reply.message.trim_end()),
                reply.args.iter().map(attribute).collect(),
            ),
            Err(why) => (None, why, Vec::new()),
        };
        Self { server: exchange.server, request: masked.clone(), status, message, attributes }
    }
}

impl ServerReport {
    pub fn print(&self) {
        for MaskedExchange { server, request, status, message, attributes } in &self.exchanges {
            let TacacsRequest {
                user, port, remote_address, privilege_level, authen_method, ..
            } = request;
            outln!(
                "to {server}: user={user} port={port} rem_addr={remote_address} priv_lvl={privilege_level} authen_method={authen_method:?}"
            );
            for field in &request.args {
                outln!("  > {field}");
            }
            let status = status.as_deref().unwrap_or("no reply");
            outln!("  < {status}{}", after_colon(message));
            for attribute in attributes {
                outln!("  < {}", sanitized(attribute));
            }
        }
        match self.decision {
            Some(decision) => outln!("the servers say {decision}{}", after_colon(&self.message)),
            None => outln!("no server decides{}", after_colon(&self.message)),
        }
    }
}

fn after_colon(message: &str) -> String {
    if message.is_empty() { String::new() } else { format!(": {}", sanitized(message)) }
}
