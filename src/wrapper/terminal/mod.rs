//! Recording a login. The shell gets a terminal or pipes of the supervisor's making, and threads of
//! the supervisor copy between those, the inner ends, and what sshd gave, the outer ends.
//!
//! Nothing here interprets what passes through.

mod buffer;
mod copier;
mod endpoints;
mod keyboard;
mod lock_out;
mod relay;
mod stream_filter;
mod uploader;
mod utmp;

pub use copier::wakeup;
pub use endpoints::Endpoints;
pub use relay::Relay;

use crate::config::recording::{Recording, RecordingFailure};
use nix::sys::eventfd::EventFd;
use std::sync::Arc;

/// How a login is to be recorded. It is settled before the front and the supervisor part.
#[derive(Clone)]
pub struct RecordingOptions {
    pub mode: Recording,
    pub on_failure: RecordingFailure,
    /// For the user. It may be empty.
    pub notice: String,
    /// The outer ends were made for this login alone, so the user can be locked out of them.
    pub is_exclusive: bool,
    /// Somebody reads the standard error, as nobody does under cron.
    pub is_attended: bool,
    /// With a terminal. The outer one stays the front's, which passes on news of it by this.
    pub wakeup: Option<Arc<EventFd>>,
}
