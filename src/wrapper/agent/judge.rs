//! Deciding on a request to the agent, and recording it.

use super::Guard;
use crate::{
    base::sync::lock,
    command::caller::Caller,
    host::{accounts, peer::Peer, registry::Entry},
    policy::{Action, agent::AgentPolicy},
    rpc::{
        Recorder, Source,
        proto::{AgentUse, Event, Verdict, event::What},
    },
    signing::{
        binding::Binding,
        caller,
        destination::Destination,
        frame::{Bind, Purpose, fingerprint, plain_key},
        known_hosts::KnownHosts,
    },
    wrapper::exec::notice,
};
use std::{os::unix::net::UnixStream, sync::Arc, time::Duration};

const TMUX_PATIENCE: Duration = Duration::from_secs(1);

/// The client behind one request.
pub struct Asker<'a> {
    pub peer: &'a Peer,
    /// False if it has passed the connection on, and so is not who is asking.
    pub is_sender: bool,
    pub login: Option<&'a Entry>,
    pub stream: &'a UnixStream,
}

impl Asker<'_> {
    pub fn tell(&self, message: &str) {
        if let Some(caller) = self.peer.inspect(|process| Caller::of(process.0).ok()) {
            notice::tell(&caller, message);
        }
    }
}

impl Guard {
    fn current_policy(&self) -> Arc<AgentPolicy> {
        let mut policy = lock(&self.policy);
        policy.refresh();
        policy.current.clone()
    }

    fn usage(&self, asker: &Asker, policy: &AgentPolicy, operation: &str) -> AgentUse {
        let images = Some(&self.helpers.pipeline.images);
        let ask_tmux = |command| self.helpers.first_line(command, TMUX_PATIENCE);
        let caller = asker
            .is_sender
            .then(|| caller::describe(asker.peer, policy, images, asker.login.is_some(), ask_tmux));
        AgentUse {
            operation: operation.into(),
            uid: asker.peer.uid,
            caller: caller.flatten(),
            ..AgentUse::default()
        }
    }

    fn record(&self, usage: AgentUse, verdict: Verdict) {
        let client = &self.helpers.pipeline.client;
        client.record(Event { verdict: Some(verdict), ..client.event(What::Agent(usage)) });
    }

    pub(super) fn may_sign(
        &self,
        asker: &Asker,
        key: &[u8],
        data: &[u8],
        bindings: Result<&[Binding], &'static str>,
    ) -> bool {
        let (policy, purpose, identity) =
            (self.current_policy(), Purpose::of(data), &self.helpers.identity);
        let mut usage = AgentUse {
            key: plain_key(key).map(|key| fingerprint(&key)).unwrap_or_default(),
            kind: purpose.kind(),
            forwarded: bindings
                .map_or(true, |bindings| bindings.iter().any(|binding| binding.forwarding)),
            ..self.usage(asker, &policy, "sign")
        };
        let known_hosts = || {
            identity
                .access(|| KnownHosts::read(identity.home.as_deref()))
                .unwrap_or(KnownHosts(String::new()))
        };
        let found = bindings.and_then(|bindings| match usage.key.is_empty() {
            true => Err("the key is malformed"),
            false => Destination::find(
                &purpose,
                bindings,
                usage.caller.as_ref(),
                || policy.named_hosts(),
                known_hosts,
            ),
        });
        let verdict = match found {
            Ok(destination) => {
                usage.destination = destination.names.first().cloned().unwrap_or_default();
                (usage.destination_source, usage.host_key) =
                    (destination.source.into(), destination.host_key.clone());
                self.apply(&policy, asker, usage, &destination)
            }
            Err(why) => {
                let verdict = Verdict::deny(Source::Wrapper, why);
                self.record(usage, verdict.clone());
                verdict
            }
        };
        if !verdict.allows() {
            asker.tell(&format!("use of the forwarded agent: {}", verdict.reason()));
        }
        verdict.allows()
    }

    /// Does what the first matching rule says, and sees that it is recorded.
    fn apply(
        &self,
        policy: &AgentPolicy,
        asker: &Asker,
        mut usage: AgentUse,
        destination: &Destination,
    ) -> Verdict {
        let user = &self.login.user;
        let groups = policy
            .rules
            .names_groups
            .then(|| accounts::known_groups_of_session(user, &self.helpers.identity.group_ids()))
            .flatten();
        let ruling =
            policy.rules.decide(&destination.describe(policy, &usage, user, groups.as_deref()));
        usage.action = ruling.action.to_string();
        let verdict = match ruling.action {
            Action::Allow => Verdict::allow(Source::AgentPolicy),
            Action::Deny => Verdict::deny(Source::AgentPolicy, ruling.message()),
            Action::Confirm => self.confirm(asker, &usage, policy.max_pending),
            Action::Authorize => {
                let client = &self.helpers.pipeline.client;
                usage.rule = ruling.rule_name().into();
                return client.ask(&client.event(What::Agent(usage)), Recorder::Daemon);
            }
        };
        let verdict = Verdict { rule: ruling.rule_name().into(), ..verdict };
        self.record(usage, verdict.clone());
        verdict
    }

    pub(super) fn may_manage(&self, asker: &Asker, operation: &str) -> bool {
        // An unknown extension could be a way to sign that no rule sees.
        let allowed = self.config.allow_key_management && operation != "extension";
        let verdict = if allowed {
            Verdict::allow(Source::Wrapper)
        } else {
            Verdict::deny(Source::Wrapper, "only listing and signing are enabled")
        };
        self.record(self.usage(asker, &self.current_policy(), operation), verdict);
        allowed
    }

    pub(super) fn refuse_binding(&self, asker: &Asker, bind: &Bind, why: &str) {
        let host_key = plain_key(bind.host_key).map(|key| fingerprint(&key)).unwrap_or_default();
        let usage = AgentUse {
            host_key,
            forwarded: bind.forwarding,
            ..self.usage(asker, &self.current_policy(), "bind")
        };
        self.record(usage, Verdict::deny(Source::Wrapper, why));
    }

    pub(super) fn refuse_stranger(&self, peer: &Peer) {
        let usage = AgentUse { operation: "connect".into(), uid: peer.uid, ..AgentUse::default() };
        self.record(
            usage,
            Verdict::deny(Source::Wrapper, format!("process {} is another user's", peer.pid)),
        );
    }
}
