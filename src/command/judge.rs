//! Decides on an exec, given what it inherits from its parent. The daemon and `sessionctl explain`
//! both use these functions, so they cannot disagree.

use super::{
    delegation::{Delegation, ServerDelegation},
    inheritance::{DecidedBy, ExecDetails, Inheritance},
};
use crate::{
    config::authd::AskAbout,
    policy::{
        AllowlistScope, CommandRule, DEFAULT_RULE, RuleVerdict, Rules, command::CommandRequest,
    },
    rpc::{
        Source,
        proto::{Exec, Verdict},
    },
};

pub struct Authorization<'r> {
    pub verdict: Verdict,
    /// The local rule that decided, or that limits what a server has permitted.
    pub rule: Option<&'r CommandRule>,
    /// What the command passes on if it runs.
    pub child: Inheritance,
}

impl Authorization<'_> {
    /// The verdict with the command's delegation in it, for the supervisor.
    pub fn into_reply(self) -> Verdict {
        Verdict { delegation: self.child.delegation.to_message(), ..self.verdict }
    }
}

fn denial_by(delegation: &Delegation) -> Option<Verdict> {
    let Delegation::StartsNothing(rule) = delegation else { return None };
    let denial = Verdict::deny(Source::Local, "the command that starts it may start nothing");
    Some(Verdict { rule: rule.clone(), ..denial })
}

pub fn by_rules<'r>(
    request: &CommandRequest,
    rules: &'r Rules,
    parent: &Inheritance,
    details: &ExecDetails,
) -> Authorization<'r> {
    by_rules_given(request, rules, parent, details, false)
}

/// Like `by_rules`. If `is_approved` is set, an approve rule permits its command.
pub fn by_rules_given<'r>(
    request: &CommandRequest,
    rules: &'r Rules,
    parent: &Inheritance,
    details: &ExecDetails,
    is_approved: bool,
) -> Authorization<'r> {
    let (exec, with_group) = (request.exec, request.name_with_group());
    let run_as = with_group.as_deref().or(request.run_as);
    let without_rule = |verdict| RuleVerdict { verdict, rule: None };
    let is_in_allowlist_scope =
        rules.allowlist == AllowlistScope::AnyUser || !exec.as_other || exec.in_start_up_file;
    let lapse = why_lapsed(&parent.delegation, request, rules);
    let RuleVerdict { verdict, rule } =
        if parent.delegation.allowlist_counts(exec) && is_in_allowlist_scope {
            without_rule(Verdict::allow(Source::Allowlist))
        } else if exec.interprets && rules.permits_interpreters {
            // Deny rules have already seen the interpreter, as an alias of its script.
            without_rule(Verdict { rule: "interpreter".into(), ..Verdict::allow(Source::Local) })
        } else if let Some(denial) = denial_by(&parent.delegation) {
            without_rule(denial)
        } else {
            let delegated_by = match &parent.delegation {
                Delegation::Rule(delegation)
                    if delegation.permits(
                        exec,
                        run_as,
                        !request.sets_only_accepted_variables(rules),
                    ) =>
                {
                    Some(&*delegation.rule)
                }
                _ => None,
            };
            let mut judged =
                request.judge(rules, delegated_by.filter(|_| lapse.is_none()), is_approved);
            if let Some(why) = lapse.as_ref().filter(|_| delegated_by.is_some())
                && !judged.verdict.allows()
                && judged.verdict.rule == DEFAULT_RULE
            {
                judged.verdict.message.clone_from(why);
            }
            judged
        };
    let decision = DecidedBy::Rules {
        allowlist: rules.allowlist,
        rule: rule.filter(|_| verdict.allows()),
        run_as,
    };
    // A lapsed delegation must not take the place of the `starts` of the rule that has decided.
    let has_starts = rule.is_some_and(|rule| rule.starts.is_some());
    let without_delegation = (lapse.is_some() && has_starts)
        .then(|| Inheritance { delegation: Delegation::OwnUserAllowlistOnly, ..parent.clone() });
    let child = without_delegation.as_ref().unwrap_or(parent).for_child(exec, details, decision);
    Authorization { child, verdict, rule }
}

/// Why a rule's `starts` does not apply at present, if its time, reason or group no longer holds.
fn why_lapsed(delegation: &Delegation, request: &CommandRequest, rules: &Rules) -> Option<String> {
    let Delegation::Rule(delegation) = delegation else { return None };
    let has = |group: &&String| request.groups.is_some_and(|groups| groups.contains(group));
    if let Some(group) = delegation.needs_groups.iter().find(|group| !has(group)) {
        return Some(format!(
            "a grant of the group {group} permitted the command that starts it, but that has ended"
        ));
    }
    // The delegation's own rule counts too, since it may have been given a limit meanwhile.
    delegation.limited_by.iter().chain([&delegation.rule]).find_map(|name| {
        let why = match request.why_starts_has_lapsed(rules, name) {
            None => delegation
                .limited_by
                .contains(name)
                .then(|| "it has been changed or removed".into()),
            Some(why) => why,
        };
        Some(format!("rule `{name}` permitted the command that starts it, but {}", why?))
    })
}

/// The verdict on an exec about which a server need not be asked.
pub fn without_asking_a_server(
    exec: &Exec,
    delegation: &Delegation,
    ask_about: AskAbout,
) -> Option<Verdict> {
    let allowlist_counts = match delegation {
        // The version of the local rules is irrelevant when a server decides.
        Delegation::OwnUserAllowlistOnly | Delegation::Rule(_) => exec.allowlisted,
        _ => delegation.allowlist_counts(exec),
    };
    match delegation {
        _ if allowlist_counts => Some(Verdict::allow(Source::Allowlist)),
        Delegation::Server(delegation)
            if ask_about == AskAbout::Typed && server_has_seen(exec, delegation) =>
        {
            Some(Verdict { rule: "typed".into(), ..Verdict::allow(Source::Tacacs) })
        }
        _ => denial_by(delegation).filter(|_| !exec.interprets),
    }
}

/// Completes a verdict from a server, or from [`without_asking_a_server`]. The server decides whether
/// the command runs, and the local rules in `limits` how far it may go.
pub fn by_server<'r>(
    request: &CommandRequest,
    mut verdict: Verdict,
    ask_about: AskAbout,
    limits: Option<&'r Rules>,
    parent: &Inheritance,
    details: &ExecDetails,
) -> Authorization<'r> {
    let is_asked = verdict.allows() && !verdict.is_from(Source::Allowlist);
    let decision = if is_asked { DecidedBy::Server(ask_about) } else { DecidedBy::NotAsked };
    let mut child = parent.for_child(request.exec, details, decision);
    let rule = limits.filter(|_| is_asked).and_then(|rules| request.limiting_rule(rules));
    if let Some((rules, rule)) = limits.zip(rule) {
        (verdict.rule, verdict.confinement) =
            (rule.name.clone(), request.confinement_by(rule, rules));
        if rule.starts_nothing() {
            child.delegation = Delegation::StartsNothing(rule.name.clone());
        }
    }
    Authorization { child, verdict, rule }
}

/// Whether the server's verdict on the parent command also applies to `exec`. A command that the
/// user chooses as another user qualifies only if the server has just seen it on sudo's line.
fn server_has_seen(exec: &Exec, delegation: &ServerDelegation) -> bool {
    match delegation {
        ServerDelegation::AskAboutEach => false,
        ServerDelegation::Helpers => {
            let changes_user = !exec.as_other && exec.sudo.is_some();
            !exec.is_user_chosen && !changes_user
        }
        ServerDelegation::Sudo(line) => line.covers(exec),
    }
}
