//! The rule language. One engine serves both vocabularies, commands and agent keys.

pub mod agent;
mod args;
pub mod command;
mod engine;
mod env_pattern;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod glob;
mod index;
pub mod listing;
mod matcher;
mod named_lists;
pub mod options;
mod parse;
mod program_paths;
mod rules;
mod sources;
mod starts;
pub mod test_cases;
mod watched;
pub mod yaml;

pub use args::Arguments;
pub use engine::{Action, Facts, MatchMode, Policy, Rule, Value};
pub use glob::Glob;
pub use matcher::{Matcher, regex};
pub use rules::{Rules, Version};
pub use sources::{RuleSources, RuleTexts};
pub use watched::WatchedRules;
