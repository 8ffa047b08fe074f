//! The grants of execs that a supervisor only recorded. It never saw their verdicts, so the daemon
//! keeps their grants in its place. A restart forgets them.

use crate::{base::sync::lock, command::grant::Grant};
use std::{collections::HashMap, sync::Mutex};

/// Between this many and twice as many are kept, of those that were used last.
const GENERATION: usize = 16_384;

/// By session and `seq`.
type Table = HashMap<(String, u64), Grant>;

#[derive(Default)]
pub struct GrantCache(Mutex<[Table; 2]>);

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
        if young.len() >= GENERATION {
            *old = std::mem::take(young);
        }
        // Most execs under a command pass on what they were given, and can share its memory.
        let same = young.values().next().filter(|other| **other == grant).cloned();
        young.insert(key, same.unwrap_or(grant));
    }
}
