//! The two gRPC services, and the wrapper's client for them.
#![cfg_attr(not(test), deny(clippy::disallowed_methods))]

#[macro_use]
extern crate base;

pub mod agent_control;
pub mod approvals;
pub mod attribute;
mod client;
pub mod confinement;
mod endpoint;
mod event;
mod exec;
mod failure;
pub mod file_use;
pub mod inquiry;
mod link;
mod outbox;
pub mod parser;
pub mod reason;
pub mod recording;
pub mod reply;
mod tacacs_agent;
mod throttle;
pub mod undelivered;

pub use client::{Client, RecordedBy};
pub use endpoint::{Endpoint, Trust};
pub use event::{
    DEFAULT_RULE, LARGE_EXEC_BYTES, SIGN, Source, WORD_OVERHEAD, id_prefix, monotonic_micros,
    now_micros,
};
pub use exec::REVISION;

/// Our own service.
pub mod proto {
    #![allow(clippy::large_enum_variant)]
    tonic::include_proto!("sessionwrapper.v1");
}

/// The service that tacacs-rs defined.
pub mod agent_v1 {
    tonic::include_proto!("tacacsrs.agent.v1");
}

/// The kernel takes 6 MiB of arguments, and each alias of an exec repeats them.
pub const MAX_EXEC_BYTES: usize = 48 << 20;
pub const MAX_MESSAGE_BYTES: usize = MAX_EXEC_BYTES + (4 << 20);
