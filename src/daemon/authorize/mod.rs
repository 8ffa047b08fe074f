//! The two methods of authorization: the local rules and the TACACS+ servers.

pub mod compat;
pub mod grant_cache;
pub mod local_rules;
pub mod tacacs_servers;
