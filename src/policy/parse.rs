//! From a rule file's text to a [`Policy`].

use super::{
    engine::{Action, Condition, Policy, Rule},
    index::Index,
    matcher::{Kind, Matcher, Notes},
    yaml::{self, Node},
};
use crate::base::{
    error::{Context, Result},
    values::Version,
};

/// What one kind of rule file may say.
pub struct Vocabulary {
    pub fields: &'static [(&'static str, Kind)],
    pub actions: &'static [Action],
    pub default_action: Action,
    pub further_keys: &'static [&'static str],
}

/// Hands each of the vocabulary's further top-level keys to `further`.
pub fn policy(
    text: &str,
    vocabulary: &Vocabulary,
    mut further: impl FnMut(&str, &Node) -> Result<()>,
) -> Result<Policy> {
    // An editor empties a file before it writes it, and that must not count as new rules.
    let root = yaml::parse(text)?.ok_or_else(|| error!("no rules and no default_action in it"))?;
    let mut reader = Reader { vocabulary, notes: Notes::default() };
    let (mut rules, mut default_action) = (Vec::new(), vocabulary.default_action);
    for (key, node) in
        root.fields(&[&["version", "default_action", "rules"], vocabulary.further_keys].concat())?
    {
        match key {
            "version" => {
                node.read(|text| Version::try_from(text.parse::<i64>().context("version")?))?;
            }
            "default_action" => default_action = reader.action(node)?,
            "rules" => {
                rules = node.list()?.iter().map(|rule| reader.rule(rule)).collect::<Result<_>>()?
            }
            _ => further(key, node)?,
        }
    }
    let index = Index::new(&rules);
    let Notes { consulted, warnings } = reader.notes;
    let names_groups = rules.iter().any(|rule: &Rule| rule.condition("group").is_some());
    Ok(Policy { rules, default_action, names_groups, warnings, consulted, index })
}

struct Reader<'a> {
    vocabulary: &'a Vocabulary,
    notes: Notes,
}

impl Reader<'_> {
    fn action(&self, node: &Node) -> Result<Action> {
        let words: Vec<&str> = self.vocabulary.actions.iter().map(|action| action.word()).collect();
        node.read(|text| {
            let action =
                text.parse().ok().filter(|action| self.vocabulary.actions.contains(action));
            action.ok_or_else(|| {
                error!("unknown action `{text}`; {}", crate::base::text::suggestion(text, &words))
            })
        })
    }

    fn rule(&mut self, rule: &Node) -> Result<Rule> {
        let (mut name, mut conditions, mut action, mut message) = (None, Vec::new(), None, None);
        for (key, node) in rule.fields(&["name", "match", "action", "message"])? {
            match key {
                "name" => name = Some(node.text()?.to_owned()),
                "match" => conditions = self.conditions(node)?,
                "action" => action = Some(self.action(node)?),
                _ => message = Some(node.text()?.to_owned()),
            }
        }
        Ok(Rule {
            name: name.unwrap_or_else(|| format!("line {}", rule.line)),
            line: rule.line,
            conditions,
            action: action.ok_or_else(|| rule.fault("the rule has no `action`"))?,
            message,
        })
    }

    fn conditions(&mut self, fields: &Node) -> Result<Vec<Condition>> {
        let known = self.vocabulary.fields;
        let mut conditions = Vec::new();
        for (field, node) in
            fields.fields(&known.iter().map(|(name, _)| *name).collect::<Vec<_>>())?
        {
            match known
                .iter()
                .find(|(name, _)| *name == field)
                .map_or(Kind::Text, |(_, kind)| *kind)
            {
                Kind::Variables if node.is_empty() => return Err(node.fault("a value is missing")),
                Kind::Variables => {
                    for (name, node) in node.entries()? {
                        conditions.push(self.condition(
                            format!("{field}.{name}"),
                            Kind::Text,
                            node,
                        )?);
                    }
                }
                kind => conditions.push(self.condition(field.into(), kind, node)?),
            }
        }
        Ok(conditions)
    }

    fn condition(&mut self, field: String, kind: Kind, node: &Node) -> Result<Condition> {
        let patterns = node.one_or_many();
        if patterns.is_empty() {
            return Err(node.fault(format!("`{field}` is an empty list, which nothing matches")));
        }
        let matcher = |pattern: &Node| {
            pattern.read(|text| {
                check_value(&field, text)?;
                Matcher::parse(kind, text, &mut self.notes)
            })
        };
        let mut matchers: Vec<Matcher> = patterns.iter().map(matcher).collect::<Result<_>>()?;
        for pattern in patterns {
            matchers.extend(Matcher::linked(kind, pattern.text()?, &mut self.notes));
        }
        for warning in self.notes.warnings.iter_mut().rev().take_while(|new| new.line.is_none()) {
            warning.line = Some(node.line);
        }
        let written = patterns.iter().map(|pattern| Ok(format!("`{}`", pattern.text()?)));
        Ok(Condition {
            field,
            matchers,
            written: written.collect::<Result<Vec<_>>>()?.join(" or "),
        })
    }
}

/// Refuses spellings that look right and would match nothing.
fn check_value(field: &str, text: &str) -> Result<()> {
    let is_pattern = text.starts_with('~') || text.contains(['*', '?', '[']);
    let is_level = text.parse::<u8>().is_ok_and(|level| level <= 15 && level.to_string() == text);
    match field {
        "privilege_level" if !is_pattern && !is_level => {
            bail!("`{text}` is not a level from 0 to 15")
        }
        "user" | "group" | "run_as" | "remote_address" if !is_pattern && text.contains(',') => {
            bail!("`{text}` reads as one value; write a list as [a, b]")
        }
        _ => Ok(()),
    }
}
