//! Finds the rules that can never decide, without comparing each rule with every other.
//!
//! Each pattern has a key. If one pattern includes another, its key is a prefix of the other's. A
//! rule is filed under the keys of its rarest condition, and is compared only with the later rules
//! whose keys begin with one of those.

use super::{
    args::ArgsPattern,
    index::PrefixTable,
    matcher::Matcher,
    pattern::{TextPattern, bits},
    rule::{Condition, Field, Rule},
};
use std::collections::{BTreeMap, HashMap};

/// Each shadowed rule, with the first rule that shadows it.
pub fn shadowed<F: Field>(rules: &[Rule<F>]) -> impl Iterator<Item = (&Rule<F>, &Rule<F>)> {
    let mut counts: HashMap<_, usize> = HashMap::new();
    for condition in rules.iter().flat_map(|rule| &rule.conditions) {
        for key in keys(condition) {
            *counts.entry((&condition.field, key)).or_default() += 1;
        }
    }
    let (mut tables, mut unfiled) = (BTreeMap::<&F, PrefixTable>::new(), Vec::new());
    rules.iter().enumerate().filter_map(move |(position, rule)| {
        let filed = rule.conditions.iter().filter_map(|condition| {
            let (table, matcher) = (tables.get(&condition.field)?, condition.matchers.first()?);
            Some(lookup_keys(matcher).flat_map(|key| Vec::from_iter(table.rules_for(&key))))
        });
        let first_in = |earlier: &Vec<usize>| {
            earlier.iter().copied().find(|earlier| rules[*earlier].shadows(rule))
        };
        let first = filed.flatten().chain([&unfiled]).filter_map(first_in).min();

        // A pattern that does not include itself includes no other either.
        let can_shadow = |condition: &Condition<F>| {
            condition
                .matchers
                .iter()
                .any(|one| matches!(one, Matcher::Variables(_)) || one.includes(one))
        };
        if rule.exceptions.is_empty() && rule.conditions.iter().all(can_shadow) {
            let usable = rule.conditions.iter().filter(|one| keys(one).all(|key| !key.is_empty()));
            let rarest =
                usable.min_by_key(|one| keys(one).map(|key| counts[&(&one.field, key)]).max());
            match rarest {
                Some(condition) => {
                    let table = tables.entry(&condition.field).or_default();
                    keys(condition).for_each(|key| table.add(key, position));
                }
                None => unfiled.push(position),
            }
        }
        Some((rule, &rules[first?]))
    })
}

fn keys<F>(condition: &Condition<F>) -> impl Iterator<Item = Vec<u8>> {
    condition.matchers.iter().map(key)
}

fn key(matcher: &Matcher) -> Vec<u8> {
    match matcher {
        Matcher::Text(TextPattern::Network(address, length)) => {
            format!("{:0128b}", bits(*address)).as_bytes()[..*length as usize].into()
        }
        Matcher::Args(pattern) if pattern.is_anything() => Vec::new(),
        Matcher::Args(ArgsPattern::Glob(glob)) => format!("{}\0", glob.line().to_pattern()).into(),
        Matcher::Args(ArgsPattern::Regex(regex)) => format!("{regex}\0").into(),
        _ => matcher.prefix(),
    }
}

/// A network can also include a literal that is the text of an address.
fn lookup_keys(matcher: &Matcher) -> impl Iterator<Item = Vec<u8>> {
    let literal = matcher.as_text().and_then(TextPattern::literal);
    let address =
        literal.and_then(|text| str::from_utf8(&text).ok()?.split('%').next()?.parse().ok());
    [key(matcher)].into_iter().chain(address.map(|one| format!("{:0128b}", bits(one)).into()))
}

#[cfg(test)]
mod tests {
    use crate::request;
    use testing::for_seeds;

    #[test]
    fn it_finds_what_comparing_all_pairs_finds() {
        const FIELDS: [(&str, &[&str]); 4] = [
            ("user", &["a", "ab", "'a*'", "'*'", "[a, b]", "'~^a'", "'*b'", "''"]),
            ("args", &["/a", "'/a **'", "'*'", "'~/a'", "[/a, /b]", "''"]),
            (
                "remote_address",
                &["192.0.2.0/24", "192.0.2.1", "'192.*'", "'::/0'", "'192.0.2.1%e'"],
            ),
            ("env", &["{A: b}"]),
        ];
        for_seeds(|rng| {
            let mut text = String::from("version: 2\nrules:\n");
            for _ in 0..8 {
                let fields = FIELDS.iter().filter_map(|(key, values)| {
                    values.get(rng.usize(..2 * values.len())).map(|value| format!("{key}: {value}"))
                });
                let fields = Vec::from_iter(fields).join(", ");
                let action = ["allow", "deny"][rng.usize(..2)];
                text += &format!("- {{action: {action}, match: {{{fields}}}}}\n");
            }
            let policy = request::parse(&text).unwrap().policy;
            let by_pairs = policy.rules.iter().filter_map(|rule| {
                let earlier = policy.rules[..rule.position].iter().find(|one| one.shadows(rule))?;
                Some((rule.line, earlier.line))
            });
            let found = policy.shadowed().map(|(rule, earlier)| (rule.line, earlier.line));
            assert_eq!(Vec::from_iter(found), Vec::from_iter(by_pairs), "{text}");
        });
    }
}
