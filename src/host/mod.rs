//! The host as its kernel and name service show it: accounts, processes, paths and confinement.

pub mod accounts;
pub mod boundary;
pub mod filter;
pub mod gate;
pub mod layer;
pub mod pam;
pub mod paths;
pub mod peer;
pub mod procfs;
pub mod read_only;
pub mod registry;
pub mod root_files;
pub mod shells;
pub mod system_environment;
pub mod tree;
