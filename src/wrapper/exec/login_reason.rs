//! The login's reason, which goes with each exec.
//!
//! The user sets it by running `session-wrapper --reason=TEXT`, and the supervisor takes the text
//! from that exec. So there is no further way to reach the supervisor, and the log has every change.

use base::sync::lock;
use host::programs::tool_name;
use rpc::{proto::Exec, reason};
use std::sync::Mutex;

#[derive(Default)]
pub struct LoginReason(Mutex<String>);

impl LoginReason {
    pub fn get(&self) -> String {
        lock(&self.0).clone()
    }

    /// Takes the reason from a permitted exec, if that gives one. The user may give any reason, so
    /// it does not matter whether the program really is the wrapper.
    pub fn note(&self, exec: &Exec) {
        if let [argument] = &exec.args[..]
            && let Some(text) = argument.strip_prefix(reason::OPTION.as_bytes())
            && tool_name(&exec.command) == b"session-wrapper"
            && let Ok(text) = reason::parse(text)
        {
            *lock(&self.0) = text.into();
        }
    }
}
