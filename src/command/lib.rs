//! Turns the path in an exec into the command and the facts that are judged. The supervisor uses
//! this for real execs, and `sessionctl` for simulated ones.
#![cfg_attr(not(test), deny(clippy::disallowed_methods))]

#[macro_use]
extern crate base;

pub mod agent_caller;
pub mod approval;
pub mod binfmt;
pub mod caller;
mod change_of_user;
pub mod code_sources;
mod coreutils;
pub mod delegation;
pub mod describe;
pub mod environment;
pub mod examine;
pub mod inheritance;
mod interpreter_call;
pub mod lookup;
mod lookup_as_caller;
mod pam_helpers;
pub mod program;
mod reexec;
pub mod resolve;
pub mod running;
pub mod shell_args;
pub mod shell_words;
mod start_up;
pub mod sudo;
pub mod target;
#[cfg(test)]
pub mod testing;
pub mod user_switchers;
pub mod variables;
pub mod wrapper_lists;
