//! The TACACS+ servers in force, and who is sent to them.

use super::names::Names;
use crate::{
    base::{error::Result, sync::lock},
    config::authd::{AskAbout, AuthdConfig, Method},
    rpc::{
        Source,
        proto::{Cover, Exec, Login, Verdict},
    },
    tacacs::{Servers, typed},
};
use std::sync::{Arc, Mutex};
use tokio::time::Instant;

/// The part of the configuration that a reload replaces, as one.
pub struct Setup {
    servers: Arc<Servers>,
    pub asks_servers: bool,
    falls_back: bool,
    asks_about_typed: bool,
    local_users: Vec<String>,
    local_groups: Vec<String>,
}

impl Setup {
    pub fn new(config: &AuthdConfig) -> Result<Self> {
        Ok(Self {
            servers: Servers::new(config)?.into(),
            asks_servers: config.uses(Method::Tacacs),
            falls_back: config.uses(Method::Local),
            asks_about_typed: config.tacacs.ask_about == AskAbout::Typed,
            local_users: config.local_users.clone(),
            local_groups: config.local_groups.clone(),
        })
    }

    /// A user whose groups cannot be looked up is the servers' to judge.
    pub async fn sends_to_servers(&self, login: &Login, names: &Names) -> bool {
        if !self.asks_servers || self.local_users.contains(&login.user) {
            return false;
        }
        if self.local_groups.is_empty() {
            return true;
        }
        let groups = names.groups_of(login).await.unwrap_or_default();
        !groups.iter().any(|group| self.local_groups.contains(group))
    }
}

pub struct Remote {
    setup: Mutex<Arc<Setup>>,
    /// Why the files on disk are not the ones in force; empty when they are.
    pub fault: Mutex<String>,
}

impl Remote {
    pub fn new(config: &AuthdConfig) -> Result<Self> {
        Ok(Self { setup: Mutex::new(Setup::new(config)?.into()), fault: Mutex::default() })
    }

    pub fn setup(&self) -> Arc<Setup> {
        lock(&self.setup).clone()
    }

    /// Requests that are under way finish with the servers that they began with.
    pub fn replace(&self, setup: Setup) {
        *lock(&self.setup) = setup.into();
    }

    pub fn servers(&self) -> Arc<Servers> {
        lock(&self.setup).servers.clone()
    }

    /// `None` if it is for the local rules to decide.
    pub async fn decide(
        &self,
        names: &Names,
        login: &Login,
        exec: &Exec,
        cover: &Cover,
        deadline: Instant,
    ) -> Option<Verdict> {
        let setup = self.setup();
        if !setup.sends_to_servers(login, names).await {
            return None;
        }
        // What a local rule has handed down means nothing to a server.
        let cover = if typed::is_a_server_s(cover) { cover } else { &Cover::default() };
        if exec.is_spared(cover) {
            return Some(Verdict {
                cover: Some(cover.clone()),
                ..Verdict::allow(Source::Allowlist)
            });
        }
        let verdict = if setup.asks_about_typed && typed::is_covered(exec, cover) {
            Verdict { rule: "typed".into(), ..Verdict::allow(Source::Tacacs) }
        } else {
            match setup.servers.authorize(login, exec, deadline).await {
                Err(_) if setup.falls_back => return None,
                Ok(verdict) | Err(verdict) => verdict,
            }
        };
        let grants = setup.asks_about_typed && verdict.allows();
        let cover = if grants { typed::handed_down(exec, cover) } else { Cover::default() };
        Some(Verdict { cover: Some(cover), ..verdict })
    }
}
