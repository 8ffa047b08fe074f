//! Predicting that the local rules will permit an exec, because they have just permitted a like
//! one.
//!
//! A prediction never replaces a verdict. It only lets the kernel load the program while the daemon
//! is being asked. It is wrong only if the rules have changed, a rule's time has ended, or the
//! daemon has gone.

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

/// A prediction is for scripts. It expires before a person at a prompt could meet a wrong one.
const LIFETIME: Duration = Duration::from_secs(1);
const MAX_KEPT: usize = 256;

#[derive(Default)]
pub struct Speculation {
    hasher: RandomState,
    permitted: Mutex<HashMap<u64, Instant>>,
}

/// Hashes of an exec, with and without its arguments.
pub struct SpeculationKey {
    program: u64,
    with_arguments: u64,
}

impl Speculation {
    /// Returns `None` for an exec that always waits for its verdict, as any for another user does.
    pub fn speculation_key(&self, exec: &Exec, grant: &Grant) -> Option<SpeculationKey> {
        if exec.as_other
            || exec.sudo.is_some()
            || matches!(grant, Grant::Pending | Grant::KnownToDaemon)
        {
            return None;
        }
        let aliases = || exec.aliases.iter();
        let program = self.hasher.hash_one((
            (&exec.command, &exec.identity, &exec.former_name, exec.interprets, &exec.reason),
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
        // An approval is used up, so it predicts nothing.
        let is_permitted_locally =
            verdict.allows() && verdict.is_from(Source::Local) && verdict.request.is_empty();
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
