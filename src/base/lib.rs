//! Utilities for all modules: errors, text, file reading, logging and threads.
#![cfg_attr(not(test), deny(clippy::disallowed_methods))]

#[macro_use]
pub mod error;
#[macro_use]
mod keywords;

pub mod file;
pub mod logging;
pub mod sync;
pub mod text;
pub mod values;
