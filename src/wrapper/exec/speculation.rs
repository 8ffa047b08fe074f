//! Which execs the local rules are all but sure to permit, having just permitted their like.
//!
//! This never replaces a verdict. It only lets the kernel load the program while the daemon is
//! being asked. The guess is wrong only if the rules have changed or the daemon has gone.

use crate::{
    base::sync::lock,
    command::grant::Grant,
    rpc::{
        Source,
        proto::{Exec, Verdict},
    },
};
use std::{
    collections::HashMap,
    hash::{BuildHasher, RandomState},
    sync::Mutex,
    time::{Duration, Instant},
};

/// Scripts gain from a guess. A person at a prompt does not, and should meet no wrong one.
const LIFETIME: Duration = Duration::from_secs(1);
const MAX_KEPT: usize = 256;

#[derive(Default)]
pub struct Speculation {
    hasher: RandomState,
    permitted: Mutex<HashMap<u64, Instant>>,
}

/// What makes two execs alike.
pub struct SpeculationKey {
    program: u64,
    with_arguments: u64,
}

impl Speculation {
    /// `None` for an exec that always waits for its verdict, as all do that concern another user.
    pub fn speculation_key(&self, exec: &Exec, grant: &Grant) -> Option<SpeculationKey> {
        if exec.as_other
            || exec.sudo.is_some()
            || matches!(grant, Grant::Pending | Grant::KnownToDaemon)
        {
            return None;
        }
        let aliases = || exec.aliases.iter();
        let program = self.hasher.hash_one((
            (&exec.command, &exec.identity, &exec.former_name, exec.interprets),
            aliases().map(|alias| &alias.command).collect::<Vec<_>>(),
            grant,
        ));
        Some(SpeculationKey {
            program,
            with_arguments: self.hasher.hash_one((program, &exec.args, &exec.cwd)),
        })
    }

    pub fn expects_permission(&self, speculation_key: &SpeculationKey) -> bool {
        let permitted = lock(&self.permitted);
        let is_recent = |key| permitted.get(key).is_some_and(|time| time.elapsed() < LIFETIME);
        is_recent(&speculation_key.program) || is_recent(&speculation_key.with_arguments)
    }

    pub fn note(&self, speculation_key: &SpeculationKey, verdict: &Verdict) {
        let mut permitted = lock(&self.permitted);
        let is_permitted_locally = verdict.allows() && verdict.source == Source::Local.word();
        if !is_permitted_locally || permitted.len() >= MAX_KEPT {
            permitted.clear();
        }
        if is_permitted_locally {
            let key = if verdict.for_any_args {
                speculation_key.program
            } else {
                speculation_key.with_arguments
            };
            permitted.insert(key, Instant::now());
        }
    }
}
