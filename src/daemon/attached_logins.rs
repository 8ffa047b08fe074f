//! The logins of people that are connected to the daemon, for calls that name only their session.

use base::sync::lock;
use rpc::proto::Login;
use std::{
    collections::HashMap,
    sync::{Arc, Mutex, Weak},
};

#[derive(Default)]
pub struct AttachedLogins(Mutex<HashMap<String, Weak<Login>>>);

impl AttachedLogins {
    /// Lists a login for as long as any of its streams holds the result.
    pub fn add(&self, login: &Login) -> Option<Arc<Login>> {
        if login.person.is_empty() || login.session.is_empty() {
            return None;
        }
        let mut logins = lock(&self.0);
        logins.retain(|_, one| one.strong_count() > 0);
        let known = logins.entry(login.session.clone()).or_default();
        let held = known.upgrade().unwrap_or_else(|| Arc::new(login.clone()));
        *known = Arc::downgrade(&held);
        Some(held)
    }

    pub fn get(&self, session: &str) -> Option<Arc<Login>> {
        lock(&self.0).get(session)?.upgrade()
    }
}
