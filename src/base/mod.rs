//! Utilities for all modules: errors, text, file reading, logging and threads.

#[macro_use]
pub mod error;
#[macro_use]
mod keywords;

pub mod file;
pub mod logging;
pub mod parallel;
pub mod sync;
#[cfg(test)]
pub mod testing;
pub mod text;
pub mod values;
