//! The path of an exec: filter, read, resolve, decide, verify. Start at [`Pipeline::handle`].

mod attempt;
mod authorize_after_start;
mod completion;
mod confined_calls;
mod confined_failures;
mod confined_open;
mod decide;
mod exits;
mod large_execs;
mod login_reason;
mod pipeline;
mod read_call;
mod repeated_denials;
mod run;
mod serve;
mod settings;
mod sigchld;
mod stays_inside;
pub mod user_message;
pub mod verify;
mod workers;

pub use pipeline::Pipeline;
pub use settings::ExecSettings;
