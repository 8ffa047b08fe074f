//! Authorizes and records every command run over SSH on Linux.
//!
//! The library is the three programs' `main` functions, and nothing else is public. What scripts
//! can rely on is described in the manual: flags, files, exit statuses and the gRPC services.

// The modules are listed from the lowest layer up. Each uses only those listed before it, and the
// three programs do not use each other. `tests/layout.rs` enforces this.
mod sys;

#[macro_use]
mod base;

mod programs;

mod host;

mod rpc;

mod policy;

mod record;

mod config;

mod command;
mod evidence;
mod kernel;
mod parser;
mod tacacs;

mod ctl;
mod daemon;
mod wrapper;

#[cfg(any(test, fuzzing))]
pub mod fuzz;

pub use ctl::main as ctl_main;
pub use daemon::main as authd_main;
pub use wrapper::main as wrapper_main;
