//! Rules and their evaluation: the first whose conditions all hold decides.

use super::{
    args::Arguments,
    index::Index,
    matcher::{LoadContext, Matcher},
    starts::Starts,
};
use crate::base::{
    error::Error,
    text::{quoted_words, sanitized},
};
use crate::rpc::proto::Variable;
use std::{
    borrow::Cow,
    collections::BTreeSet,
    path::{Path, PathBuf},
    sync::Arc,
};

keywords! {
    Action {
        Allow = "allow",
        Deny = "deny",
        Confirm = "confirm",
        Authorize = "authorize",
    }
}

/// Doubt never helps the caller: it counts against a rule that allows, and for any other.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum MatchMode {
    Narrow,
    Wide,
}

#[derive(Debug, Clone)]
pub enum Value<'a> {
    /// The field has each of these values, as `group` has each of the user's groups.
    AnyOf(Vec<Cow<'a, [u8]>>),
    Args(Arguments<'a>),
    /// Those that the user supplied count.
    Variables(&'a [Variable]),
    /// It could not be found out.
    Unknown,
}

/// What is known about one request, by field. A field that is not set has no value.
#[derive(Debug, Clone, Default)]
pub struct Facts<'a>(Vec<(Cow<'static, str>, Value<'a>)>);

impl<'a> Facts<'a> {
    pub fn set(&mut self, field: impl Into<Cow<'static, str>>, value: Value<'a>) {
        let field = field.into();
        self.0.retain(|(name, _)| *name != field);
        self.0.push((field, value));
    }

    pub fn get(&self, field: &str) -> &Value<'a> {
        const NONE: &Value = &Value::AnyOf(Vec::new());
        self.0.iter().find(|(name, _)| name == field).map_or(NONE, |(_, value)| value)
    }
}

impl<'a> Value<'a> {
    pub fn one(text: impl Into<Cow<'a, [u8]>>) -> Self {
        Self::AnyOf(vec![text.into()])
    }

    pub fn flag(holds: bool) -> Self {
        Self::one(if holds { &b"true"[..] } else { b"false" })
    }

    fn describe(&self) -> String {
        match self {
            Self::AnyOf(texts) if !texts.is_empty() => quoted_words(texts),
            Self::Args(args) if !args.words.is_empty() => quoted_words(args.words),
            Self::Unknown => "unknown".into(),
            _ => "none".into(),
        }
    }
}

#[derive(Debug, Clone)]
pub struct Condition {
    pub field: String,
    /// The condition holds if any of these accepts the value.
    pub matchers: Vec<Matcher>,
    /// The patterns as they stand in the file.
    pub written: String,
}

#[derive(Debug, Clone)]
pub struct Rule {
    pub name: String,
    /// `None` where the rules are one file.
    pub file: Option<Arc<Path>>,
    pub line: usize,
    /// Among all the rules, of whichever file.
    pub position: usize,
    pub conditions: Vec<Condition>,
    pub action: Action,
    pub message: Option<String>,
    pub starts: Option<Starts>,
}

impl Rule {
    fn mode(&self) -> MatchMode {
        if self.action == Action::Allow { MatchMode::Narrow } else { MatchMode::Wide }
    }

    pub fn condition(&self, field: &str) -> Option<&Condition> {
        self.conditions.iter().find(|condition| condition.field == field)
    }

    /// The conditions that do not hold.
    pub fn unmet(&self, facts: &Facts) -> impl Iterator<Item = &Condition> {
        self.conditions.iter().filter(|condition| {
            let value = facts.get(&condition.field);
            !condition.matchers.iter().any(|matcher| matcher.accepts(value, self.mode()))
        })
    }

    /// Says where a remark about this rule belongs.
    pub fn locate(&self, remark: Error) -> Error {
        match &self.file {
            Some(file) => remark.at_line(self.line).in_file(file),
            None => remark.at_line(self.line),
        }
    }

    /// The first description is the request's own. Only a rule that restricts sees the others.
    pub(super) fn matches(&self, descriptions: &[Facts]) -> bool {
        let seen = if self.mode() == MatchMode::Narrow { 1 } else { usize::MAX };
        descriptions.iter().take(seen).any(|facts| self.unmet(facts).next().is_none())
    }

    pub fn why_not(&self, facts: &Facts) -> Option<String> {
        let Condition { field, written, matchers } = self.unmet(facts).next()?;
        if field == "as_other" {
            return Some("it has no `run_as`, so it is for the login's own user".into());
        }
        let value = facts.get(field);
        Some(matchers.iter().find_map(|matcher| matcher.mismatch_reason(value)).unwrap_or_else(
            || {
                format!(
                    "{field} is {}, which does not match {}",
                    value.describe(),
                    sanitized(written)
                )
            },
        ))
    }

    /// Whether this rule, standing earlier, leaves nothing for `later` to match.
    fn shadows(&self, later: &Rule) -> bool {
        // Only a rule that says so applies to a login's start.
        (self.is_about_login() || !later.is_about_login())
            && self.conditions.iter().all(|mine| {
                let Some(theirs) = later.condition(&mine.field) else {
                    // A denial that only an odd variable can reach is as good as shadowed.
                    return self.action == Action::Allow
                        && mine.field == "env"
                        && later.action != Action::Allow;
                };
                theirs
                    .matchers
                    .iter()
                    .all(|other| mine.matchers.iter().any(|one| one.covers(other)))
            })
    }
}

#[derive(Debug)]
pub struct Policy {
    pub rules: Vec<Rule>,
    pub default_action: Action,
    pub warnings: Vec<Error>,
    /// Whether any rule asks for groups, which can be slow to look up.
    pub names_groups: bool,
    /// The directories through which the rules' paths were resolved.
    pub(super) consulted: BTreeSet<PathBuf>,
    pub(super) index: Index,
}

#[derive(Debug, Clone, Copy)]
pub struct RuleMatch<'a> {
    pub action: Action,
    /// `None` where the default applies.
    pub rule: Option<&'a Rule>,
}

impl RuleMatch<'_> {
    pub fn rule_name(&self) -> &str {
        self.rule.map_or("default_action", |rule| &rule.name)
    }

    pub fn message(&self) -> &str {
        self.rule.and_then(|rule| rule.message.as_deref()).unwrap_or_default()
    }
}

impl Policy {
    pub(super) fn new(rules: Vec<Rule>, default_action: Action, context: LoadContext) -> Self {
        let names_groups = rules.iter().any(|rule| rule.condition("group").is_some());
        let (index, LoadContext { consulted, warnings, .. }) = (Index::new(&rules), context);
        Self { rules, default_action, names_groups, warnings, consulted, index }
    }

    pub fn decide(&self, descriptions: &[Facts]) -> RuleMatch<'_> {
        let first =
            self.index.first_match(descriptions, |rule| self.rules[rule].matches(descriptions));
        let rule = first.map(|rule| &self.rules[rule]);
        RuleMatch { action: rule.map_or(self.default_action, |rule| rule.action), rule }
    }

    /// Each rule that can never decide, with the earlier one that is in its way.
    pub fn shadowed(&self) -> impl Iterator<Item = (&Rule, &Rule)> {
        self.rules.iter().enumerate().filter_map(|(position, rule)| {
            Some((rule, self.rules[..position].iter().find(|earlier| earlier.shadows(rule))?))
        })
    }
}
