//! A TACACS+ client for authorization and accounting: RFC 8907, and RFC 9887 for TLS.

mod connection;
pub mod packet;
mod question;
mod server;
mod servers;
mod tls;
mod transport;
pub mod words;

pub use server::{Accounted, Answer, PROBE_USER, Server};
pub use servers::{Exchange, Servers};
