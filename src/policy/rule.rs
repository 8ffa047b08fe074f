//! One rule, of either kind of rule file, and whether it matches a request.

use super::{
    args::MatchMode,
    matcher::{FieldKind, Matcher, Value},
    pattern::TextPattern,
    program_paths::LoadContext,
    starts::Starts,
};
use base::{
    error::{Error, Result},
    text::sanitized,
};
use rpc::proto::Confinement;
use std::{fmt::Debug, hash::Hash, path::Path, sync::Arc};

keywords! {
    Action {
        Allow = "allow",
        Deny = "deny",
        Confirm = "confirm",
        Authorize = "authorize",
    }
}

/// The fields that one kind of rule file can match on.
pub trait Field: Debug + Clone + Ord + Hash + 'static {
    /// What is known about one request. It has a value for every field.
    type Facts<'a>;

    /// The key under `match`.
    fn key(&self) -> &'static str;
    /// How values are parsed. `action` is that of the rule that contains the field.
    fn kind(&self, action: Action) -> FieldKind;
    fn value<'f, 'a>(&self, facts: &'f Self::Facts<'a>) -> &'f Value<'a>;

    /// Reads one value of the field.
    fn parse(&self, action: Action, text: &str, context: &mut LoadContext) -> Result<Vec<Matcher>> {
        Matcher::parse(self.kind(action), text, context)
    }

    /// The field for one variable under `env`, where each variable is a field of its own.
    fn for_variable(&self, _name: &str) -> Self {
        self.clone()
    }

    /// The message that the field's value, `found`, does not match the patterns `written`.
    fn describe_mismatch(&self, found: &Value, written: &str) -> String;
}

#[derive(Debug, Clone)]
pub struct Condition<F> {
    pub field: F,
    /// The condition is met if any of these matches the field's value.
    pub matchers: Vec<Matcher>,
    /// The patterns as they stand in the file, and the same for a message.
    pub values: Vec<String>,
    pub written: String,
}

#[derive(Debug, Clone)]
pub struct Rule<F> {
    pub name: String,
    /// The included file that has the rule, or `None` for the top-level file.
    pub file: Option<Arc<Path>>,
    pub line: usize,
    /// The rule's index among the rules of all files.
    pub position: usize,
    pub conditions: Vec<Condition<F>>,
    /// The fields under `except`. The rule does not match if any of them does.
    pub exceptions: Vec<Condition<F>>,
    pub action: Action,
    pub message: Option<String>,
    pub starts: Option<Starts>,
    pub confine: Option<Confinement>,
    /// The groups of a rule with `action: approve`, which is in all else an allow rule.
    pub approvers: Vec<String>,
    /// Whether the record of what it decides is sent as a notice.
    pub notifies: bool,
    /// Whether this is an allow rule of a file with `additive: true`. See `additive.rs`.
    pub is_additive: bool,
}

impl<F: Field> Condition<F> {
    fn is_met(&self, facts: &F::Facts<'_>, mode: MatchMode) -> bool {
        let value = self.field.value(facts);
        self.matchers.iter().any(|matcher| matcher.matches(value, mode))
    }
}

impl<F: Field> Rule<F> {
    fn mode(&self) -> MatchMode {
        if self.action == Action::Allow { MatchMode::Narrow } else { MatchMode::Wide }
    }

    /// An exception works against its rule, so it treats doubtful cases in the opposite way.
    fn exception_mode(&self) -> MatchMode {
        if self.action == Action::Allow { MatchMode::Wide } else { MatchMode::Narrow }
    }

    /// The condition that is written under the same key as `field`.
    pub fn condition(&self, field: F) -> Option<&Condition<F>> {
        self.conditions.iter().find(|condition| condition.field.key() == field.key())
    }

    /// The matchers for a field. There are none if the rule does not restrict that field.
    pub fn matchers(&self, field: F) -> &[Matcher] {
        self.condition(field).map_or(&[], |condition| &condition.matchers)
    }

    pub fn patterns(&self, field: F) -> impl Iterator<Item = &TextPattern> {
        self.matchers(field).iter().filter_map(Matcher::as_text)
    }

    /// The values of a field that have no wildcard.
    pub fn literals(&self, field: F) -> impl Iterator<Item = Vec<u8>> {
        self.patterns(field).filter_map(TextPattern::literal)
    }

    /// Whether one of the rule's patterns for a field matches `text`.
    pub fn names(&self, field: F, text: &[u8]) -> bool {
        self.patterns(field).any(|pattern| pattern.matches(text))
    }

    /// Whether the rule has `command: ""`, which stands for the start of a login.
    pub fn is_about_login(&self) -> bool {
        let commands =
            self.conditions.iter().filter(|condition| condition.field.key() == "command");
        let patterns =
            commands.flat_map(|condition| &condition.matchers).filter_map(Matcher::as_text);
        patterns.filter_map(TextPattern::literal).any(|command| command.is_empty())
    }

    /// The conditions that a request does not meet, and the exceptions that apply to it.
    pub fn unmet(&self, facts: &F::Facts<'_>) -> impl Iterator<Item = &Condition<F>> {
        let unmet = self.conditions.iter().filter(|one| !one.is_met(facts, self.mode()));
        unmet.chain(self.exceptions.iter().filter(|one| one.is_met(facts, self.exception_mode())))
    }

    pub fn needs_approval(&self) -> bool {
        self.action == Action::Allow && !self.approvers.is_empty()
    }

    /// Gives an error the rule's file and line.
    pub fn locate(&self, error: Error) -> Error {
        match &self.file {
            Some(file) => error.at_line(self.line).in_file(file),
            None => error.at_line(self.line),
        }
    }

    /// The first description is the request's own, and is the only one that an allow rule sees.
    pub(super) fn matches(&self, descriptions: &[F::Facts<'_>]) -> bool {
        let seen =
            |mode| descriptions.iter().take(if mode == MatchMode::Narrow { 1 } else { usize::MAX });
        let (mode, opposite) = (self.mode(), self.exception_mode());
        seen(mode).any(|facts| self.conditions.iter().all(|one| one.is_met(facts, mode)))
            && !seen(opposite)
                .any(|facts| self.exceptions.iter().any(|one| one.is_met(facts, opposite)))
    }

    /// Why the rule does not match a request. `None` if it does.
    pub fn why_not(&self, facts: &F::Facts<'_>) -> Option<String> {
        self.unmet(facts).next().map(|unmet| self.describe_unmet(unmet, facts))
    }

    pub(super) fn describe_unmet(&self, unmet: &Condition<F>, facts: &F::Facts<'_>) -> String {
        let Condition { field, written, matchers, .. } = unmet;
        if self.exceptions.iter().any(|one| std::ptr::eq(one, unmet)) {
            return format!("it has an exception for the {} {}", field.key(), sanitized(written));
        }
        let value = field.value(facts);
        let reason = matchers.iter().find_map(|matcher| matcher.mismatch_reason(value));
        reason.unwrap_or_else(|| field.describe_mismatch(value, &sanitized(written)))
    }

    /// Whether this rule matches everything that `later` does, so that `later` never decides.
    pub(super) fn shadows(&self, later: &Self) -> bool {
        let includes_later = |own: &Condition<F>| {
            let Some(theirs) = later.conditions.iter().find(|other| other.field == own.field)
            else {
                // A later deny rule that only an unusual variable can reach counts as shadowed.
                return own.field.kind(self.action) == FieldKind::Environment
                    && self.action == Action::Allow
                    && later.action != Action::Allow;
            };
            theirs.matchers.iter().all(|other| own.matchers.iter().any(|one| one.includes(other)))
        };
        // Only a rule with `command: ""` applies to the start of a login.
        (self.is_about_login() || !later.is_about_login())
            && !(self.is_additive && later.is_additive)
            && self.exceptions.is_empty()
            && self.conditions.iter().all(includes_later)
    }
}
