//! How much of the recordings the daemon keeps.

use base::values::Bounded;
use serde::Deserialize;

#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct RecordingsConfig {
    pub max_login_mib: Bounded<1, { u32::MAX }>,
    pub max_total_mib: Bounded<1, { u32::MAX }>,
    pub keep_days: Bounded<1, 36_500>,
}

impl Default for RecordingsConfig {
    fn default() -> Self {
        Self { max_login_mib: Bounded(1024), max_total_mib: Bounded(8192), keep_days: Bounded(90) }
    }
}
