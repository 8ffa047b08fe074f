//! The two methods of authorization: the local rules and the TACACS+ servers.

pub mod approval_store;
pub mod approvals;
pub mod delegation_cache;
pub mod group_grants;
pub mod local_rules;
mod new_request;
pub mod party;
pub mod people_file;
pub mod tacacs_servers;
