//! What wrapper, daemon and rules all need to know about an exec and its cover.

use super::proto::{Cover, Exec, Variable, cover::Starts};

/// The `Login.revision` of this release.
pub const REVISION: u32 = 1;

impl Exec {
    pub fn identity(&self) -> &[u8] {
        if self.identity.is_empty() { &self.command } else { &self.identity }
    }

    /// The variables that rules see.
    pub fn user_s_variables(&self) -> impl Iterator<Item = &Variable> {
        self.env.iter().filter(|variable| variable.by_user)
    }

    /// Whether an allowlist spares it a verdict under `cover`.
    pub fn is_spared(&self, cover: &Cover) -> bool {
        self.allowlisted && cover.starts() != Starts::Nothing && !(self.as_other && cover.strict)
    }
}
