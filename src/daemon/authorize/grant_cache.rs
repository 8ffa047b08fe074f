//! Remembers the grants of execs that a supervisor reported without waiting for a verdict. The
//! supervisor never sees those grants, so the daemon keeps them, until it restarts.

use crate::{base::sync::lock, command::grant::Grant};
use std::{collections::HashMap, sync::Mutex};

/// The cache keeps between one and two generations of the most recently used grants.
const GENERATION_SIZE: usize = 16_384;

/// Maps a session and a `seq` to the grant of that exec.
type GrantTable = HashMap<(String, u64), Grant>;

#[derive(Default)]
pub struct GrantCache(Mutex<[GrantTable; 2]>);

impl GrantCache {
    pub fn of(&self, session: &str, seq: u64) -> Grant {
        let key = (session.into(), seq);
        let found = lock(&self.0).iter().find_map(|table| table.get(&key).cloned());
        found.inspect(|grant| self.insert(key, grant.clone())).unwrap_or_default()
    }

    pub fn keep(&self, session: &str, seq: u64, grant: Grant) {
        if !matches!(grant, Grant::None | Grant::OwnUserAllowlistOnly) {
            self.insert((session.into(), seq), grant);
        }
    }

    fn insert(&self, key: (String, u64), grant: Grant) {
        let [young, old] = &mut *lock(&self.0);
        if young.len() >= GENERATION_SIZE {
            *old = std::mem::take(young);
        }
        // Most execs pass on the grant that they inherited, so equal grants can share memory.
        let same = young.values().next().filter(|other| **other == grant).cloned();
        young.insert(key, same.unwrap_or(grant));
    }
}
