//! A TACACS+ client for authorization and accounting: RFC 8907, and RFC 9887 for TLS.

mod connection;
pub mod packet;
mod server;
mod servers;
mod transport;
pub mod words;

pub use server::Server;
pub use servers::{Accounted, Servers};
