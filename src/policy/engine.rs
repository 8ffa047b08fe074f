//! A list of rules, in which the first that matches decides.

use super::{
    index::Index,
    program_paths::LoadContext,
    rule::{Action, Field, Rule},
    shadowing,
};
use rpc::DEFAULT_RULE;
use std::collections::BTreeSet;

#[derive(Debug)]
pub struct Policy<F> {
    pub rules: Vec<Rule<F>>,
    pub default_action: Action,
    pub load_context: LoadContext,
    fields: BTreeSet<F>,
    index: Index<F>,
}

#[derive(Debug)]
pub struct RuleMatch<'a, F> {
    pub action: Action,
    /// `None` where the default applies.
    pub rule: Option<&'a Rule<F>>,
}

impl<F> RuleMatch<'_, F> {
    pub fn rule_name(&self) -> &str {
        self.rule.map_or(DEFAULT_RULE, |rule| &rule.name)
    }

    pub fn message(&self) -> &str {
        self.rule.and_then(|rule| rule.message.as_deref()).unwrap_or_default()
    }
}

impl<F: Field> Policy<F> {
    pub(super) fn new(
        rules: Vec<Rule<F>>,
        default_action: Action,
        load_context: LoadContext,
    ) -> Self {
        let conditions =
            rules.iter().flat_map(|rule| rule.conditions.iter().chain(&rule.exceptions));
        let fields = conditions.map(|condition| condition.field.clone()).collect();
        Self { index: Index::new(&rules), fields, rules, default_action, load_context }
    }

    /// The fields that any rule matches on. The others need not be looked up.
    pub fn fields(&self) -> &BTreeSet<F> {
        &self.fields
    }

    /// Whether it has lost rules whose absence permits more. The first match decides, so the start
    /// of a list that denies by default permits no more than all of it.
    pub fn lacks_restrictions_of(&self, old: &Self) -> bool {
        let has_fewer = |counts: fn(&&Rule<F>) -> bool| {
            self.rules.iter().filter(counts).count() < old.rules.iter().filter(counts).count()
        };
        has_fewer(|rule| rule.confine.is_some())
            || (self.default_action != Action::Deny
                && has_fewer(|rule| rule.action != Action::Allow || rule.needs_approval()))
    }

    pub fn decide(&self, descriptions: &[F::Facts<'_>]) -> RuleMatch<'_, F> {
        let first =
            self.index.first_match(descriptions, |rule| self.rules[rule].matches(descriptions));
        let rule = first.map(|rule| &self.rules[rule]);
        RuleMatch { action: rule.map_or(self.default_action, |rule| rule.action), rule }
    }

    /// The next rule after `rule` that matches.
    pub(super) fn next_match(
        &self,
        rule: &Rule<F>,
        descriptions: &[F::Facts<'_>],
    ) -> Option<&Rule<F>> {
        let is_next =
            |later: &Rule<F>| later.position > rule.position && later.matches(descriptions);
        Some(
            &self.rules
                [self.index.first_match(descriptions, |index| is_next(&self.rules[index]))?],
        )
    }

    /// Each rule that can never decide, with the earlier rule that shadows it.
    pub fn shadowed(&self) -> impl Iterator<Item = (&Rule<F>, &Rule<F>)> {
        shadowing::shadowed(&self.rules)
    }
}
