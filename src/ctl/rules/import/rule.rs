//! A rule as `sessionctl import` builds it.

use super::sudoers::Place;
use policy::{Action, Glob};

/// The fields of `match`, in the order in which they are written.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Key {
    User,
    Group,
    Host,
    RunAs,
    RunAsGroup,
    Command,
    Args,
    NotBefore,
    NotAfter,
}

#[derive(Debug, Clone, PartialEq)]
pub struct FieldValue {
    pub pattern: String,
    /// A text that the pattern matches, for a test. For arguments, it is quoted as for a shell.
    pub example: Option<String>,
    /// The alias that the value comes from.
    pub alias: Option<String>,
}

pub type Fields = std::collections::BTreeMap<Key, Vec<FieldValue>>;

/// A rule's `match`, or a part of one.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Match {
    pub fields: Fields,
    pub except: Fields,
}

/// A variable that users may set: the patterns for its name and for its value.
pub type KeptVariable = (String, String);

#[derive(Debug, Clone, PartialEq)]
pub struct ImportedRule<'a> {
    pub place: &'a Place,
    pub name: String,
    pub action: Action,
    pub conditions: Match,
    pub noexec: Tag,
    pub setenv: Tag,
    /// What `Defaults` for some users, hosts or commands add to the file-wide `env`.
    pub env: Vec<KeptVariable>,
    /// Whether all of its programs are known to start no other.
    pub has_no_helpers: bool,
    /// The rule is a part of the next one, and exists since `Defaults` apply to only that part.
    pub is_for_defaults: bool,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Tag {
    pub is_on: bool,
    /// The command has the tag itself, which then counts for more than `Defaults`.
    pub is_written: bool,
}

impl ImportedRule<'_> {
    pub fn only_edits(&self) -> bool {
        matches!(self.conditions.get(Key::Command), [one] if one.pattern == "sudoedit")
    }
}

impl From<Option<bool>> for Tag {
    fn from(written: Option<bool>) -> Self {
        Self { is_on: written == Some(true), is_written: written.is_some() }
    }
}

impl Key {
    pub fn word(self) -> &'static str {
        match self {
            Self::User => "user",
            Self::Group => "group",
            Self::Host => "host",
            Self::RunAs => "run_as",
            Self::RunAsGroup => "run_as_group",
            Self::Command => "command",
            Self::Args => "args",
            Self::NotBefore => "not_before",
            Self::NotAfter => "not_after",
        }
    }
}

/// Keeps a glob from being read as a regular expression or as the name of a list.
pub fn as_glob(pattern: String) -> String {
    if pattern.starts_with(['~', '$']) { format!("\\{pattern}") } else { pattern }
}

impl FieldValue {
    pub fn new(pattern: impl Into<String>, example: Option<&str>) -> Self {
        Self { pattern: pattern.into(), example: example.map(String::from), alias: None }
    }

    pub fn literal(text: &str) -> Self {
        Self::new(as_glob(Glob::literal(text.as_bytes()).to_pattern()), Some(text))
    }
}

impl Match {
    pub fn of(key: Key, values: Vec<FieldValue>) -> Self {
        Self { fields: [(key, values)].into(), except: Fields::new() }
    }

    pub fn get(&self, key: Key) -> &[FieldValue] {
        self.fields.get(&key).map_or(&[], Vec::as_slice)
    }

    pub fn mentions(&self, key: Key) -> bool {
        self.fields.contains_key(&key) || self.except.contains_key(&key)
    }

    pub fn example(&self, key: Key) -> Option<&str> {
        self.get(key).iter().find_map(|value| value.example.as_deref())
    }

    /// Adds the fields of `other`, which replace those of the same key, and its exceptions.
    pub fn and(mut self, other: &Self) -> Self {
        self.fields.extend(other.fields.clone());
        for (key, values) in &other.except {
            add_values(self.except.entry(*key).or_default(), values);
        }
        self
    }
}

/// Adds those of `values` that `list` lacks.
pub fn add_values(list: &mut Vec<FieldValue>, values: &[FieldValue]) {
    for value in values {
        if list.iter().all(|known| known.pattern != value.pattern) {
            list.push(value.clone());
        }
    }
}
