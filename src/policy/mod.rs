//! The rule language. One engine serves both vocabularies, commands and agent keys.

pub mod agent;
mod args;
pub mod command;
mod engine;
mod environment;
pub mod examples;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod glob;
mod index;
pub mod listing;
mod lists;
mod matcher;
pub mod options;
mod parse;
mod program;
mod rules;
mod sources;
mod starts;
mod watched;
pub mod yaml;

pub use args::Arguments;
pub use engine::{Action, Facts, Policy, Reading, Rule, Value};
pub use glob::Glob;
pub use matcher::{Matcher, regex};
pub use rules::{Rules, Version};
pub use sources::{Sources, Texts};
pub use watched::Watched;
