//! The daemon's socket and its two gRPC services.

mod approval_calls;
mod grant_calls;
pub mod legacy_service;
pub mod listener;
pub mod requester;
pub mod service;
