//! The state that the threads of one login's agent socket share.

use super::{helper::Helpers, parser::AgentParser, sockets::Sockets, upstream::Upstream};
use crate::{
    base::{
        error::{Context, Result},
        sync::Waitable,
    },
    config::wrapper::AgentConfig,
    host::registry::{LoginEntry, Registry},
    policy::{WatchedRules, agent::AgentPolicy},
    rpc::proto::Verdict,
    signing::{binding, control::PendingConfirmation},
};
use std::{
    collections::BTreeMap,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering},
    },
};

/// A forwarded agent, and what it takes to guard it.
pub struct GuardedAgent {
    pub upstream: Upstream,
    pub policy: WatchedRules<AgentPolicy>,
    pub parser: AgentParser,
}

/// One supervisor's part in serving its user's agent socket.
pub struct Guard {
    /// Keeps the descriptor of sshd's socket open for as long as the registry refers to it.
    _upstream: Upstream,
    pub parser: AgentParser,
    pub(super) sockets: Sockets,
    pub(super) policy: Mutex<WatchedRules<AgentPolicy>>,
    pub(super) config: AgentConfig,
    pub(super) registry: Registry,
    pub(super) login: LoginEntry,
    pub(super) login_has_ended: AtomicBool,
    pub(super) helpers: Helpers,
    pub(super) seen_bindings: binding::SeenBindings,
    /// The signatures that await confirmation, by id, each with its verdict once there is one.
    pub(super) confirmations: Waitable<BTreeMap<String, (PendingConfirmation, Option<Verdict>)>>,
}

impl Guard {
    pub fn start(
        GuardedAgent { upstream, policy, parser }: GuardedAgent,
        sockets: Sockets,
        config: AgentConfig,
        registry: Registry,
        login: LoginEntry,
        helpers: Helpers,
    ) -> Result<Arc<Self>> {
        let guard = Arc::new(Self {
            _upstream: upstream,
            parser,
            sockets,
            policy: policy.into(),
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

    /// The user's logins that have a forwarded agent, the newest first.
    pub(super) fn logins(&self) -> Vec<LoginEntry> {
        let mut logins = self.registry.listed_in(&self.sockets.directory, ".sock");
        logins.retain(|login| login.has_user_of(&self.login));
        logins
    }
}
