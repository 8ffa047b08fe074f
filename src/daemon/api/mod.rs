//! The daemon's socket and its two gRPC services.

pub mod legacy_service;
pub mod listener;
pub mod requester;
pub mod service;
