//! A command rule's `env`. An allow rule names the variables that may be set. A deny rule names the
//! variables that must be set for it to match.

use super::{args::MatchMode, glob::Glob, pattern::TextPattern};
use base::text::sanitized;
use rpc::proto::{Variable, variable::Effect};
use std::sync::Arc;

/// A denial lists this many further variables that the rule does not name.
const MAX_NAMES_SHOWN: usize = 20;

/// A pattern for a variable's name, and those for its value.
pub type NamedVariable = (Glob, Vec<TextPattern>);

#[derive(Debug, Clone, Default)]
pub struct EnvPattern {
    pub variables: Vec<NamedVariable>,
    /// The `env` at the top of the rule's file, and of each file that includes that one.
    pub file_wide: Vec<Arc<[NamedVariable]>>,
    /// Whether the rule has `starts: anything`, so that the `PATH` that finds helpers matters.
    pub path_matters: bool,
}

fn matches_variable((name, values): &NamedVariable, variable: &Variable) -> bool {
    name.matches(&variable.name) && values.iter().any(|value| value.matches(&variable.value))
}

impl EnvPattern {
    pub fn accepts(&self, variables: &[Variable], mode: MatchMode) -> bool {
        match mode {
            MatchMode::Narrow => self.unnamed(variables).next().is_none(),
            MatchMode::Wide => self.variables.iter().all(|named| {
                variables.iter().any(|one| one.by_user && matches_variable(named, one))
            }),
        }
    }

    fn unnamed<'a>(&self, variables: &'a [Variable]) -> impl Iterator<Item = &'a Variable> {
        let must_be_named = |variable: &&Variable| match variable.effect() {
            Effect::LoadsCode | Effect::Unspecified => true,
            Effect::RedirectsHelpers => self.path_matters,
        };
        let supplied = variables.iter().filter(|variable| variable.by_user).filter(must_be_named);
        supplied.filter(|variable| !self.named().any(|named| matches_variable(named, variable)))
    }

    fn named(&self) -> impl Iterator<Item = &NamedVariable> {
        self.variables.iter().chain(self.file_wide.iter().flat_map(|list| list.iter()))
    }

    pub fn mismatch_reason(&self, variables: &[Variable]) -> Option<String> {
        let mut unnamed = self.unnamed(variables);
        let variable = unnamed.next()?;
        let name = sanitized(&variable.name);
        if self.named().any(|(glob, _)| glob.matches(&variable.name)) {
            // The value is left out, since it may be a secret and this message is logged.
            return Some(format!("the rule names {name}, but does not permit that value"));
        }
        let unnamed = unnamed.filter(|one| !self.named().any(|(glob, _)| glob.matches(&one.name)));
        let why: String = match variable.effect() {
            Effect::LoadsCode if variable.name == b"PATH" => {
                "PATH has a directory that the user controls or that is not the system's own, and the rule does not name that"
                    .into()
            }
            Effect::LoadsCode => format!(
                "{name} could make it load or run other code, and the rule does not name that"
            ),
            Effect::RedirectsHelpers => {
                "PATH has a directory that is not trusted, and its helpers would go unasked".into()
            }
            Effect::Unspecified => format!("{name} is set, and the rule does not name that"),
        };
        let others = Vec::from_iter(unnamed.take(MAX_NAMES_SHOWN).map(|one| sanitized(&one.name)));
        Some(if others.is_empty() { why } else { format!("{why}, nor {}", others.join(", ")) })
    }
}
