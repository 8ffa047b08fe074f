//! Turns the path in an exec into the command and the facts that are judged. The supervisor uses
//! this for real execs, and `sessionctl` for simulated ones.

pub mod agent_caller;
pub mod approval;
pub mod binfmt;
pub mod caller;
pub mod code_sources;
mod coreutils;
pub mod delegation;
pub mod describe;
mod environment;
pub mod examine;
pub mod inheritance;
mod interpreter_call;
pub mod judge;
pub mod lookup;
mod lookup_as_caller;
mod pam_helpers;
pub mod program;
mod reexec;
pub mod rule_tests;
pub mod running;
pub mod shell_args;
pub mod simulation;
mod start_up;
pub mod sudo;
pub mod target;
mod user_switchers;
pub mod variables;
pub mod wrapper_lists;
