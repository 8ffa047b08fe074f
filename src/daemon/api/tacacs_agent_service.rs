//! The `tacacsrs.agent.v1` service, for clients that were written against tacacs-rs.

use super::{requester::Requester, tacacs_agent_exec};
use crate::state::{DEFAULT_TIMEOUT, Daemon};
use base::text::unescape;
use host::paths;
use rpc::{
    REVISION, Source,
    agent_v1::{
        AccountingReply, AccountingRequest, AccountingResponse, AccountingStatus,
        AuthenticationContext, AuthorizationReply, AuthorizationRequest, AuthorizationResponse,
        AuthorizationStatus, ServiceError, accounting_reply, authorization_reply,
        tacacs_agent_server::TacacsAgent,
    },
    attribute::Attribute,
    now_micros,
    proto::{Authentication, Decision, Event, Exec, Login, Start, Verdict, event::What},
};
use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering},
};
use tokio::time::Instant;
use tonic::{Request, Response, Status};

pub struct TacacsAgentService(pub Arc<Daemon>);

#[tonic::async_trait]
impl TacacsAgent for TacacsAgentService {
    async fn authorization(
        &self,
        call: Request<AuthorizationRequest>,
    ) -> Result<Response<AuthorizationReply>, Status> {
        let (requester, request) = (Requester::of(&call)?, call.into_inner());
        requester.throttle(&request, 1).await;
        let result = match self.authorize(&requester, request).await {
            Ok(response) => authorization_reply::Result::Response(response),
            Err(error) => authorization_reply::Result::Error(error),
        };
        Ok(Response::new(AuthorizationReply { result: Some(result) }))
    }

    async fn accounting(
        &self,
        call: Request<AccountingRequest>,
    ) -> Result<Response<AccountingReply>, Status> {
        let (requester, request) = (Requester::of(&call)?, call.into_inner());
        requester.throttle(&request, 1).await;
        let result = match self.account(&requester, request).await {
            Ok(response) => accounting_reply::Result::Response(response),
            Err(error) => accounting_reply::Result::Error(error),
        };
        Ok(Response::new(AccountingReply { result: Some(result) }))
    }
}

impl TacacsAgentService {
    async fn authorize(
        &self,
        requester: &Requester,
        request: AuthorizationRequest,
    ) -> Result<AuthorizationResponse, ServiceError> {
        let authentication = match request.authentication_context() {
            AuthenticationContext::Unauthenticated => Authentication::None.into(),
            _ => Authentication::Unknown.into(),
        };
        let AuthorizationRequest { user, port, remote_address, privilege_level, args, .. } =
            request;
        let login = Login {
            user,
            port,
            remote_address,
            privilege_level,
            authentication,
            revision: REVISION,
            ..Login::default()
        };
        let verified = requester.verify(&self.0, login).await.map_err(refusal)?;
        let (command, words) = command_line(args)?;
        let mut event = event(&command, &words, requester).await;
        event.verdict = Some(match self.0.refusal(&verified.login, &event) {
            Some(refusal) => refusal,
            None => self.judge(&verified.login, event.clone()).await,
        });
        // These clients do their own accounting.
        self.0.record_answer(&verified.login, &verified.reporter, &mut event).await;
        let verdict = event.verdict.unwrap_or_default();

        let status = match verdict.decision() {
            Decision::Allow => AuthorizationStatus::PassAdd,
            Decision::Deny => AuthorizationStatus::Fail,
            Decision::Error => AuthorizationStatus::Error,
            Decision::Unavailable | Decision::Unspecified => {
                return Err(ServiceError::outage(verdict.message));
            }
        };
        let level = verdict.privilege_level.map(|level| Attribute::new("priv-lvl", level));
        Ok(AuthorizationResponse {
            server: if verdict.server.is_empty() { verdict.source } else { verdict.server },
            status: status.into(),
            server_message: verdict.message,
            args: Vec::from_iter(level),
            data: String::new(),
        })
    }

    async fn judge(&self, login: &Login, mut event: Event) -> Verdict {
        if let Some(What::Exec(exec)) = &mut event.what {
            *exec = tacacs_agent_exec::complete(&self.0, login, std::mem::take(exec)).await;
        }
        self.0.judge(login, &event, Instant::now() + DEFAULT_TIMEOUT).await
    }

    async fn account(
        &self,
        requester: &Requester,
        request: AccountingRequest,
    ) -> Result<AccountingResponse, ServiceError> {
        let AccountingRequest { user, port, remote_address, command, command_arguments } = request;
        let login = Login { user, port, remote_address, privilege_level: 1, ..Login::default() };
        let mut verified = requester.verify(&self.0, login).await.map_err(refusal)?;
        if command.is_empty() {
            return Err(ServiceError::refusal("the record names no command"));
        }
        // The service has no session ids, and the task id is made from one.
        verified.login.session = format!("accounting-{}", now_micros());
        let event = Event {
            verdict: Some(Verdict::allow(Source::Client)),
            ..event(&command, &command_arguments, requester).await
        };
        self.0.record_all(&verified.login, Some(&verified.reporter), vec![event]).await;
        Ok(AccountingResponse {
            server: "session-authd".into(),
            status: AccountingStatus::Success.into(),
            ..Default::default()
        })
    }
}

fn refusal(status: Status) -> ServiceError {
    ServiceError::refusal(status.message())
}

fn command_line(args: Vec<Attribute>) -> Result<(String, Vec<String>), ServiceError> {
    let (mut is_shell, mut command, mut words) = (false, None, Vec::new());
    for arg in args {
        match &*arg.name {
            "service" if arg.value == "shell" => is_shell = true,
            "cmd" if command.is_none() => command = Some(arg.value),
            "cmd-arg" => words.push(arg.value),
            // Plugins for bash send these. They say nothing about what runs.
            "task_id" | "protocol" => {}
            _ if !arg.mandatory && arg.name != "cmd" => {}
            _ => return Err(ServiceError::refusal(format!("`{arg}` is not understood"))),
        }
    }
    let command = command.unwrap_or_default();
    if !is_shell || (command.is_empty() && !words.is_empty()) {
        return Err(ServiceError::refusal(
            "a request has service=shell, then cmd, then any cmd-arg",
        ));
    }
    Ok((command, words))
}

async fn event(command: &str, words: &[String], requester: &Requester) -> Event {
    static SEQ: AtomicU64 = AtomicU64::new(1);
    let what = match command {
        "" => What::Start(Start {}),
        _ => What::Exec(Exec {
            command: tacacs_agent_exec::resolve(unescape(command), requester.is_operator()).await,
            called: paths::basename(command.as_bytes()).into(),
            args: words.iter().map(|word| unescape(word)).collect(),
            ..Exec::default()
        }),
    };
    Event {
        seq: SEQ.fetch_add(1, Ordering::Relaxed),
        time_micros: now_micros(),
        what: Some(what),
        ..Event::default()
    }
}
