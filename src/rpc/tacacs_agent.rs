//! Translating requests for a daemon that has only the `tacacsrs.agent.v1` service.

use super::{
    Source,
    agent_v1::{
        AccountingRequest, AuthenticationContext, AuthorizationRequest, DeliveryState,
        FailureCategory, FailurePhase, RetryAdvice, ServiceError, accounting_reply,
        authorization_reply, tacacs_agent_client::TacacsAgentClient,
    },
    attribute::{Attribute, passed_on, to_ascii},
    failure::Failure,
    proto::{Decision, Event, Exec, Login, Request, Verdict},
    reply::{ReplyOptions, interpret},
};
use tonic::transport::Channel;

type Agent = TacacsAgentClient<Channel>;

impl ServiceError {
    pub fn refusal(message: impl ToString) -> Self {
        Self {
            message: message.to_string(),
            server: String::new(),
            retriable: false,
            category: FailureCategory::InvalidRequest.into(),
            phase: FailurePhase::Validation.into(),
            delivery: DeliveryState::NotSent.into(),
            retry_advice: RetryAdvice::Never.into(),
        }
    }

    pub fn outage(message: impl ToString) -> Self {
        Self {
            retriable: true,
            category: FailureCategory::Unavailable.into(),
            phase: FailurePhase::Routing.into(),
            retry_advice: RetryAdvice::AfterRecovery.into(),
            ..Self::refusal(message)
        }
    }

    /// `retry_advice` cannot decide this. It is "never" for a server that hangs, since that server
    /// may have received the request.
    fn is_outage(&self) -> bool {
        use FailureCategory::{InvalidRequest, Unclassified, Unspecified};
        let blames_the_service =
            !matches!(self.category(), Unspecified | Unclassified | InvalidRequest);
        self.retriable || (blames_the_service && self.phase() != FailurePhase::Validation)
    }
}

impl From<ServiceError> for Failure {
    fn from(error: ServiceError) -> Self {
        if error.is_outage() { Self::Outage(error.message) } else { Self::Refusal(error.message) }
    }
}

pub async fn exchange(
    channel: Channel,
    login: &Login,
    request: &Request,
) -> Result<Option<Verdict>, Failure> {
    let mut agent = Agent::new(channel);
    for record in &request.records {
        account(&mut agent, login, record).await?;
    }
    let command = match &request.question {
        Some(question) => question.as_command().unwrap_or_default(),
        // The service has no ping, but asking about the login again does no harm.
        None if request.records.is_empty() => Default::default(),
        None => return Ok(None),
    };
    authorize(&mut agent, login, &command).await.map(Some)
}

async fn authorize(agent: &mut Agent, login: &Login, exec: &Exec) -> Result<Verdict, Failure> {
    let mut verdict = Verdict::default();
    for (command, args) in exec.for_servers() {
        let words = args.iter().map(|arg| Attribute::new("cmd-arg", to_ascii(arg)));
        let head = [Attribute::new("service", "shell"), Attribute::new("cmd", to_ascii(command))];
        let mut asked: Vec<Attribute> = head.into_iter().chain(words).collect();
        if !command.is_empty() {
            asked.extend(passed_on(login).map(|field| Attribute::parse(&field)));
        }
        let enforces_limits = login.enforces_limits && command.is_empty();
        let options = ReplyOptions { enforces_limits, ..ReplyOptions::default() };
        let request = AuthorizationRequest {
            user: login.user.clone(),
            port: login.port.clone(),
            remote_address: login.remote_address.clone(),
            privilege_level: login.privilege_level,
            args: asked.clone(),
            authentication_context: AuthenticationContext::TacacsAscii.into(),
        };
        verdict = match agent.authorization(request).await?.into_inner().result {
            Some(authorization_reply::Result::Response(response)) => {
                let status = u8::try_from(response.status).unwrap_or(0);
                Verdict {
                    server: response.server,
                    ..interpret(status, &response.server_message, &asked, &response.args, options)
                }
            }
            Some(authorization_reply::Result::Error(error)) if !error.is_outage() => Verdict {
                server: error.server,
                ..Verdict::new(Decision::Error, Source::Tacacs, error.message)
            },
            // The daemon itself has answered, so the connection is kept.
            Some(authorization_reply::Result::Error(error)) => Verdict::unavailable(error.message),
            None => Verdict::unavailable("the daemon's reply is empty"),
        };
        if !verdict.allows() {
            break;
        }
    }
    Ok(verdict)
}

/// The service accepts records only of commands that ran.
async fn account(agent: &mut Agent, login: &Login, record: &Event) -> Result<(), Failure> {
    let ran =
        record.as_command().filter(|exec| record.is_accountable() && !exec.command.is_empty());
    let Some(exec) = ran else { return Ok(()) };
    let request = AccountingRequest {
        user: login.user.clone(),
        port: login.port.clone(),
        remote_address: login.remote_address.clone(),
        command: to_ascii(&exec.command),
        command_arguments: exec.args.iter().map(|arg| to_ascii(arg)).collect(),
    };
    let outcome = agent.accounting(request).await.map_err(Failure::from).and_then(|reply| {
        match reply.into_inner().result {
            Some(accounting_reply::Result::Error(error)) => Err(error.into()),
            _ => Ok(()),
        }
    });
    // Sending the record again would get the same answer, and would block later records.
    if let Err(Failure::Refusal(why)) = &outcome {
        tracing::warn!("the daemon refused an accounting record: {why}");
        return Ok(());
    }
    outcome
}
