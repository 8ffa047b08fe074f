//! Authorizes and records requests to the agent.

use super::{guard::Guard, known_hosts};
use crate::exec::user_message;
use command::{agent_caller, caller::Caller};
use host::{accounts, peer::Peer, registry::LoginEntry};
use rpc::{
    RecordedBy, Source,
    parser::{
        AgentRules, Binding, ExtensionAnswer, SignAnswer, SignRequest, agent_question,
        sign_answer::Action,
    },
    proto::{AgentUse, Event, Verdict, event::What},
};
use std::{mem::take, os::unix::net::UnixStream, time::Duration};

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
    fn usage(&self, client: &AgentClient, rules: &AgentRules, operation: &str) -> AgentUse {
        let running = Some(&self.helpers.pipeline.running);
        let ask_tmux = |command| self.helpers.first_line(command, TMUX_TIMEOUT);
        let in_session = client.login.is_some();
        let caller = client.is_sender.then(|| {
            agent_caller::describe(client.peer, &rules.captured, running, in_session, ask_tmux)
        });
        AgentUse {
            operation: operation.into(),
            uid: client.peer.uid,
            caller: caller.flatten(),
            ..AgentUse::default()
        }
    }

    /// The record of a request that no rule is about.
    fn unruled_usage(&self, client: &AgentClient, operation: &str) -> AgentUse {
        let mut usage = self.usage(client, &self.agent.parser.current_rules(), operation);
        if let Some(caller) = &mut usage.caller {
            let question = agent_question::What::Caller(caller.clone());
            caller.coding_agent = self.agent.parser.ask(question).unwrap_or_default();
        }
        usage
    }

    fn record(&self, usage: AgentUse, verdict: Verdict) -> Verdict {
        let client = &self.helpers.pipeline.client;
        client.record(Event { verdict: Some(verdict.clone()), ..client.event(What::Agent(usage)) });
        verdict
    }

    /// Authorizes and records a signing request. Returns `None` if the request is malformed.
    pub(super) fn may_sign(
        &self,
        client: &AgentClient,
        request: &[u8],
        bindings: Result<&[Binding], &'static str>,
    ) -> Option<bool> {
        let rules = self.agent.parser.current_rules();
        let mut usage = self.usage(client, &rules, "sign");
        usage.forwarded = bindings.map_or(true, |hops| hops.iter().any(|hop| hop.forwarding));
        let question = self.sign_request(request, bindings.unwrap_or_default(), &usage, &rules);
        let mut answer =
            self.agent.parser.ask(agent_question::What::Sign(question)).unwrap_or(SignAnswer {
                action: Action::Refuse.into(),
                message: PARSER_GONE.into(),
                ..SignAnswer::default()
            });
        if answer.action() == Action::Malformed {
            return None;
        }
        (usage.key, usage.kind) = (take(&mut answer.key), take(&mut answer.kind));
        if let Some(caller) = &mut usage.caller {
            caller.coding_agent = take(&mut answer.coding_agent);
        }

        let refusal = (answer.action() == Action::Refuse).then_some(&*answer.message);
        let verdict = match bindings.err().or(refusal) {
            Some(why) => self.record(usage, Verdict::deny(Source::Wrapper, why)),
            None => self.apply(answer, client, usage, &rules),
        };
        if !verdict.allows() {
            client.tell(&format!("use of the forwarded agent: {}", verdict.reason()));
        }
        Some(verdict.allows())
    }

    fn sign_request(
        &self,
        frame: &[u8],
        bindings: &[Binding],
        usage: &AgentUse,
        rules: &AgentRules,
    ) -> SignRequest {
        let (identity, user) = (&self.helpers.identity, &self.login.user);
        let groups = (rules.name_groups)
            .then(|| accounts::known_groups_of_session(user, &identity.group_ids()))
            .flatten();
        let known_hosts = (!bindings.is_empty())
            .then(|| known_hosts::read_files(&identity.credentials, identity.home.as_deref()));
        SignRequest {
            frame: frame.into(),
            bindings: bindings.into(),
            usage: Some(usage.clone()),
            known_hosts: known_hosts.unwrap_or_default(),
            user: self.login.name().into(),
            account: user.clone(),
            groups_are_known: groups.is_some(),
            groups: groups.unwrap_or_default(),
        }
    }

    /// Performs the action of the matching rule, and makes sure that the use is recorded.
    fn apply(
        &self,
        answer: SignAnswer,
        client: &AgentClient,
        usage: AgentUse,
        rules: &AgentRules,
    ) -> Verdict {
        let (daemon, action) = (&self.helpers.pipeline.client, answer.action());
        let SignAnswer { rule, message, destination, destination_source, host_key, .. } = answer;
        let mut usage = AgentUse { destination, destination_source, host_key, ..usage };
        if let Some(refusal) = daemon.await_turn(true) {
            return self.record(usage, refusal);
        }
        let (word, verdict) = match action {
            Action::Allow => ("allow", Verdict::allow(Source::AgentPolicy)),
            Action::Confirm => {
                ("confirm", self.confirm(client, &usage, rules.max_pending as usize))
            }
            Action::Authorize => {
                (usage.action, usage.rule) = ("authorize".into(), rule);
                return daemon.ask(&daemon.event(What::Agent(usage)), RecordedBy::Daemon);
            }
            Action::Deny | Action::Refuse | Action::Malformed => {
                ("deny", Verdict::deny(Source::AgentPolicy, message))
            }
        };
        self.record(AgentUse { action: word.into(), ..usage }, Verdict { rule, ..verdict })
    }

    pub(super) fn may_manage(&self, client: &AgentClient, operation: &str) -> bool {
        // An unknown extension could be a way to sign that no rule sees.
        let allowed = self.config.allow_key_management && operation != "extension";
        let verdict = match self.helpers.pipeline.client.await_turn(true) {
            Some(refusal) => refusal,
            None if allowed => Verdict::allow(Source::Wrapper),
            None => Verdict::deny(Source::Wrapper, "only listing and signing are enabled"),
        };
        self.record(self.unruled_usage(client, operation), verdict).allows()
    }

    pub(super) fn refuse_binding(&self, client: &AgentClient, bind: &ExtensionAnswer, why: &str) {
        let usage = AgentUse {
            host_key: bind.host_key.clone(),
            forwarded: bind.forwarding,
            ..self.unruled_usage(client, "bind")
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
