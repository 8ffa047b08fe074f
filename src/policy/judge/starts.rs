//! What a rule's `starts` delegates, to whom, and for how long.

use crate::{CommandRule, Glob, Rules, request::CommandRequest};
use command::delegation::{Delegation, Programs, RuleDelegation};
use rpc::proto::{Exec, inherited_delegation::Starts};

fn any_matches(patterns: &[String], text: &[u8]) -> bool {
    patterns.iter().flat_map(|pattern| Glob::parse(pattern)).any(|glob| glob.matches(text))
}

/// Whether the delegation applies to the user who makes `exec`. `run_as` is their name, if known.
fn applies_to(delegation: &RuleDelegation, exec: &Exec, run_as: Option<&str>) -> bool {
    let is_named = |name: &str| exec.as_other && any_matches(&delegation.also_as, name.as_bytes());
    delegation.is_for_the_same_user(exec) || run_as.is_some_and(is_named)
}

/// The name of the ancestor's rule whose `starts` covers the request, even if that has lapsed.
pub fn covering_rule<'d>(
    parent: &'d Delegation,
    request: &CommandRequest,
    rules: &Rules,
) -> Option<&'d str> {
    let (Delegation::Rule(delegation), exec) = (parent, request.exec) else { return None };
    // A sudo line that is not plain acts as root by itself, which counts as a change of user.
    let is_odd_sudo = !exec.as_other && exec.sudo.as_ref().is_some_and(|sudo| !sudo.plain);
    let is_listed = match &delegation.programs {
        Programs::Any => true,
        Programs::Listed(globs) => {
            any_matches(globs, exec.identity()) && request.sets_only_accepted_variables(rules)
        }
    };
    let run_as = request.name_with_group();
    let applies = applies_to(delegation, exec, run_as.as_deref().or(request.run_as));
    (applies && is_listed && !is_odd_sudo).then_some(&delegation.rule)
}

/// Why a rule's `starts` does not apply at present, if its time, reason or group no longer holds.
pub fn why_lapsed(
    delegation: &Delegation,
    request: &CommandRequest,
    rules: &Rules,
) -> Option<String> {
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

/// Combines the deciding rule's `starts` with the delegation inherited from ancestors.
pub fn delegation(
    parent: &Delegation,
    rules: &Rules,
    exec: &Exec,
    rule: Option<&CommandRule>,
    run_as: Option<&str>,
) -> Delegation {
    let inherited = match parent {
        // These rules know no `starts`, so one that earlier rules have given ends here.
        _ if rules.least_delegation == Delegation::None => None,
        Delegation::Rule(delegation) if applies_to(delegation, exec, run_as) => Some(delegation),
        _ => None,
    };
    let Some((rule, starts)) = rule.and_then(|rule| Some((rule, rule.starts.as_ref()?))) else {
        return inherited.cloned().map_or(rules.least_delegation.clone(), Delegation::Rule);
    };
    let programs = match (starts.what, inherited.map(|delegation| &delegation.programs)) {
        (Starts::Nothing | Starts::Unspecified, _) => {
            return Delegation::StartsNothing(rule.name.clone());
        }
        (Starts::Anything, _) => Programs::Any,
        (Starts::Listed, Some(Programs::Any)) => return parent.clone(),
        (Starts::Listed, None) => Programs::Listed(starts.commands.clone()),
        (Starts::Listed, Some(Programs::Listed(above))) => {
            let mut both = [&starts.commands[..], above].concat();
            both.sort();
            both.dedup();
            Programs::Listed(both)
        }
    };
    let mut also_as = starts.also_as.clone();
    if !exec.run_as_group.is_empty() {
        also_as.extend(run_as.map(|name| Glob::literal(name.as_bytes()).to_pattern()));
    }
    let uid = exec.run_as.unwrap_or(u32::MAX);
    // A list also has the inherited programs, and so the limits that came with them.
    let inherited = inherited.filter(|_| programs != Programs::Any);
    let mut limited_by =
        inherited.map(|delegation| delegation.limited_by.clone()).unwrap_or_default();
    if rule.has_limited_starts() && !limited_by.contains(&rule.name) {
        limited_by.push(rule.name.clone());
    }
    let needs_groups =
        inherited.map(|delegation| delegation.needs_groups.clone()).unwrap_or_default();
    Delegation::Rule(
        RuleDelegation {
            rule: rule.name.clone(),
            programs,
            uid,
            also_as,
            limited_by,
            needs_groups,
        }
        .into(),
    )
}
