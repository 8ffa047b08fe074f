//! The host's accounts, processes, paths and confinement, from the kernel and the name service.
#![cfg_attr(not(test), deny(clippy::disallowed_methods))]

#[macro_use]
extern crate base;

pub mod accounts;
pub mod confined_paths;
pub mod disk;
pub mod file_stamp;
pub mod filter;
pub mod gate;
pub mod kernel_layer;
pub mod network;
pub mod pam;
pub mod paths;
pub mod peer;
pub mod person;
pub mod process_tree;
pub mod procfs;
pub mod programs;
pub mod registry;
pub mod root_files;
pub mod selinux;
pub mod shells;
pub mod sshd;
pub mod system;
pub mod system_environment;
pub mod trust;
pub mod trusted_dirs;
pub mod writable_dirs;
