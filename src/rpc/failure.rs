//! The two ways in which a request to the daemon can fail.

use tonic::{Code, Status};

#[derive(Debug, Clone)]
pub enum Failure {
    /// No decision could be had, so the fail policy applies.
    Outage(String),
    /// The request itself was turned down. A user can bring that about, so it never fails open.
    Refusal(String),
}

impl From<Status> for Failure {
    fn from(status: Status) -> Self {
        use Code::{
            InvalidArgument, OutOfRange, PermissionDenied, ResourceExhausted, Unauthenticated,
        };
        let message = if status.message().is_empty() {
            status.code().description()
        } else {
            status.message()
        };
        match status.code() {
            PermissionDenied | Unauthenticated | InvalidArgument | ResourceExhausted
            | OutOfRange => Self::Refusal(message.into()),
            _ => Self::Outage(message.into()),
        }
    }
}
