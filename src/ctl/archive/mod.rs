//! The archive: write-once storage to which each host ships its audit log and its recordings.

mod answer;
mod batch;
mod credentials;
mod directory;
pub mod doctor;
pub mod format;
pub mod listing;
pub mod object;
pub mod reader;
pub mod recording_parts;
mod recording_tail;
mod s3;
pub mod shipper;
mod signature;
pub mod store;
