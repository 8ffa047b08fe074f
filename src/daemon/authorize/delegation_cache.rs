//! Remembers the delegations of execs that a supervisor reported without waiting for a verdict. The
//! supervisor never sees those delegations, so the daemon keeps them, until it restarts.

use base::sync::lock;
use command::delegation::Delegation;
use std::{collections::HashMap, sync::Mutex};

/// The cache keeps between one and two generations of the most recently used delegations.
const GENERATION_SIZE: usize = 16_384;

/// Maps a session and a `seq` to the delegation of that exec.
type DelegationTable = HashMap<(String, u64), Delegation>;

#[derive(Default)]
pub struct DelegationCache(Mutex<[DelegationTable; 2]>);

impl DelegationCache {
    pub fn of(&self, session: &str, seq: u64) -> Delegation {
        let key = (session.into(), seq);
        let found = lock(&self.0).iter().find_map(|table| table.get(&key).cloned());
        found.inspect(|delegation| self.insert(key, delegation.clone())).unwrap_or_default()
    }

    pub fn keep(&self, session: &str, seq: u64, delegation: Delegation) {
        if !matches!(delegation, Delegation::None | Delegation::OwnUserAllowlistOnly) {
            self.insert((session.into(), seq), delegation);
        }
    }

    fn insert(&self, key: (String, u64), delegation: Delegation) {
        let [young, old] = &mut *lock(&self.0);
        if young.len() >= GENERATION_SIZE {
            *old = std::mem::take(young);
        }
        // Most execs pass on the delegation that they inherited, so equal delegations can share memory.
        let same = young.values().next().filter(|other| **other == delegation).cloned();
        young.insert(key, same.unwrap_or(delegation));
    }
}
