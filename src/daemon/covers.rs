//! The covers of execs that a supervisor only recorded. It never saw their verdicts, so what runs
//! under them can be judged only from here. A restart forgets them.

use crate::{base::sync::lock, rpc::proto::Cover};
use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
};

/// Between this many and twice as many are kept, of those that were used last.
const GENERATION: usize = 16_384;

/// By session and `seq`.
type Table = HashMap<(String, u64), Arc<Cover>>;

#[derive(Default)]
pub struct Covers(Mutex<[Table; 2]>);

impl Covers {
    pub fn of(&self, session: &str, seq: u64) -> Cover {
        let key = (session.into(), seq);
        let found = lock(&self.0).iter().find_map(|table| table.get(&key).cloned());
        let Some(cover) = found else { return Cover::default() };
        self.insert(key, cover.clone());
        Cover::clone(&cover)
    }

    pub fn keep(&self, session: &str, seq: u64, cover: Cover) {
        if cover.starts != 0 || !cover.behind_sudo.is_empty() {
            self.insert((session.into(), seq), cover.into());
        }
    }

    fn insert(&self, key: (String, u64), cover: Arc<Cover>) {
        let [young, old] = &mut *lock(&self.0);
        if young.len() >= GENERATION {
            *old = std::mem::take(young);
        }
        // Most execs under a command hand down what they were given.
        let same = young.values().next().filter(|other| **other == cover).cloned();
        young.insert(key, same.unwrap_or(cover));
    }
}
