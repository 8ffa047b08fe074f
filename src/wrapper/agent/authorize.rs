//! Authorizes and records requests to the agent.

use super::guard::Guard;
use crate::{
    base::sync::lock,
    command::caller::Caller,
    host::{accounts, peer::Peer, registry::LoginEntry},
    policy::{Action, AgentField, agent::AgentPolicy},
    rpc::{
        RecordedBy, Source,
        proto::{AgentUse, Event, Verdict, event::What},
    },
    signing::{
        binding::Binding,
        caller,
        destination::Destination,
        known_hosts::KnownHosts,
        parser::{ParseRequest, ParsedBind, ParsedRequest, ParsedSign},
    },
    wrapper::exec::user_message,
};
use std::{os::unix::net::UnixStream, sync::Arc, time::Duration};

const PARSER_GONE: &str = "the process that reads requests has ended; log in again";
const TMUX_TIMEOUT: Duration = Duration::from_secs(1);

/// The client behind one request.
pub struct AgentClient<'a> {
    pub peer: &'a Peer,
    /// False if another process wrote the request on the connection that `peer` opened.
    pub is_sender: bool,
    pub login: Option<&'a LoginEntry>,
    pub stream: &'a UnixStream,
}

impl AgentClient<'_> {
    pub fn tell(&self, message: &str) {
        if let Some(caller) = self.peer.inspect(|process| Caller::of(process.0).ok()) {
            user_message::tell(&caller, message);
        }
    }
}

impl Guard {
    fn current_policy(&self) -> Arc<AgentPolicy> {
        let mut policy = lock(&self.policy);
        policy.refresh();
        policy.current.clone()
    }

    fn usage(&self, client: &AgentClient, policy: &AgentPolicy, operation: &str) -> AgentUse {
        let running_programs = Some(&self.helpers.pipeline.running_programs);
        let ask_tmux = |command| self.helpers.first_line(command, TMUX_TIMEOUT);
        let caller = client.is_sender.then(|| {
            caller::describe(
                client.peer,
                policy,
                running_programs,
                client.login.is_some(),
                ask_tmux,
            )
        });
        AgentUse {
            operation: operation.into(),
            uid: client.peer.uid,
            caller: caller.flatten(),
            ..AgentUse::default()
        }
    }

    fn record(&self, usage: AgentUse, verdict: Verdict) {
        let client = &self.helpers.pipeline.client;
        client.record(Event { verdict: Some(verdict), ..client.event(What::Agent(usage)) });
    }

    /// Authorizes and records a signing request. Returns `None` if the request is malformed.
    pub(super) fn may_sign(
        &self,
        client: &AgentClient,
        request: &[u8],
        bindings: Result<&[Binding], &'static str>,
    ) -> Option<bool> {
        let policy = self.current_policy();
        let mut usage = self.usage(client, &policy, "sign");
        usage.forwarded = bindings.map_or(true, |hops| hops.iter().any(|hop| hop.forwarding));
        let parse_request =
            self.parse_request(request, bindings.unwrap_or_default(), &usage, &policy);
        let signing = match self.parser.read(&parse_request) {
            Ok(Some(ParsedRequest::Sign(signing))) => signing,
            Ok(_) => return None,
            Err(_) => ParsedSign { refusal: PARSER_GONE.into(), ..ParsedSign::default() },
        };
        (usage.key, usage.kind) = (signing.key, signing.kind);
        let verdict = match (bindings, signing.destination) {
            (Ok(_), Some(destination)) => {
                usage.destination = destination.names.first().cloned().unwrap_or_default();
                usage.destination_source = destination.source.clone();
                usage.host_key = destination.host_key.clone();
                self.apply(&policy, client, usage, &destination)
            }
            (bindings, _) => {
                let why = bindings.err().unwrap_or(&signing.refusal);
                let verdict = Verdict::deny(Source::Wrapper, why);
                self.record(usage, verdict.clone());
                verdict
            }
        };
        if !verdict.allows() {
            client.tell(&format!("use of the forwarded agent: {}", verdict.reason()));
        }
        Some(verdict.allows())
    }

    fn parse_request(
        &self,
        request: &[u8],
        bindings: &[Binding],
        usage: &AgentUse,
        policy: &AgentPolicy,
    ) -> ParseRequest {
        let mut parse_request = ParseRequest {
            request: request.into(),
            bindings: bindings.into(),
            caller: usage.caller.clone(),
            ..ParseRequest::default()
        };
        if !bindings.is_empty() {
            let identity = &self.helpers.identity;
            parse_request.known_hosts =
                KnownHosts::read_files(&identity.credentials, identity.home.as_deref());
            parse_request.named_in_rules = policy.named_hosts().into_iter().collect();
        }
        parse_request
    }

    /// Performs the action of the first matching rule, and makes sure that the use is recorded.
    fn apply(
        &self,
        policy: &AgentPolicy,
        client: &AgentClient,
        mut usage: AgentUse,
        destination: &Destination,
    ) -> Verdict {
        if let Some(refusal) = self.helpers.pipeline.client.await_turn() {
            self.record(usage, refusal.clone());
            return refusal;
        }
        let user = &self.login.user;
        let groups = policy
            .rules
            .fields()
            .contains(&AgentField::Group)
            .then(|| accounts::known_groups_of_session(user, &self.helpers.identity.group_ids()))
            .flatten();
        let ruling = policy.rules.decide(&destination.describe(&usage, user, groups.as_deref()));
        usage.action = ruling.action.to_string();
        let verdict = match ruling.action {
            Action::Allow => Verdict::allow(Source::AgentPolicy),
            Action::Deny => Verdict::deny(Source::AgentPolicy, ruling.message()),
            Action::Confirm => self.confirm(client, &usage, policy.max_pending),
            Action::Authorize => {
                let client = &self.helpers.pipeline.client;
                usage.rule = ruling.rule_name().into();
                return client.ask(&client.event(What::Agent(usage)), RecordedBy::Daemon);
            }
        };
        let verdict = Verdict { rule: ruling.rule_name().into(), ..verdict };
        self.record(usage, verdict.clone());
        verdict
    }

    pub(super) fn may_manage(&self, client: &AgentClient, operation: &str) -> bool {
        // An unknown extension could be a way to sign that no rule sees.
        let allowed = self.config.allow_key_management && operation != "extension";
        let verdict = match self.helpers.pipeline.client.await_turn() {
            Some(refusal) => refusal,
            None if allowed => Verdict::allow(Source::Wrapper),
            None => Verdict::deny(Source::Wrapper, "only listing and signing are enabled"),
        };
        let allowed = verdict.allows();
        self.record(self.usage(client, &self.current_policy(), operation), verdict);
        allowed
    }

    pub(super) fn refuse_binding(&self, client: &AgentClient, bind: &ParsedBind, why: &str) {
        let usage = AgentUse {
            host_key: bind.host_key.clone(),
            forwarded: bind.forwarding,
            ..self.usage(client, &self.current_policy(), "bind")
        };
        self.record(usage, Verdict::deny(Source::Wrapper, why));
    }

    pub(super) fn refuse_other_user(&self, peer: &Peer) {
        let usage = AgentUse { operation: "connect".into(), uid: peer.uid, ..AgentUse::default() };
        self.record(
            usage,
            Verdict::deny(Source::Wrapper, format!("process {} is another user's", peer.pid)),
        );
    }
}
