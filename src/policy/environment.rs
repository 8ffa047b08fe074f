//! A command rule's `env`. A rule that allows names the variables that may be set; one that denies,
//! those that must be.

use super::{engine::Reading, glob::Glob, matcher::Matcher};
use crate::{
    base::text::shown,
    rpc::proto::{Variable, variable::Effect},
};

#[derive(Debug, Clone, Default)]
pub struct Named {
    pub variables: Vec<(Glob, Vec<Matcher>)>,
    /// The rule lets the command's helpers go unasked, so the `PATH` that finds them matters.
    pub path_matters: bool,
}

fn names((name, values): &(Glob, Vec<Matcher>), variable: &Variable) -> bool {
    name.matches(&variable.name) && values.iter().any(|value| value.accepts_text(&variable.value))
}

impl Named {
    pub fn accepts(&self, variables: &[Variable], reading: Reading) -> bool {
        match reading {
            Reading::Narrow => self.first_unnamed(variables).is_none(),
            Reading::Wide => self
                .variables
                .iter()
                .all(|named| variables.iter().any(|one| one.by_user && names(named, one))),
        }
    }

    fn first_unnamed<'a>(&self, variables: &'a [Variable]) -> Option<&'a Variable> {
        let must_be_named = |variable: &&Variable| match variable.effect() {
            Effect::LoadsCode | Effect::Unspecified => true,
            Effect::RedirectsHelpers => self.path_matters,
        };
        let mut supplied =
            variables.iter().filter(|variable| variable.by_user).filter(must_be_named);
        supplied.find(|variable| !self.variables.iter().any(|named| names(named, variable)))
    }

    pub fn objection(&self, variables: &[Variable]) -> Option<String> {
        let variable = self.first_unnamed(variables)?;
        let name = shown(&variable.name);
        Some(match variable.effect() {
            Effect::LoadsCode if variable.name == b"PATH" => {
                "PATH has a directory that the user controls, and the rule does not name that"
                    .into()
            }
            Effect::LoadsCode => format!(
                "{name} could make it load or run other code, and the rule does not name that"
            ),
            Effect::RedirectsHelpers => {
                "PATH has a directory that the user controls, and its helpers would go unasked"
                    .into()
            }
            Effect::Unspecified => format!("{name} is set, and the rule does not name that"),
        })
    }
}
