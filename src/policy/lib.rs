//! The rule language. One engine evaluates both command rules and agent rules.

#[macro_use]
extern crate base;

mod additive;
pub mod agent;
mod agent_fields;
pub mod approval;
mod args;
mod command_fields;
mod confine;
mod denial_message;
mod engine;
mod env_pattern;
pub mod fuzz;
mod glob;
mod includes;
mod index;
pub mod judge;
mod limits;
pub mod listing;
mod matcher;
mod named_lists;
pub mod options;
mod parse;
mod pattern;
pub mod program_facts;
mod program_paths;
pub mod request;
mod rule;
pub mod rule_tests;
mod rules;
mod shadowing;
pub mod simulation;
mod size_limits;
mod sources;
mod starts;
pub mod test_cases;
pub mod times;
mod watched;
mod written_code;
mod written_dirs;
pub mod yaml;

pub use agent_fields::{AgentFacts, AgentField};
pub use args::{ArgsPattern, Arguments, MatchMode};
pub use command_fields::{CommandField, CommandRule};
pub use engine::Policy;
pub use glob::Glob;
pub use matcher::{Matcher, Value};
pub use pattern::regex;
pub use rule::{Action, Field, Rule};
pub use rules::{Rules, Version};
pub use sources::{RuleSources, RuleTexts};
pub use watched::WatchedRules;
