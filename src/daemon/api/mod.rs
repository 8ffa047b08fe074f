//! The daemon's socket and its two gRPC services.

mod approval_calls;
mod approvers;
mod grant_calls;
mod inquiries;
pub mod listener;
mod prune_call;
mod recent_trouble;
pub mod requester;
pub mod service;
mod tacacs_agent_exec;
pub mod tacacs_agent_service;
