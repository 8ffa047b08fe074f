//! The verdict that the rules give on a command.

use super::{
    command::CommandRequest,
    command_fields::{CommandField, CommandRule},
    denial_message::{why_no_rule_permits, why_not_yet_approved},
    rule::Action,
    rules::Rules,
};
use crate::{
    base::text::sanitized,
    host::paths::{self, naming},
    rpc::{
        DEFAULT_RULE, Source,
        proto::{Decision, Verdict},
    },
};

/// A verdict, and the rule that gave it if one matched.
pub struct RuleVerdict<'r> {
    pub verdict: Verdict,
    pub rule: Option<&'r CommandRule>,
}

impl CommandRequest<'_> {
    /// Gives the verdict. `delegated_by` is the ancestor's rule whose `starts` permits this exec, if
    /// any. It applies only if no rule matches.
    /// If `is_approved` is set, an approve rule permits its command.
    pub fn judge<'r>(
        &self,
        rules: &'r Rules,
        delegated_by: Option<&str>,
        is_approved: bool,
    ) -> RuleVerdict<'r> {
        // What an approved command starts needs no second approval under the same rule.
        let is_covered =
            |rule: &CommandRule| !rule.approvers.is_empty() && delegated_by == Some(&rule.name);
        // An additive rule takes nothing from what an ancestor's `starts` permits.
        let confines = |rule: &&CommandRule| !(rule.is_additive && delegated_by.is_some());
        let rule = self.first_match(rules).filter(|rule| !is_covered(rule));
        if rule.is_some_and(|rule| rule.action == Action::Allow)
            && let Some(interpreter) = self.interpreter_without_a_rule(rules)
        {
            let why = format!(
                "its interpreter {} is outside the system's own directories, and needs a rule too",
                sanitized(interpreter)
            );
            let verdict =
                Verdict { rule: DEFAULT_RULE.into(), ..Verdict::deny(Source::Local, why) };
            return RuleVerdict { verdict, rule: None };
        }
        let (action, name, message) = match (rule, delegated_by, rules.policy.default_action) {
            (Some(rule), ..)
                if !(rule.approvers.is_empty() || is_approved && rule.needs_approval()) =>
            {
                (Action::Deny, &*rule.name, Some(why_not_yet_approved(rule, self, rules)))
            }
            // Such a rule is the default for sudo's commands, and explains itself as a default does.
            (Some(rule), ..) if rule.denies_all_by_sudo() && rule.message.is_none() => {
                (rule.action, &*rule.name, why_no_rule_permits(self, rules))
            }
            (Some(rule), ..) => (rule.action, &*rule.name, rule.message.clone()),
            (None, ..) if self.exec.command.is_empty() => (Action::Allow, "", None),
            (None, ..) if self.gives_a_reason(rules) => (Action::Allow, "reason", None),
            (None, ..) if self.answers_requests(rules) => (Action::Allow, "approvers", None),
            (None, ..) if self.shed_confinement(rules).filter(confines).is_some() => {
                (Action::Deny, DEFAULT_RULE, why_no_rule_permits(self, rules))
            }
            (None, Some(delegating_rule), _) => (Action::Allow, delegating_rule, None),
            (None, None, Action::Allow) => (Action::Allow, DEFAULT_RULE, None),
            (None, None, _) => (Action::Deny, DEFAULT_RULE, why_no_rule_permits(self, rules)),
        };
        let decision = if action == Action::Allow { Decision::Allow } else { Decision::Deny };
        let permitting = rule.filter(|_| action == Action::Allow);
        let verdict = Verdict {
            rule: name.into(),
            confinement: permitting
                .filter(confines)
                .and_then(|rule| self.confinement_by(rule, rules)),
            ..Verdict::new(decision, Source::Local, message.unwrap_or_default())
        };
        RuleVerdict { verdict, rule }
    }

    /// The rule whose confinement the command would lose only because the user has set a variable.
    fn shed_confinement<'r>(&self, rules: &'r Rules) -> Option<&'r CommandRule> {
        self.rule_but_for_variables(rules)
            .filter(|rule| rule.confine.is_some() && !self.exec.confined)
    }

    /// Rules that ask for a reason also permit the command that gives one.
    fn gives_a_reason(&self, rules: &Rules) -> bool {
        rules.policy.fields().contains(&CommandField::Reason) && self.is_sessionctl(b"reason")
    }

    /// Rules that ask for approval also permit the command that gives it.
    fn answers_requests(&self, rules: &Rules) -> bool {
        !rules.approval_guards.rules.is_empty() && self.is_sessionctl(b"approve")
    }

    fn is_sessionctl(&self, verb: &[u8]) -> bool {
        let exec = self.exec;
        !exec.as_other
            && exec.args.first().is_some_and(|first| first == verb)
            && naming::system_paths(b"sessionctl")
                .iter()
                .any(|path| paths::to_bytes(path) == exec.identity())
    }
}
