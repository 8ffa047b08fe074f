//! The limits that a local rule puts on a command that a TACACS+ server has permitted.

use super::{command_fields::CommandRule, request::CommandRequest, rule::Action, rules::Rules};

impl Rules {
    pub fn have_limits(&self) -> bool {
        !self.limit_guards.rules.is_empty()
    }
}

impl CommandRequest<'_> {
    /// Whether any command of this login could be confined.
    pub fn may_be_confined(&self, rules: &Rules) -> bool {
        rules.policy.rules.iter().any(|rule| rule.confine.is_some() && self.could_use(rule))
    }

    /// The rule whose limits apply. That is the rule that would permit the command. If none would,
    /// it is the first with limits that matches as a deny rule does, since a user could otherwise
    /// shed them with a variable or a link, which the server need not mind.
    pub fn limiting_rule<'r>(&self, rules: &'r Rules) -> Option<&'r CommandRule> {
        if !rules.have_limits() || self.exec.command.is_empty() || self.exec.interprets {
            return None;
        }
        let permitting = self.first_match(rules).filter(|rule| rule.action == Action::Allow);
        let guard = || rules.limit_guards.decide(&self.descriptions()).rule;
        permitting.or_else(guard).filter(|rule| rule.has_limits())
    }
}
