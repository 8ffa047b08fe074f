//! The state that the threads of one login's agent socket share.

use super::{
    bindings::SeenBindings, helper::Helpers, parser::AgentParser, sockets::Sockets,
    upstream::Upstream,
};
use base::{
    error::{Context, Result},
    sync::Waitable,
};
use config::wrapper::AgentConfig;
use host::registry::{LoginEntry, Registry};
use rpc::{agent_control::PendingConfirmation, proto::Verdict};
use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

/// A forwarded agent, and what it takes to guard it.
pub struct GuardedAgent {
    /// Keeps the descriptor of sshd's socket open for as long as the registry refers to it.
    pub upstream: Upstream,
    pub parser: AgentParser,
}

/// One supervisor's part in serving its user's agent socket.
pub struct Guard {
    pub agent: GuardedAgent,
    pub(super) sockets: Sockets,
    pub(super) config: AgentConfig,
    pub(super) registry: Registry,
    pub(super) login: LoginEntry,
    pub(super) login_has_ended: AtomicBool,
    pub(super) helpers: Helpers,
    pub(super) seen_bindings: SeenBindings,
    /// The signatures that await confirmation, by id, each with its verdict once there is one.
    pub(super) confirmations: Waitable<BTreeMap<String, (PendingConfirmation, Option<Verdict>)>>,
}

impl Guard {
    pub fn start(
        agent: GuardedAgent,
        sockets: Sockets,
        config: AgentConfig,
        registry: Registry,
        login: LoginEntry,
        helpers: Helpers,
    ) -> Result<Arc<Self>> {
        let guard = Arc::new(Self {
            agent,
            sockets,
            config,
            registry,
            login,
            login_has_ended: false.into(),
            helpers,
            seen_bindings: Default::default(),
            confirmations: Default::default(),
        });
        guard.listen().context("cannot serve the agent socket")?;
        Ok(guard)
    }

    pub fn login_has_ended(&self) {
        self.login_has_ended.store(true, Ordering::Relaxed);
    }

    /// The logins of that one's user that have a forwarded agent, the newest first.
    pub(super) fn logins_like(&self, that: &LoginEntry) -> Vec<LoginEntry> {
        let mut logins = self.registry.listed_in(&self.sockets.directory, ".sock");
        logins.retain(|login| login.has_user_of(that));
        logins
    }
}
