//! `session-wrapper`. This is the program that runs setuid root.

mod agent;
mod exec;
mod privilege;
mod session;

pub use session::main;
