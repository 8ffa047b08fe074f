//! A TACACS+ client for authorization and accounting: RFC 8907, and RFC 9887 for TLS.

#[macro_use]
extern crate base;

mod authorization;
pub mod command_fields;
mod connection;
pub mod packet;
pub mod secret_file;
mod server;
mod servers;
mod tls;
mod transport;

pub use server::{AccountingOutcome, PROBE_USER, Server, ServerAnswer};
pub use servers::{Exchange, Servers};
