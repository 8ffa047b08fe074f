//! Narrows thousands of rules down to the few that could match.
//!
//! Each rule is filed under the literal starts of one of its conditions, the one that it shares
//! with the fewest other rules. A request then looks up each start of each of its values.

use super::{
    engine::{Condition, Facts, Rule, Value},
    matcher::Matcher,
};
use std::collections::{BTreeMap, BTreeSet, HashMap};

#[derive(Debug, Default)]
pub struct Index {
    fields: BTreeMap<String, PrefixTable>,
    /// Rules without a literal start. Like every list here, in the order of the file.
    unindexed: Vec<usize>,
}

#[derive(Debug, Default)]
struct PrefixTable {
    lengths: BTreeSet<usize>,
    by_prefix: HashMap<Vec<u8>, Vec<usize>>,
}

/// The shelf for rules with `options`. Their operands can stand anywhere among the arguments.
const ANY_WORD: &str = "any word";

/// The shelf for a condition, and where on it.
fn prefixes(condition: &Condition) -> Option<(&str, BTreeSet<Vec<u8>>)> {
    let (table, prefixes): (_, BTreeSet<_>) = match &condition.matchers[..] {
        [Matcher::Options(options)] => (ANY_WORD, options.first_operands().collect()),
        matchers => {
            (&*condition.field, matchers.iter().map(|one| one.prefix(&condition.field)).collect())
        }
    };
    (!prefixes.is_empty() && !prefixes.contains(&Vec::new())).then_some((table, prefixes))
}

impl Index {
    pub fn new(rules: &[Rule]) -> Self {
        let mut rule_counts: HashMap<(&str, Vec<u8>), usize> = HashMap::new();
        for (field, prefixes) in rules.iter().flat_map(|rule| &rule.conditions).filter_map(prefixes)
        {
            for prefix in prefixes {
                *rule_counts.entry((field, prefix)).or_default() += 1;
            }
        }
        let mut index = Self::default();
        for (position, rule) in rules.iter().enumerate() {
            let choices = rule.conditions.iter().filter_map(prefixes);
            let rarest = choices.min_by_key(|(field, prefixes)| {
                prefixes.iter().map(|prefix| rule_counts[&(*field, prefix.clone())]).max()
            });
            let Some((field, prefixes)) = rarest else {
                index.unindexed.push(position);
                continue;
            };
            let table = index.fields.entry(field.into()).or_default();
            for prefix in prefixes {
                table.lengths.insert(prefix.len());
                table.by_prefix.entry(prefix).or_default().push(position);
            }
        }
        index
    }

    /// The position of the first rule for which `matches` holds.
    pub fn first_match(
        &self,
        descriptions: &[Facts],
        matches: impl Fn(usize) -> bool,
    ) -> Option<usize> {
        let mut first = usize::MAX;
        let mut consider = |rules: &Vec<usize>| {
            let mut earlier = rules.iter().copied().take_while(|rule| *rule < first);
            first = earlier.find(|rule| matches(*rule)).unwrap_or(first);
        };
        for (field, table) in &self.fields {
            for facts in descriptions {
                match facts.get(if field == ANY_WORD { "args" } else { field }) {
                    Value::Args(args) if field == ANY_WORD => {
                        // A word that is given often is no reason to try its rules as often.
                        let words: BTreeSet<_> = args.words.iter().collect();
                        words
                            .into_iter()
                            .flat_map(|word| table.rules_for(word))
                            .for_each(&mut consider)
                    }
                    Value::Variables(_) => {}
                    Value::AnyOf(texts) => {
                        texts.iter().flat_map(|text| table.rules_for(text)).for_each(&mut consider)
                    }
                    Value::Args(args) => table.rules_for(&args.joined).for_each(&mut consider),
                    Value::Unknown => table.by_prefix.values().for_each(&mut consider),
                }
            }
        }
        consider(&self.unindexed);
        (first != usize::MAX).then_some(first)
    }
}

impl PrefixTable {
    fn rules_for(&self, text: &[u8]) -> impl Iterator<Item = &Vec<usize>> {
        self.lengths.range(..=text.len()).filter_map(|length| self.by_prefix.get(&text[..*length]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        base::testing::{bytes_from, for_seeds, words},
        policy::{args::Arguments, command},
    };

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
            let policy = command::parse(&text).unwrap().policy;
            for _ in 0..20 {
                let mut facts = Facts::default();
                let user = if rng.u8(..8) == 0 {
                    Value::Unknown
                } else {
                    Value::one(bytes_from(rng, b"ab", 2))
                };
                facts.set("user", user);
                facts.set("as_other", Value::flag(false));
                let args = words(str::from_utf8(&bytes_from(rng, b"aab  /-", 5)).unwrap());
                facts.set("args", Value::Args(Arguments::new(&args, b"/a")));
                let facts = [facts];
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
