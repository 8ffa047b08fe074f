//! Everything that the daemon stores or sends on: the audit log, recordings and TACACS+ accounting.

pub mod accounting;
pub mod accounting_sender;
pub mod accounting_spool;
pub mod audit_log;
pub mod auth_info;
pub mod budgets;
pub mod log_history;
pub mod notify_queues;
mod open_log;
pub mod recording_digests;
pub mod recordings;
pub mod retention;
pub mod shares;
pub mod shortened;
pub mod sink;
pub mod syslog;
