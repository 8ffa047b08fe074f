//! How the daemon keeps the audit log and the recordings.

use base::values::{AbsolutePath, Bounded};
use serde::Deserialize;

keywords! {
    /// What happens to commands while the audit log cannot be written.
    AuditFailure {
        Continue = "continue",
        Refuse = "refuse",
    }
}

#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AuditConfig {
    pub max_bytes: Bounded<4096, { u32::MAX }>,
    /// How many rotated files stay uncompressed.
    pub keep: Bounded<1, 1000>,
    pub keep_days: Option<Bounded<1, 36_500>>,
    pub audit_failure: Option<AuditFailure>,
    pub user_mib_per_day: Option<Bounded<1, { u32::MAX }>>,
    pub syslog: bool,
    pub syslog_socket: Option<AbsolutePath>,
}

impl Default for AuditConfig {
    fn default() -> Self {
        Self {
            max_bytes: Bounded(64 << 20),
            keep: Bounded(8),
            keep_days: None,
            audit_failure: None,
            user_mib_per_day: None,
            syslog: false,
            syslog_socket: None,
        }
    }
}

#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct RecordingsConfig {
    pub max_login_mib: Option<Bounded<1, { u32::MAX }>>,
    pub max_total_mib: Option<Bounded<1, { u32::MAX }>>,
    pub keep_days: Bounded<1, 36_500>,
}

impl Default for RecordingsConfig {
    fn default() -> Self {
        Self { max_login_mib: None, max_total_mib: None, keep_days: Bounded(90) }
    }
}
