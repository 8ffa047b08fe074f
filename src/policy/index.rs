//! An index that narrows thousands of rules down to the few that could match.
//!
//! Each rule is indexed by the literal prefixes of one condition, the one that it shares with the
//! fewest other rules. A lookup then tries each prefix of each of the request's values.

use super::{
    matcher::{Matcher, Value},
    rule::{Condition, Field, Rule},
};
use std::collections::{BTreeMap, BTreeSet, HashMap};

#[derive(Debug)]
pub struct Index<F> {
    tables: BTreeMap<(F, LookupMode), PrefixTable>,
    /// The rules without a literal prefix. Like every list here, it is in the order of the file.
    unindexed: Vec<usize>,
}

/// Which part of a field's value is looked up.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum LookupMode {
    Whole,
    /// Each argument by itself. In a rule with `options`, an operand can be at any position.
    EachWord,
}

#[derive(Debug, Default)]
pub(super) struct PrefixTable {
    lengths: BTreeSet<usize>,
    by_prefix: HashMap<Vec<u8>, Vec<usize>>,
}

type Prefixes = BTreeSet<Vec<u8>>;

/// The table and the prefixes under which a rule could be indexed by this condition.
fn prefixes<F: Field>(condition: &Condition<F>) -> Option<((F, LookupMode), Prefixes)> {
    let (lookup, prefixes): (_, BTreeSet<_>) = match &condition.matchers[..] {
        [Matcher::Options(options)] => (LookupMode::EachWord, options.first_operands().collect()),
        matchers => (LookupMode::Whole, matchers.iter().map(Matcher::prefix).collect()),
    };
    (!prefixes.is_empty() && !prefixes.contains(&Vec::new()))
        .then(|| ((condition.field.clone(), lookup), prefixes))
}

impl<F: Field> Index<F> {
    pub fn new(rules: &[Rule<F>]) -> Self {
        let mut rule_counts: HashMap<_, usize> = HashMap::new();
        for (key, prefixes) in rules.iter().flat_map(|rule| &rule.conditions).filter_map(prefixes) {
            for prefix in prefixes {
                *rule_counts.entry((key.clone(), prefix)).or_default() += 1;
            }
        }
        let mut index = Self { tables: BTreeMap::new(), unindexed: Vec::new() };
        for (position, rule) in rules.iter().enumerate() {
            let choices = rule.conditions.iter().filter_map(prefixes);
            let rarest = choices.min_by_key(|(key, prefixes)| {
                prefixes.iter().map(|prefix| rule_counts[&(key.clone(), prefix.clone())]).max()
            });
            let Some((key, prefixes)) = rarest else {
                index.unindexed.push(position);
                continue;
            };
            let table = index.tables.entry(key).or_default();
            for prefix in prefixes {
                table.add(prefix, position);
            }
        }
        index
    }

    /// The position of the first rule for which `matches` is true.
    pub fn first_match(
        &self,
        descriptions: &[F::Facts<'_>],
        matches: impl Fn(usize) -> bool,
    ) -> Option<usize> {
        let mut first = usize::MAX;
        let mut consider = |rules: &Vec<usize>| {
            let mut earlier = rules.iter().copied().take_while(|rule| *rule < first);
            first = earlier.find(|rule| matches(*rule)).unwrap_or(first);
        };
        for ((field, lookup), table) in &self.tables {
            for facts in descriptions {
                match field.value(facts) {
                    Value::Args(args) if *lookup == LookupMode::EachWord => {
                        // A word that is given many times is looked up only once.
                        let words: BTreeSet<_> = args.words.iter().collect();
                        words
                            .into_iter()
                            .flat_map(|word| table.rules_for(word))
                            .for_each(&mut consider)
                    }
                    Value::Args(args) => table.rules_for(&args.joined).for_each(&mut consider),
                    Value::AnyOf(texts) => {
                        texts.iter().flat_map(|text| table.rules_for(text)).for_each(&mut consider)
                    }
                    Value::Variables(_) | Value::Time(_) => {}
                    Value::Unknown => table.by_prefix.values().for_each(&mut consider),
                }
            }
        }
        consider(&self.unindexed);
        (first != usize::MAX).then_some(first)
    }
}

impl PrefixTable {
    pub(super) fn add(&mut self, prefix: Vec<u8>, position: usize) {
        self.lengths.insert(prefix.len());
        self.by_prefix.entry(prefix).or_default().push(position);
    }

    pub(super) fn rules_for(&self, text: &[u8]) -> impl Iterator<Item = &Vec<usize>> {
        self.lengths.range(..=text.len()).filter_map(|length| self.by_prefix.get(&text[..*length]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{command_fields::CommandFacts, request};
    use rpc::proto::{Exec, Login};
    use testing::{bytes_from, for_seeds, words};

    #[test]
    fn the_index_finds_what_a_scan_from_the_top_finds() {
        for_seeds(|rng| {
            let mut text = String::from("version: 2\nrules:\n");
            for _ in 0..rng.usize(1..8) {
                let mut pattern = || match rng.u8(..6) {
                    0 => ["~^ab?", "~^a|b", "~^a b", "~^ab+", "a **"][rng.usize(..5)].into(),
                    _ => String::from_utf8(bytes_from(rng, b"aab /*?", 4)).unwrap(),
                };
                let (user, other, args) = (pattern(), pattern(), pattern());
                let action = ["allow", "deny"][rng.usize(..2)];
                let options = if action == "allow" && rng.bool() { ", options: [-a]" } else { "" };
                text += &format!(
                    "- {{action: {action}, match: {{user: ['{user}', '{other}'], args: '{args}'{options}}}}}\n"
                );
            }
            let policy = request::parse(&text).unwrap().policy;
            for _ in 0..20 {
                let user = if rng.u8(..8) == 0 {
                    Value::Unknown
                } else {
                    Value::one(bytes_from(rng, b"ab", 2))
                };
                let args = words(str::from_utf8(&bytes_from(rng, b"aab  /-", 5)).unwrap());
                let (login, exec) =
                    (&Login::default(), &Exec { args, cwd: "/a".into(), ..Exec::default() });
                let request = request::CommandRequest::of(login, exec);
                let facts = [CommandFacts { user, ..request.facts() }];
                let scanned = policy.rules.iter().find(|rule| rule.matches(&facts));
                assert_eq!(
                    policy.decide(&facts).rule.map(|rule| rule.line),
                    scanned.map(|rule| rule.line),
                    "{text}"
                );
            }
        });
    }
}
