//! Cached user and group lookups. They may use the network, so they run off the verdict thread.

use base::sync::lock;
use host::accounts;
use rpc::proto::{Exec, Login};
use std::{
    collections::HashMap,
    hash::Hash,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

const FRESH_FOR: Duration = Duration::from_secs(10);
const TIMEOUT: Duration = Duration::from_secs(2);
const MAX_ENTRIES: usize = 10_000;

type Cache<K, V> = Mutex<HashMap<K, (Instant, Option<V>)>>;

/// Every answer is `None` when the name service failed or took too long.
#[derive(Default)]
pub struct NameCache {
    /// Group names, keyed by a login's user and group ids.
    groups: Cache<(String, Vec<u32>), Arc<[String]>>,
    users: Cache<u32, Arc<str>>,
    uids: Cache<String, u32>,
}

async fn ask<V: Send + 'static>(look_up: impl FnOnce() -> Option<V> + Send + 'static) -> Option<V> {
    tokio::time::timeout(TIMEOUT, tokio::task::spawn_blocking(look_up)).await.ok()?.ok()?
}

async fn cached<K, V>(cache: &Cache<K, V>, key: K, look_up: fn(K) -> Option<V>) -> Option<V>
where
    K: Hash + Eq + Clone + Send + 'static,
    V: Clone + Send + 'static,
{
    if let Some((_, value)) = lock(cache).get(&key).filter(|(when, _)| when.elapsed() < FRESH_FOR) {
        return value.clone();
    }
    let asked = key.clone();
    let value = ask(move || look_up(asked)).await;
    let mut cache = lock(cache);
    if cache.len() >= MAX_ENTRIES {
        cache.clear();
    }
    cache.insert(key, (Instant::now(), value.clone()));
    value
}

/// The name service need not know a person.
fn name_on_host(login: &Login) -> &str {
    if login.person.is_empty() { &login.user } else { login.account_name() }
}

impl NameCache {
    /// The name of the user who makes an exec.
    pub async fn run_as_of(&self, exec: &Exec) -> Option<Arc<str>> {
        self.name_of(exec.run_as?).await
    }

    pub async fn groups_of(&self, login: &Login) -> Option<Arc<[String]>> {
        self.groups(name_on_host(login), &login.group_ids).await
    }

    /// The groups that a new login like this one would have.
    pub async fn groups_of_account(&self, login: &Login) -> Option<Arc<[String]>> {
        self.groups(name_on_host(login), &[]).await
    }

    async fn groups(&self, user: &str, gids: &[u32]) -> Option<Arc<[String]>> {
        cached(&self.groups, (user.into(), gids.into()), |(user, gids)| {
            accounts::known_groups_of_session(&user, &gids).map(Arc::from)
        })
        .await
    }

    pub async fn name_of(&self, uid: u32) -> Option<Arc<str>> {
        cached(&self.users, uid, |uid| Some(accounts::name_of(uid).into())).await
    }

    /// Looks up a user's uid. A numeric name is taken as the uid itself.
    pub async fn uid_of(&self, name: &str) -> Option<u32> {
        let look_up = |name: String| {
            name.parse().ok().or_else(|| Some(accounts::by_name(&name).ok()??.uid.as_raw()))
        };
        cached(&self.uids, name.into(), look_up).await
    }

    pub async fn is_name_of(&self, name: &str, uid: u32) -> bool {
        let name = name.to_owned();
        ask(move || Some(accounts::is_name_of(&name, uid))).await == Some(true)
    }

    /// Drops a user's cached groups, so that a new login sees a recent change of membership.
    pub fn forget(&self, login: &Login) {
        lock(&self.groups).retain(|(name, _), _| name != name_on_host(login));
    }
}
