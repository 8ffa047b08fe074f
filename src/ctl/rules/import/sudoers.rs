//! The content of a sudoers file, whether it was read from its text or from `cvtsudoers`' JSON.

use base::error::{Error, Result};
use std::collections::BTreeMap;

#[derive(Debug, Default)]
pub struct Sudoers {
    pub defaults: Vec<DefaultsLine>,
    pub user_aliases: Aliases<Name>,
    pub run_as_aliases: Aliases<Name>,
    pub host_aliases: Aliases<Name>,
    pub command_aliases: Aliases<Command>,
    pub entries: Vec<Entry>,
}

pub type Aliases<T> = BTreeMap<String, Vec<Item<T>>>;

/// Where something stands. The error's message is the text of that line.
pub type Place = Error;

/// One member of a list, in which the last member that matches decides.
#[derive(Debug, Clone, PartialEq)]
pub struct Item<T> {
    pub is_negated: bool,
    pub member: Member<T>,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Member<T> {
    Alias(String),
    One(T),
}

/// A user, a group or a host.
#[derive(Debug, Clone, PartialEq)]
pub enum Name {
    All,
    Plain(String),
    /// `#N`: a uid, or a gid in a list of run-as groups.
    Id(u32),
    /// `%NAME`.
    Group(String),
    /// `%#N`.
    GroupId(u32),
    /// A netgroup, a group of sudo's group plugin, or a host's address, with what it is.
    Other(&'static str, String),
}

pub const NETGROUP: &str = "the netgroup";
pub const PLUGIN_GROUP: &str = "the non-Unix group";
pub const ADDRESS: &str = "the host address";

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Command {
    /// `ALL`, `sudoedit`, `list`, a path with any wildcards, a directory, or a regular expression.
    pub program: String,
    /// The pattern for all the arguments, joined by spaces.
    pub args: Option<String>,
    /// Whether the pattern has `\ `, which suggests an argument with a space in it.
    pub has_escaped_space: bool,
    pub has_digest: bool,
}

/// What some users may run on some hosts.
#[derive(Debug)]
pub struct Entry {
    pub place: Place,
    pub users: Vec<Item<Name>>,
    pub hosts: Vec<Item<Name>>,
    pub commands: Vec<(CommandOptions, Item<Command>)>,
}

/// The run-as list, the options and the tags of a command.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct CommandOptions {
    pub run_as: Option<RunAs>,
    /// These two are in the form that rules have.
    pub not_before: Option<String>,
    pub not_after: Option<String>,
    pub noexec: Option<bool>,
    pub setenv: Option<bool>,
    /// The other options and tags, by the names of their `Defaults`. A tag's value is empty if it is
    /// turned on, and `None` if it is turned off.
    pub others: BTreeMap<String, Option<String>>,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct RunAs {
    pub users: Vec<Item<Name>>,
    pub groups: Vec<Item<Name>>,
}

#[derive(Debug)]
pub struct DefaultsLine {
    pub place: Place,
    pub scope: Scope,
    pub settings: Vec<(String, Setting)>,
}

#[derive(Debug)]
pub enum Scope {
    Everything,
    Users(Vec<Item<Name>>),
    Hosts(Vec<Item<Name>>),
    RunAs(Vec<Item<Name>>),
    /// JSON does not tell `Defaults:NAME` from `Defaults>NAME`.
    UsersOrRunAs(Vec<Item<Name>>),
    Commands(Vec<Item<Command>>),
}

#[derive(Debug, Clone, PartialEq)]
pub enum Setting {
    Flag(bool),
    Set(String),
    Add(String),
    Remove(String),
}

impl Name {
    /// Reads a word of a list, after its quotes and escapes have been removed.
    pub fn of(word: &str) -> Self {
        let id = |prefix| word.strip_prefix(prefix)?.parse().ok();
        match (id("#"), id("%#")) {
            (Some(id), _) => Self::Id(id),
            (_, Some(id)) => Self::GroupId(id),
            _ if word.starts_with("%:") => Self::Other(PLUGIN_GROUP, word.into()),
            _ if word.starts_with('+') => Self::Other(NETGROUP, word.into()),
            _ => word
                .strip_prefix('%')
                .map_or(Self::Plain(word.into()), |name| Self::Group(name.into())),
        }
    }
}

/// Converts sudo's `yyyymmddHH[MM[SS]][Z|+hhmm]` to a time as rules have it.
pub fn rule_time(text: &str) -> Result<String> {
    let (digits, zone) = text.split_at(text.bytes().take_while(u8::is_ascii_digit).count());
    let invalid = || error!("`{text}` is not a time such as 20300131180000Z");
    if ![10, 12, 14].contains(&digits.len())
        || !(zone.is_empty() || zone.starts_with(['Z', '+', '-']))
    {
        return Err(invalid());
    }
    let digits = format!("{digits:0<14}");
    let part = |at: usize| &digits[at..at + 2];
    let zone = if zone.is_empty() { " local" } else { zone };
    let time = format!(
        "{}-{}-{}T{}:{}:{}{zone}",
        &digits[..4],
        part(4),
        part(6),
        part(8),
        part(10),
        part(12)
    );
    policy::times::parse_time(&time).map(|_| time).map_err(|_| invalid())
}
