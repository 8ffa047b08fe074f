//! Explains a denial by default, where the command's name alone would not show the user why.

use super::{
    args::{ArgsPattern, MatchMode},
    command_fields::{CommandFacts, CommandField, CommandRule},
    matcher::{Matcher, Value},
    request::CommandRequest,
    rule::Action,
    rules::Rules,
};
use base::text::sanitized;
use host::programs::tool_name;

pub fn why_no_rule_permits(request: &CommandRequest, rules: &Rules) -> Option<String> {
    let (exec, facts) = (request.exec, &request.facts());
    if !exec.unnamed_because.is_empty() {
        return Some(exec.unnamed_because.clone());
    }
    if let Some(why) = request.rule_but_for_variables(rules).and_then(|rule| rule.why_not(facts)) {
        return Some(why);
    }
    let as_target = request.facts_of_sudo_target(rules);
    let for_sudo = || why_not_now(&rules.sudo_targets.rules, as_target.as_ref()?);
    if let Some(why) = why_not_now(&rules.policy.rules, facts).or_else(for_sudo) {
        return Some(why);
    }
    let mut for_other_args =
        nearly_permitting(&rules.policy.rules, facts, |field| field == CommandField::Args)
            .peekable();
    let lacks_only_args = for_other_args.peek().is_some();
    let hint = for_other_args.find(|rule| lacks_only_a_double_star(rule, facts)).map(|rule| {
        format!(
            "; the last `*` in rule `{}` takes one argument, and `**` would take any number",
            rule.name
        )
    });
    let hint = hint.unwrap_or_default();
    Some(match (&exec.sudo, request.name_with_group().as_deref().or(request.run_as)) {
        (Some(sudo), _) if sudo.edits => format!("no rule permits editing that{hint}"),
        _ if lacks_only_args && !exec.script_untrusted_because.is_empty() => {
            exec.script_untrusted_because.clone()
        }
        (_, Some(name)) if exec.as_other && lacks_only_args => {
            format!("no rule permits it as {name} with these arguments{hint}")
        }
        (_, Some(name)) if exec.as_other => format!("no rule permits it as {name}"),
        (Some(sudo), _) if !sudo.plain => {
            "no rule permits these options, or this spelling of the command".into()
        }
        (Some(sudo), _) if sudo.is_system_sudo => {
            format!("no rule lets you run commands as {}", sanitized(&sudo.target))
        }
        _ if !hint.is_empty() => format!("no rule permits it with these arguments{hint}"),
        _ if !exec.identity.is_empty()
            && rules.policy.fields().contains(&CommandField::Command) =>
        {
            format!("no rule permits it by the name {}", sanitized(tool_name(&exec.identity)))
        }
        _ => return None,
    })
}

/// The denial by an approve rule or by its guard. The daemon adds what became of the request.
pub(super) fn why_not_yet_approved(
    rule: &CommandRule,
    request: &CommandRequest,
    rules: &Rules,
) -> String {
    let needs = format!("it needs approval by another member of {}", rule.approvers.join(" or "));
    if rule.needs_approval() {
        return needs;
    }
    let written = rules.policy.rules.iter().find(|written| written.position == rule.position);
    let why = written.and_then(|written| written.why_not(&request.facts()));
    format!("{needs}, but the rule does not let you ask: {}", why.unwrap_or_default())
}

/// The allow rules that fail to match, but only in the fields that `may_differ` accepts.
fn nearly_permitting<'r>(
    rules: &'r [CommandRule],
    facts: &CommandFacts,
    may_differ: fn(CommandField) -> bool,
) -> impl Iterator<Item = &'r CommandRule> {
    rules.iter().filter(move |rule| {
        let mut unmet = rule.unmet(facts).peekable();
        rule.action == Action::Allow
            && unmet.peek().is_some()
            && unmet.all(|one| may_differ(one.field))
    })
}

/// Names the time or the reason that keeps a rule from permitting the command. The user can do
/// something about a reason, so a rule that lacks only that comes first.
fn why_not_now(rules: &[CommandRule], facts: &CommandFacts) -> Option<String> {
    let for_reason = nearly_permitting(rules, facts, |field| field == CommandField::Reason).next();
    let rule = for_reason
        .or_else(|| nearly_permitting(rules, facts, CommandField::is_time_or_reason).next())?;
    let unmet = rule.unmet(facts).min_by_key(|one| !one.field.is_time())?;
    Some(format!("a rule would permit it, but {}", rule.describe_unmet(unmet, facts)))
}

fn lacks_only_a_double_star(rule: &CommandRule, facts: &CommandFacts) -> bool {
    let Value::Args(args) = &facts.args else { return false };
    let widened =
        |pattern: &ArgsPattern| Some(ArgsPattern::Glob(pattern.as_glob()?.with_double_star()?));
    rule.matchers(CommandField::Args).iter().any(|matcher| {
        let mut operands = matcher.args_patterns().iter().filter_map(widened);
        match matcher {
            Matcher::Options(options) => {
                let mut options = options.clone();
                options.operands = operands.collect();
                !options.operands.is_empty() && options.accepts(args)
            }
            _ => operands.any(|pattern| pattern.matches(args, MatchMode::Narrow)),
        }
    })
}
