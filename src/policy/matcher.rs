//! One value in a rule's `match`: how each kind of field reads it, and what it then matches.

use super::{
    args::{ArgsPattern, Arguments, MatchMode},
    env_pattern::EnvPattern,
    options::OptionsPattern,
    pattern::{TextPattern, parse_flag, refuse_typography},
    program_paths::{self, LoadContext, ProgramNaming},
};
use base::{error::Result, text::quoted_words};
use rpc::proto::Variable;
use std::{borrow::Cow, sync::Arc};

/// How the values of a field are read.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FieldKind {
    Text,
    /// The name of a user or a group.
    Account,
    PrivilegeLevel,
    /// A program's name or path, which is resolved as an exec's path is.
    Program(ProgramNaming),
    Directory,
    Args,
    Address,
    Flag,
    Fingerprint,
    Destination,
    /// An agent rule's `env`, in which each variable is a condition of its own.
    Variable,
    /// A command rule's `env`, which is one condition.
    Environment,
    /// The name of a host, in any letter case.
    Host,
    /// The field parses its values itself, into a [`TimePattern`].
    Time,
}

/// A set of times, in seconds since the Unix epoch.
pub trait TimePattern: std::fmt::Debug + Send + Sync {
    fn contains(&self, time: i64) -> bool;
}

/// The value that a request has for one field.
#[derive(Debug, Clone)]
pub enum Value<'a> {
    /// The field has each of these values, as `group` has each of the user's groups.
    AnyOf(Vec<Cow<'a, [u8]>>),
    Args(Arguments<'a>),
    Variables(&'a [Variable]),
    /// Seconds since the Unix epoch.
    Time(i64),
    /// The value could not be found out.
    Unknown,
}

#[derive(Debug, Clone)]
pub enum Matcher {
    Text(TextPattern),
    Args(ArgsPattern),
    Options(OptionsPattern),
    Variables(EnvPattern),
    Time(Arc<dyn TimePattern>),
}

impl<'a> Value<'a> {
    pub const NONE: Self = Self::AnyOf(Vec::new());

    pub fn one(text: impl Into<Cow<'a, [u8]>>) -> Self {
        Self::AnyOf(vec![text.into()])
    }

    pub fn any_of<T: AsRef<[u8]> + ?Sized + 'a>(texts: impl IntoIterator<Item = &'a T>) -> Self {
        Self::AnyOf(texts.into_iter().map(|text| text.as_ref().into()).collect())
    }

    pub fn flag(value: bool) -> Self {
        Self::one(if value { &b"true"[..] } else { b"false" })
    }

    pub(super) fn describe(&self) -> String {
        match self {
            Self::AnyOf(texts) if !texts.is_empty() => quoted_words(texts),
            Self::Args(args) if !args.words.is_empty() => quoted_words(args.words),
            Self::Time(time) => time.to_string(),
            Self::Unknown => "unknown".into(),
            _ => "none".into(),
        }
    }
}

impl Matcher {
    /// Reads one value. The result is a list, since a program's name can stand for several paths.
    pub fn parse(kind: FieldKind, text: &str, context: &mut LoadContext) -> Result<Vec<Self>> {
        refuse_typography(text)?;
        let is_regex = text.starts_with('~');
        let is_literal = !is_regex && !text.contains(['*', '?', '[']);
        let is_level = || (0..=15).any(|level| level.to_string() == text);
        let pattern = match kind {
            FieldKind::Args => return Ok(vec![Self::Args(ArgsPattern::parse(text)?)]),
            FieldKind::Program(naming) if !is_regex => {
                let globs = program_paths::globs(text, naming, context)?.into_iter();
                return Ok(globs.map(|glob| Self::Text(TextPattern::Glob(glob))).collect());
            }
            // The next three arms reject values that look right, but would match nothing.
            FieldKind::PrivilegeLevel if is_literal && !is_level() => {
                bail!("`{text}` is not a level from 0 to 15")
            }
            FieldKind::Account | FieldKind::Address | FieldKind::Host
                if is_literal && text.contains(',') =>
            {
                bail!("`{text}` reads as one value; write a list as [a, b]")
            }
            FieldKind::Directory if text.starts_with("~/") => bail!(
                "`~` begins a regular expression, not a home directory; write `~^/` for the former"
            ),
            FieldKind::Directory if !is_regex => {
                TextPattern::Glob(program_paths::directory(text, context)?)
            }
            FieldKind::Host if !is_regex => TextPattern::parse(&text.to_lowercase())?,
            FieldKind::Flag if !is_regex => TextPattern::flag(parse_flag(text)?),
            FieldKind::Address => TextPattern::address(text)?,
            FieldKind::Fingerprint => TextPattern::fingerprint(text)?,
            FieldKind::Destination => TextPattern::destination(text)?,
            _ => TextPattern::parse(text)?,
        };
        Ok(vec![Self::Text(pattern)])
    }

    pub fn matches(&self, value: &Value, mode: MatchMode) -> bool {
        match (self, value) {
            (_, Value::Unknown) => mode == MatchMode::Wide,
            (_, Value::Args(args)) if args.name_untrusted_code && mode == MatchMode::Narrow => {
                matches!(self, Self::Args(pattern) if pattern.is_anything())
            }
            (Self::Text(pattern), Value::AnyOf(texts)) => {
                texts.iter().any(|text| pattern.matches(text))
            }
            (Self::Args(pattern), Value::Args(args)) => pattern.matches(args, mode),
            (Self::Options(pattern), Value::Args(args)) => pattern.accepts(args),
            (Self::Variables(pattern), Value::Variables(set)) => pattern.accepts(set, mode),
            (Self::Time(pattern), Value::Time(time)) => pattern.contains(*time),
            _ => false,
        }
    }

    /// Why a value does not match, where the pattern alone would not show that.
    pub fn mismatch_reason(&self, value: &Value) -> Option<String> {
        match (self, value) {
            (Self::Variables(pattern), Value::Variables(set)) => pattern.mismatch_reason(set),
            (Self::Options(pattern), Value::Args(args)) => pattern.mismatch_reason(args),
            _ => None,
        }
    }

    /// The literal prefix of every matching value, which may be empty.
    pub fn prefix(&self) -> Vec<u8> {
        match self {
            Self::Text(pattern) => pattern.prefix(),
            Self::Args(pattern) => pattern.prefix(),
            Self::Options(_) | Self::Variables(_) | Self::Time(_) => Vec::new(),
        }
    }

    pub fn as_text(&self) -> Option<&TextPattern> {
        if let Self::Text(pattern) = self { Some(pattern) } else { None }
    }

    /// The patterns for arguments. In a rule with `options`, they apply to the operands only.
    pub fn args_patterns(&self) -> &[ArgsPattern] {
        match self {
            Self::Args(pattern) => std::slice::from_ref(pattern),
            Self::Options(options) => &options.operands,
            Self::Text(_) | Self::Variables(_) | Self::Time(_) => &[],
        }
    }

    /// A regular expression of this matcher that also matches inside a longer value.
    pub fn unanchored_regex(&self) -> Option<&str> {
        let for_args = self.args_patterns().iter().filter_map(|pattern| match pattern {
            ArgsPattern::Regex(regex) => Some(regex),
            ArgsPattern::Glob(_) => None,
        });
        let all = self.as_text().and_then(TextPattern::as_regex).into_iter().chain(for_args);
        all.map(|regex| regex.as_str()).find(|text| !(text.starts_with('^') && text.ends_with('$')))
    }

    /// Whether this matches everything that `other` does. In doubt, it returns false.
    pub fn includes(&self, other: &Self) -> bool {
        use ArgsPattern::{Glob, Regex};
        match (self, other) {
            (Self::Text(one), Self::Text(other)) => one.includes(other),
            (Self::Args(one), Self::Args(_) | Self::Options(_)) if one.is_anything() => true,
            (Self::Args(Glob(one)), Self::Args(Glob(other))) => one == other,
            (Self::Args(Regex(one)), Self::Args(Regex(other))) => one.as_str() == other.as_str(),
            (Self::Variables(one), Self::Variables(other)) => {
                other.variables.is_empty()
                    && other
                        .file_wide
                        .iter()
                        .all(|theirs| one.file_wide.iter().any(|own| Arc::ptr_eq(own, theirs)))
                    && !one.path_matters
            }
            _ => false,
        }
    }
}
