//! The verdict of the local rules. All of their precedence is in `CommandRequest::ground`.

use super::{Authorization, starts};
use crate::{
    Action, CommandField, CommandRule, Rules,
    denial_message::{why_no_rule_permits, why_not_yet_approved},
    request::CommandRequest,
};
use base::text::sanitized;
use command::{
    delegation::Delegation,
    inheritance::{DecidedBy, ExecDetails, Inheritance},
};
use host::paths::{self, naming};
use rpc::{DEFAULT_RULE, Source, proto::Verdict};

/// A verdict, and the rule that gave it if one matched.
pub struct RuleVerdict<'r> {
    pub verdict: Verdict,
    pub rule: Option<&'r CommandRule>,
}

/// What decides an exec, in the order in which it is looked for.
enum Ground<'r, 'a> {
    Allowlist,
    /// Deny rules have already seen the interpreter, as an alias of its script.
    InterpreterOfAPermittedScript,
    /// The ancestor's rule of this name has `starts: nothing`.
    StartsNothing(&'a str),
    /// An allow rule matches a script, but none matches this interpreter of it.
    InterpreterWithoutARule(&'a [u8]),
    Rule(&'r CommandRule),
    /// What no rule has to permit, with the name under which that is recorded.
    Implied(&'static str),
    /// The command would lose a rule's confinement only because the user has set a variable.
    ShedsConfinement,
    /// The `starts` of the ancestor's rule of this name.
    Delegation(&'a str),
    Default,
}

/// If `is_approved` is set, an approve rule permits its command.
pub fn by_rules<'r>(
    request: &CommandRequest,
    rules: &'r Rules,
    parent: &Inheritance,
    details: &ExecDetails,
    is_approved: bool,
) -> Authorization<'r> {
    let mut inherited = &parent.delegation;
    let RuleVerdict { verdict, rule } = request.judge(rules, inherited, is_approved);
    // A lapsed delegation must not take the place of the `starts` of the rule that has decided.
    if rule.is_some_and(|rule| rule.starts.is_some())
        && starts::why_lapsed(inherited, request, rules).is_some()
    {
        inherited = &rules.least_delegation;
    }
    let (exec, with_group) = (request.exec, request.name_with_group());
    let (permitting, run_as) =
        (rule.filter(|_| verdict.allows()), with_group.as_deref().or(request.run_as));
    let delegation = starts::delegation(inherited, rules, exec, permitting, run_as);
    let child = parent.for_child(exec, details, DecidedBy::Verdict(&delegation));
    Authorization { child, verdict, rule }
}

pub(super) fn starts_nothing(rule: &str) -> Verdict {
    deny(rule, Some("the command that starts it may start nothing".into()))
}

fn allow(rule: &str) -> Verdict {
    Verdict { rule: rule.into(), ..Verdict::allow(Source::Local) }
}

fn deny(rule: &str, why: Option<String>) -> Verdict {
    Verdict { rule: rule.into(), ..Verdict::deny(Source::Local, why.unwrap_or_default()) }
}

/// An additive rule takes nothing from what an ancestor's `starts` permits.
fn confines(rule: &CommandRule, delegated_by: Option<&str>) -> bool {
    !(rule.is_additive && delegated_by.is_some())
}

impl CommandRequest<'_> {
    /// Gives the verdict on an exec by a program that has inherited `parent`.
    pub fn judge<'r>(
        &self,
        rules: &'r Rules,
        parent: &Delegation,
        is_approved: bool,
    ) -> RuleVerdict<'r> {
        let covering = starts::covering_rule(parent, self, rules);
        let lapse = covering.and_then(|_| starts::why_lapsed(parent, self, rules));
        let delegated_by = covering.filter(|_| lapse.is_none());
        let by_default =
            || deny(DEFAULT_RULE, lapse.clone().or_else(|| why_no_rule_permits(self, rules)));
        let verdict = match self.ground(rules, parent, delegated_by) {
            Ground::Allowlist => Verdict::allow(Source::Allowlist),
            Ground::InterpreterOfAPermittedScript => allow("interpreter"),
            Ground::StartsNothing(name) => starts_nothing(name),
            Ground::InterpreterWithoutARule(path) => deny(
                DEFAULT_RULE,
                Some(format!(
                    "its interpreter {} is outside the system's own directories, and needs a rule too",
                    sanitized(path)
                )),
            ),
            Ground::Rule(rule) => {
                let verdict = self.verdict_of(rule, rules, delegated_by, is_approved);
                let verdict = Verdict { notify: rule.notifies, ..verdict };
                return RuleVerdict { verdict, rule: Some(rule) };
            }
            Ground::Implied(name) | Ground::Delegation(name) => allow(name),
            Ground::Default if rules.policy.default_action == Action::Allow => allow(DEFAULT_RULE),
            Ground::ShedsConfinement | Ground::Default => by_default(),
        };
        RuleVerdict { verdict, rule: None }
    }

    fn ground<'r, 'a>(
        &'a self,
        rules: &'r Rules,
        parent: &'a Delegation,
        delegated_by: Option<&'a str>,
    ) -> Ground<'r, 'a> {
        let exec = self.exec;
        // What an approved command starts needs no second approval under the same rule.
        let is_covered =
            |rule: &&CommandRule| !rule.approvers.is_empty() && delegated_by == Some(&rule.name);
        if parent.allowlist_counts(exec) && rules.least_delegation.allowlist_counts(exec) {
            Ground::Allowlist
        } else if exec.interprets && rules.permits_interpreters {
            Ground::InterpreterOfAPermittedScript
        } else if let Delegation::StartsNothing(name) = parent {
            Ground::StartsNothing(name)
        } else if let Some(rule) = self.first_match(rules).filter(|rule| !is_covered(rule)) {
            let permits = rule.action == Action::Allow;
            let interpreter = permits.then(|| self.interpreter_without_a_rule(rules)).flatten();
            interpreter.map_or(Ground::Rule(rule), Ground::InterpreterWithoutARule)
        } else if exec.command.is_empty() {
            // The login itself.
            Ground::Implied("")
        } else if self.gives_a_reason(rules) {
            Ground::Implied("reason")
        } else if self.answers_requests(rules) {
            Ground::Implied("approvers")
        } else if self.shed_confinement(rules).is_some_and(|rule| confines(rule, delegated_by)) {
            Ground::ShedsConfinement
        } else {
            delegated_by.map_or(Ground::Default, Ground::Delegation)
        }
    }

    fn verdict_of(
        &self,
        rule: &CommandRule,
        rules: &Rules,
        delegated_by: Option<&str>,
        is_approved: bool,
    ) -> Verdict {
        if !(rule.approvers.is_empty() || is_approved && rule.needs_approval()) {
            return deny(&rule.name, Some(why_not_yet_approved(rule, self, rules)));
        }
        if rule.action != Action::Allow {
            // Such a rule is the default for sudo's commands, and explains itself as a default does.
            let as_a_default =
                || rule.denies_all_by_sudo().then(|| why_no_rule_permits(self, rules))?;
            return deny(&rule.name, rule.message.clone().or_else(as_a_default));
        }
        Verdict {
            confinement: confines(rule, delegated_by)
                .then(|| self.confinement_by(rule, rules))
                .flatten(),
            message: rule.message.clone().unwrap_or_default(),
            ..allow(&rule.name)
        }
    }

    /// The rule whose confinement the command would lose only because the user has set a variable.
    fn shed_confinement<'r>(&self, rules: &'r Rules) -> Option<&'r CommandRule> {
        self.rule_but_for_variables(rules)
            .filter(|rule| rule.confine.is_some() && !self.exec.confined)
    }

    /// Rules that ask for a reason, or that show one to an approver, also permit the command that
    /// gives it.
    fn gives_a_reason(&self, rules: &Rules) -> bool {
        let is_used = rules.policy.fields().contains(&CommandField::Reason)
            || !rules.approval_guards.rules.is_empty();
        is_used && self.is_sessionctl(b"reason")
    }

    /// Rules that ask for approval also permit the commands that show and answer a request.
    fn answers_requests(&self, rules: &Rules) -> bool {
        !rules.approval_guards.rules.is_empty()
            && (self.is_sessionctl(b"approve") || self.is_sessionctl(b"request"))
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
