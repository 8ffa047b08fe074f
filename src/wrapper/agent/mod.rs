//! The guarded agent socket: it knows who uses a forwarded key, decides, and outlives the login.

mod authorize;
mod client;
mod confirm;
mod helper;
mod parser_process;
mod sockets;
mod upstream;

pub use helper::Helpers;
pub use parser_process::ParserProcess;
pub use sockets::{Sockets, socket_path};
pub use upstream::{Upstream, claim, lock_all};

use crate::{
    base::error::{Context, Result},
    config::wrapper::AgentConfig,
    host::registry::{Entry, Registry},
    policy::{WatchedRules, agent::AgentPolicy},
    signing::binding,
};
use std::sync::{
    Arc, Mutex,
    atomic::{AtomicBool, Ordering},
};

/// A forwarded agent, and what it takes to guard it.
pub struct Forwarded {
    pub upstream: Upstream,
    pub policy: WatchedRules<AgentPolicy>,
    pub parser: ParserProcess,
}

/// One supervisor's part in serving its user's agent socket.
pub struct Guard {
    /// Keeps sshd's socket pinned for as long as it is listed.
    _upstream: Upstream,
    pub parser: ParserProcess,
    sockets: Sockets,
    policy: Mutex<WatchedRules<AgentPolicy>>,
    config: AgentConfig,
    registry: Registry,
    login: Entry,
    login_has_ended: AtomicBool,
    helpers: Helpers,
    seen_bindings: binding::SeenBindings,
    confirmations: confirm::Confirmations,
}

impl Guard {
    pub fn start(
        Forwarded { upstream, policy, parser }: Forwarded,
        sockets: Sockets,
        config: AgentConfig,
        registry: Registry,
        login: Entry,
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
    fn logins(&self) -> Vec<Entry> {
        let mut logins = self.registry.listed_in(&self.sockets.directory, ".sock");
        logins.retain(|login| login.has_user_of(&self.login));
        logins
    }
}
