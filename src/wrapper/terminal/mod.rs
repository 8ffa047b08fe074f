//! Records a login. The shell gets a terminal or pipes that the supervisor creates, the inner
//! endpoints. Supervisor threads copy between those and the outer endpoints, which sshd provided.
//!
//! Root does not interpret what passes through. A parser process follows scp and sftp.

mod buffer;
mod command_input;
mod copier;
mod endpoints;
mod input_pipe;
mod keyboard;
mod lock_out;
mod passwords;
mod relay;
mod stream_recorder;
mod transfer;
mod uploader;
mod utmp;
mod window_size;

pub use copier::wakeup;
pub use endpoints::Endpoints;
pub use relay::Relay;

use config::recording::{Recording, RecordingFailure};
use nix::sys::eventfd::EventFd;
use std::sync::Arc;

/// How a login is to be recorded. This is decided before the front forks the supervisor.
#[derive(Clone)]
pub struct RecordingOptions {
    pub mode: Recording,
    pub on_failure: RecordingFailure,
    /// Whether a failure would end the login of anybody but a rescue user.
    pub continues_as_rescue: bool,
    /// The notice that is shown to the user. It may be empty.
    pub notice: String,
    /// Whether a login that runs a command gets the notice too.
    pub notice_for_commands: bool,
    /// Whether the outer endpoints belong to this login alone, so that the user can be locked out.
    pub is_exclusive: bool,
    /// Whether a person reads the standard error, which is not so under cron.
    pub is_attended: bool,
    /// Set if there is a terminal. The outer one remains the front's controlling terminal, so the
    /// front gets its resize and hangup signals, and reports them through this eventfd.
    pub wakeup: Option<Arc<EventFd>>,
}
