//! The `tacacs` method: the current servers, and which users they authorize.

use super::local_rules::LoginFacts;
use crate::name_cache::NameCache;
use base::{error::Result, sync::lock};
use command::inheritance::{ExecDetails, Inheritance};
use daemon_config::authd::{AskAbout, AuthdConfig, Method};
use policy::judge;
use rpc::proto::{Exec, Verdict};
use std::sync::{Arc, Mutex};
use tacacs::Servers;
use tokio::time::Instant;

/// The part of the configuration that a reload replaces atomically.
pub struct TacacsSetup {
    servers: Arc<Servers>,
    pub asks_servers: bool,
    pub falls_back: bool,
    pub applies_limits: bool,
    ask_about: AskAbout,
    local_users: Vec<String>,
    local_groups: Vec<String>,
}

impl TacacsSetup {
    pub fn new(config: &AuthdConfig) -> Result<Self> {
        Ok(Self {
            servers: Servers::new(config)?.into(),
            asks_servers: config.uses(Method::Tacacs),
            falls_back: config.uses(Method::Local),
            applies_limits: config.tacacs.apply_local_limits,
            ask_about: config.tacacs.ask_about,
            local_users: config.local_users.clone(),
            local_groups: config.local_groups.clone(),
        })
    }

    /// Whether the servers authorize this login. They do if its groups cannot be looked up.
    pub async fn sends_to_servers(&self, facts: &LoginFacts<'_>, names: &NameCache) -> bool {
        let login = facts.login;
        if !self.asks_servers || self.local_users.contains(&login.user) {
            return false;
        }
        if self.local_groups.is_empty() {
            return true;
        }
        let groups = names.groups_of(login).await.unwrap_or_default();
        !groups.iter().chain(&facts.person_groups).any(|group| self.local_groups.contains(group))
    }
}

pub struct TacacsMethod {
    setup: Mutex<Arc<TacacsSetup>>,
    /// Why the files on disk are not the ones in force; empty when they are.
    pub fault: Mutex<String>,
}

impl TacacsMethod {
    pub fn new(config: &AuthdConfig) -> Result<Self> {
        Ok(Self { setup: Mutex::new(TacacsSetup::new(config)?.into()), fault: Mutex::default() })
    }

    pub fn setup(&self) -> Arc<TacacsSetup> {
        lock(&self.setup).clone()
    }

    /// Requests that are under way finish with the servers that they began with.
    pub fn replace(&self, setup: TacacsSetup) {
        *lock(&self.setup) = setup.into();
    }

    pub fn servers(&self) -> Arc<Servers> {
        lock(&self.setup).servers.clone()
    }

    /// Returns `None` if the local rules should decide instead.
    pub async fn decide(
        &self,
        names: &NameCache,
        facts: &LoginFacts<'_>,
        exec: &Exec,
        parent: &Inheritance,
        deadline: Instant,
    ) -> Option<Verdict> {
        let (setup, login) = (self.setup(), facts.login);
        if !setup.sends_to_servers(facts, names).await {
            return None;
        }
        let verdict =
            match judge::without_asking_a_server(exec, &parent.delegation, setup.ask_about) {
                Some(verdict) => verdict,
                None => {
                    match setup.servers.authorize_with_observer(login, exec, deadline, |_| {}).await
                    {
                        Err(_) if setup.falls_back => return None,
                        Ok(verdict) | Err(verdict) => verdict,
                    }
                }
            };
        let limits =
            facts.rules.as_deref().filter(|rules| setup.applies_limits && rules.have_limits());
        let run_as = if limits.is_some() { names.run_as_of(exec).await } else { None };
        let (request, details) = (facts.request(exec, run_as.as_deref()), &ExecDetails::default());
        Some(
            judge::by_server(&request, verdict, setup.ask_about, limits, parent, details)
                .into_reply(),
        )
    }
}
