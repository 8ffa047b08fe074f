//! `session-wrapper`. This is the program that runs setuid root.
#![cfg_attr(not(test), deny(clippy::disallowed_methods))]

#[macro_use]
extern crate base;

mod agent;
mod caller_memory;
mod confine;
mod exec;
mod parser_process;
mod privilege;
mod rescue_use;
mod session;
mod terminal;
mod trusted_files;

pub use session::main;
