//! The host as its kernel and name service show it: accounts, processes, paths and confinement.

pub mod accounts;
pub mod boundary;
pub mod filter;
pub mod layer;
pub mod paths;
pub mod peer;
pub mod procfs;
pub mod read_only;
pub mod registry;
pub mod shells;
pub mod tree;
