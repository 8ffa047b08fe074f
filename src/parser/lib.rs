//! The parser processes, which read for a supervisor what a user supplies: requests to the agent,
//! keys, file transfers and shell lines. They also load and match the agent's rules.
//!
//! The wrapper starts one as `sessionctl parser`, so that none of this code is in the
//! setuid program. Before it reads a byte, it becomes `nobody` without capabilities, and gives up
//! opening files, starting programs and sending signals. `proto/parser.proto` has its messages.

mod agent;
pub mod agent_protocol;
mod passwords;
mod process;
mod streams;
mod transfer;

pub use agent::fuzz as fuzz_agent;
pub use process::run_if_asked;
