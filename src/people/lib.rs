//! The people behind shared accounts: who has which key, and what they have signed.

#[macro_use]
extern crate base;

mod credential;
mod file;
mod identify;
pub mod request_text;
mod signature;
#[cfg(test)]
mod tests;

pub use credential::Credential;
pub use file::{Authority, People};
pub use identify::Person;
pub use signature::{Signature, Signed};

/// The daemon's copy in its state directory, which is JSON with the file's `text`.
pub const LAST_GOOD_FILE: &str = "last-good-people.json";
