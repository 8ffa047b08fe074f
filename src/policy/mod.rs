//! The rule language. One engine evaluates both command rules and agent rules.

pub mod agent;
mod agent_fields;
pub mod approval;
mod args;
pub mod command;
mod command_fields;
mod confine;
mod denial_message;
mod engine;
mod env_pattern;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod glob;
mod includes;
mod index;
pub mod listing;
mod matcher;
mod named_lists;
pub mod options;
mod parse;
mod pattern;
mod program_paths;
mod rule;
mod rules;
mod shadowing;
mod size_limits;
mod sources;
mod starts;
pub mod test_cases;
pub mod times;
mod verdict;
mod watched;
pub mod yaml;

pub use agent_fields::{AgentFacts, AgentField};
pub use args::{ArgsPattern, Arguments, MatchMode};
pub use command_fields::{CommandField, CommandRule};
pub use engine::{DEFAULT_RULE, Policy};
pub use glob::Glob;
pub use matcher::{Matcher, Value};
pub use pattern::regex;
pub use rule::{Action, Field, Rule};
pub use rules::{AllowlistScope, Rules, Version};
pub use sources::{FileStamp, RuleSources, RuleTexts, stamp};
pub use verdict::RuleVerdict;
pub use watched::WatchedRules;
