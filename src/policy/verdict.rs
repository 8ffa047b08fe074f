//! The verdict that the rules give on a command.

use super::{
    command::CommandRequest,
    command_fields::{CommandField, CommandRule},
    denial_message::why_no_rule_permits,
    engine::DEFAULT_RULE,
    rule::Action,
    rules::Rules,
};
use crate::{
    host::paths::{self, naming},
    rpc::{
        Source,
        proto::{Confinement, Decision, Verdict},
    },
};

/// A verdict, and the rule that gave it if one matched.
pub struct RuleVerdict<'r> {
    pub verdict: Verdict,
    pub rule: Option<&'r CommandRule>,
}

impl CommandRequest<'_> {
    /// Gives the verdict. `granted_by` is the ancestor's rule whose `starts` permits this exec, if
    /// any. It applies only if no rule matches.
    pub fn judge<'r>(&self, rules: &'r Rules, granted_by: Option<&str>) -> RuleVerdict<'r> {
        let rule = self.first_match(rules);
        let (action, name, message) = match (rule, granted_by, rules.policy.default_action) {
            // Such a rule is the default for sudo's commands, and explains itself as a default does.
            (Some(rule), ..) if rule.denies_all_by_sudo() && rule.message.is_none() => {
                (rule.action, &*rule.name, why_no_rule_permits(self, rules))
            }
            (Some(rule), ..) => (rule.action, &*rule.name, rule.message.clone()),
            (None, ..) if self.exec.command.is_empty() => (Action::Allow, "", None),
            (None, ..) if self.gives_a_reason(rules) => (Action::Allow, "reason", None),
            (None, ..) if self.would_shed_confinement(rules) => {
                (Action::Deny, DEFAULT_RULE, why_no_rule_permits(self, rules))
            }
            (None, Some(granting_rule), _) => (Action::Allow, granting_rule, None),
            (None, None, Action::Allow) => (Action::Allow, DEFAULT_RULE, None),
            (None, None, _) => (Action::Deny, DEFAULT_RULE, why_no_rule_permits(self, rules)),
        };
        let decision = if action == Action::Allow { Decision::Allow } else { Decision::Deny };
        let verdict = Verdict {
            rule: name.into(),
            confinement: rule.and_then(|rule| rule.confine.clone()).map(|confine| Confinement {
                writable_by_rules: rules.writable_by_rules.clone(),
                ..confine
            }),
            for_any_args: action == Action::Allow
                && self.ignores_args(rules, rule)
                && !self.gives_a_reason(rules),
            ..Verdict::new(decision, Source::Local, message.unwrap_or_default())
        };
        RuleVerdict { verdict, rule }
    }

    /// Whether `deciding` and all deny rules before it ignore the arguments and the directory.
    fn ignores_args(&self, rules: &Rules, deciding: Option<&CommandRule>) -> bool {
        if deciding.is_some_and(CommandRule::depends_on_args_or_cwd) {
            return false;
        }
        let denials = &rules.argument_denials;
        denials.rules.is_empty()
            || denials
                .decide(&self.descriptions())
                .rule
                .is_none_or(|denial| deciding.is_some_and(|rule| rule.position < denial.position))
    }

    /// Whether the command would run unconfined only because the user has set a variable.
    fn would_shed_confinement(&self, rules: &Rules) -> bool {
        !self.exec.confined
            && self.rule_but_for_variables(rules).is_some_and(|rule| rule.confine.is_some())
    }

    /// Rules that ask for a reason also permit the command that gives one.
    fn gives_a_reason(&self, rules: &Rules) -> bool {
        let exec = self.exec;
        !exec.as_other
            && rules.policy.fields().contains(&CommandField::Reason)
            && exec.args.first().is_some_and(|verb| verb == b"reason")
            && naming::system_paths(b"sessionctl")
                .iter()
                .any(|path| paths::to_bytes(path) == exec.identity())
    }
}
