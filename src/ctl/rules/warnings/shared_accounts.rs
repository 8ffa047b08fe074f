//! Rules that rely on a boundary between people who share a uid.

use super::{RuleFinding, about};
use crate::setup::shared_accounts::SharedAccount;
use host::accounts;
use people::People;
use policy::{Action, CommandField, CommandRule, Rules};
use std::collections::BTreeSet;

/// Somebody who can log in to the account: a person, or a certificate with some groups.
struct Member<'a> {
    name: Option<&'a String>,
    groups: &'a [String],
}

/// Whether a rule's `user` and `group`, and its exceptions for those, fit a member.
fn is_for(rule: &CommandRule, member: &Member, account: &str, account_groups: &[String]) -> bool {
    let groups = || member.groups.iter().chain(account_groups).map(String::as_str);
    let names = || {
        let name = member.name.map_or("", String::as_str);
        [name].into_iter().chain((rule.action != Action::Allow).then_some(account))
    };
    let fits = |field, matchers: &[policy::Matcher]| {
        let mut patterns = matchers.iter().filter_map(policy::Matcher::as_text);
        match field {
            CommandField::User => {
                Some(patterns.any(|one| names().any(|name| one.matches(name.as_bytes()))))
            }
            CommandField::Group => {
                Some(patterns.any(|one| groups().any(|name| one.matches(name.as_bytes()))))
            }
            _ => None,
        }
    };
    rule.conditions.iter().all(|one| fits(one.field, &one.matchers) != Some(false))
        && rule.exceptions.iter().all(|one| fits(one.field, &one.matchers) != Some(true))
}

pub fn warnings(rules: &Rules, people: &People, account: &SharedAccount) -> Vec<RuleFinding> {
    let name = &account.user.name;
    let account_groups = accounts::groups_of(name).unwrap_or_default();
    let is_named = |person: &String| {
        rules.policy.rules.iter().any(|rule| {
            let conditions = rule.conditions.iter().chain(&rule.exceptions);
            let mut matchers = conditions
                .filter(|one| one.field == CommandField::User)
                .flat_map(|one| &one.matchers);
            matchers.any(|one| one.as_text().is_some_and(|one| one.matches(person.as_bytes())))
        })
    };
    // Thousands of people differ in only a few ways.
    let kinds = account
        .members()
        .into_iter()
        .map(|person| (Some(person).filter(|person| is_named(person)), &people.groups[person][..]));
    let certified = account.authorities().map(|authority| (None, &authority.groups[..]));
    let members = BTreeSet::from_iter(kinds.chain(certified));
    let members = Vec::from_iter(members.into_iter().map(|(name, groups)| Member { name, groups }));
    let count_for =
        |rule| members.iter().filter(|one| is_for(rule, one, name, &account_groups)).count();

    let mut found = Vec::new();
    let mut uneven =
        rules.policy.rules.iter().filter(|rule| (1..members.len()).contains(&count_for(rule)));
    if let Some(first) = uneven.next() {
        let more = match uneven.count() {
            0 => String::new(),
            count => format!(" (as do {count} more rules)"),
        };
        found.push(RuleFinding {
            what: about(first, format!("gives different rights{more} to people who share the account {name}, and can control each other's logins")),
            remedy: "where the difference has to hold, give them separate accounts",
        });
    }
    for rule in &rules.policy.rules {
        let approves = |one: &Member| {
            one.groups.iter().chain(&account_groups).any(|group| rule.approvers.contains(group))
        };
        if rule.needs_approval() && count_for(rule) > 0 && members.iter().any(approves) {
            found.push(RuleFinding {
                what: about(rule, format!("has an approver within the shared account {name}, whose login a requester there can control")),
                remedy: "let approvers sign, and keep their keys out of that account",
            });
        }
        let is_for_the_account =
            rule.literals(CommandField::User).any(|user| user == name.as_bytes());
        if rule.action == Action::Allow
            && is_for_the_account
            && people.default_person.as_ref() != Some(name)
        {
            found.push(RuleFinding {
                what: about(rule, format!("allows the user {name}, but in SSH logins to that shared account the user is a person")),
                remedy: "match on the account's group, or on a group of people.yaml",
            });
        }
    }
    found
}
