//! The remarks about a rule's times and arguments, and about the file-wide `env`.

use super::rule_queries::{RuleFinding, finding};
use crate::findings::Level;
use base::error::Error;
use command::variables::always_loads_code;
use policy::{
    Action, CommandField, CommandRule, MatchMode, Matcher, Rules, Value, times::parse_time,
};
use rpc::now_micros;

pub fn times(rule: &CommandRule) -> Option<(Level, RuleFinding)> {
    let end = rule.condition(CommandField::NotAfter)?;
    let is_over_at =
        |time| !end.matchers.iter().any(|one| one.matches(&Value::Time(time), MatchMode::Narrow));
    let start =
        rule.condition(CommandField::NotBefore).map(|start| start.written.trim_matches('`'));
    if start.and_then(|start| parse_time(start).ok()).is_some_and(is_over_at) {
        let what = "never applies, since its `not_before` is later than its `not_after`";
        return Some((Level::Warning, finding(rule, what, "exchange them")));
    }
    let what = format!("has expired: its `not_after` is {}", end.written);
    is_over_at(now_micros() / 1_000_000)
        .then(|| (Level::Note, finding(rule, what, "remove it, or extend it")))
}

/// People who know sudoers expect a `*` at the end to take all the remaining arguments.
pub fn trailing_star(rule: &CommandRule) -> Option<RuleFinding> {
    let patterns = rule.matchers(CommandField::Args).iter().flat_map(Matcher::args_patterns);
    let globs = Vec::from_iter(patterns.filter_map(|pattern| pattern.as_glob()));
    // A rule that has `**` elsewhere shows that its author knows the difference.
    if rule.action != Action::Allow
        || globs.iter().any(|glob| glob.words().any(|word| word.is_none()))
    {
        return None;
    }
    let mut starred = globs.iter().filter(|glob| glob.with_double_star().is_some());
    starred.find(|glob| {
        let words = Vec::from_iter(glob.words().flatten());
        // After an option, the star stands for that option's value.
        !matches!(&words[..], [.., before, _] if before.prefix().starts_with(b"-"))
    })?;
    let what = "has `args` that end with `*`, which takes exactly one argument";
    Some(finding(
        rule,
        what,
        "write `**` for any number of arguments, or `?*` to say that you mean one",
    ))
}

pub fn file_wide_env(rules: &Rules) -> impl Iterator<Item = RuleFinding> {
    rules.file_wide_env.iter().filter_map(|(place, variables)| {
        let open =
            variables.iter().filter(|(_, values)| values.iter().any(|one| one.literal().is_none()));
        let name = open.map(|(name, _)| name).find(|name| {
            always_loads_code(&name.prefix())
                || name.matches(b"LD_PRELOAD")
                || name.matches(b"PATH")
        })?;
        let message = format!(
            "{} lets users set {} for every command, which can make a command run their code",
            place.message,
            name.to_pattern()
        );
        let remedy = "name it only in the rules that need it, with the values that they need";
        Some(RuleFinding {
            what: Error { message: Error::new(message).message, ..place.clone() },
            remedy,
        })
    })
}
