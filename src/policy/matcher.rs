//! One value in a rule's `match`: how each kind of field reads it, and what it then accepts.

use super::{
    args::ArgsGlob,
    engine::{MatchMode, Value},
    env_pattern::EnvPattern,
    glob::Glob,
    options::OptionsPattern,
    program_paths::{self, ProgramNaming},
};
use crate::base::error::{Context, Error, Result};
use regex::bytes::{Regex, RegexBuilder};
use std::{
    collections::{BTreeSet, HashMap},
    net::IpAddr,
    path::PathBuf,
};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Text,
    /// A program's path, resolved as execs are.
    Command,
    Directory,
    Args,
    /// Also takes a network, as `192.0.2.0/24`.
    Address,
    Flag,
    /// A key's fingerprint, or the start of one.
    Fingerprint,
    /// `user@host`, of which a pattern without `@` sees the host alone.
    Destination,
    /// A map from names to values, each of which is a condition of its own.
    Variables,
    /// A command rule's `env`, which is one condition.
    Environment,
    /// It goes into the condition on `args`.
    Options,
}

#[derive(Debug, Clone)]
pub enum Matcher {
    Glob(Glob),
    Regex(Regex),
    Args(ArgsGlob),
    Network(IpAddr, u32),
    Host(Box<Matcher>),
    Options(OptionsPattern),
    Variables(EnvPattern),
}

/// What resolving the paths in patterns brings to light.
#[derive(Default)]
pub struct LoadContext {
    /// The directories on which the results depend.
    pub consulted: BTreeSet<PathBuf>,
    pub warnings: Vec<Error>,
    /// What each program's name or path has stood for so far. Many rules name the same few.
    pub programs: HashMap<(String, ProgramNaming), Vec<Glob>>,
}

pub fn regex(pattern: &str) -> Result<Regex> {
    // `.` has to match any byte, or a newline or a stray byte would get past a deny rule.
    let built = RegexBuilder::new(pattern).unicode(false).dot_matches_new_line(true).build();
    built.map_err(|fault| {
        let fault = fault.to_string();
        let cause = fault.lines().last().unwrap_or_default().trim_start_matches("error: ");
        error!("`{pattern}` is not a regular expression: {cause}")
    })
}

impl Matcher {
    /// A program can stand for several commands.
    pub fn for_program(
        text: &str,
        naming: ProgramNaming,
        context: &mut LoadContext,
    ) -> Result<Vec<Self>> {
        if text.starts_with('~') {
            return Ok(vec![Self::parse(Kind::Text, text, context)?]);
        }
        refuse_typography(text)?;
        Ok(program_paths::globs(text, naming, context)?.into_iter().map(Self::Glob).collect())
    }

    pub fn parse(kind: Kind, text: &str, context: &mut LoadContext) -> Result<Self> {
        refuse_typography(text)?;
        if kind == Kind::Destination {
            let lowered = if text.starts_with('~') { text.into() } else { lower_host(text) };
            let whole = Self::parse(Kind::Text, &lowered, context)?;
            return Ok(if text.contains('@') { whole } else { Self::Host(whole.into()) });
        }
        if let Some(pattern) = text.strip_prefix('~') {
            if pattern.starts_with('/') && kind == Kind::Directory {
                bail!(
                    "`~` begins a regular expression, not a home directory; write `~^/` for the former"
                );
            }
            return regex(pattern).map(Self::Regex);
        }
        Ok(match kind {
            Kind::Args => Self::Args(ArgsGlob::parse(text)?),
            Kind::Directory => Self::Glob(program_paths::directory(text, context)?),
            Kind::Address if text.contains('/') || text.parse::<IpAddr>().is_ok() => network(text)?,
            Kind::Flag => Self::Glob(Glob::literal(match &*text.to_lowercase() {
                "true" | "yes" | "on" => b"true",
                "false" | "no" | "off" => b"false",
                _ => bail!("`{text}` is neither true nor false"),
            })),
            Kind::Fingerprint if !text.starts_with("SHA256:") && !text.starts_with('*') => {
                bail!("`{text}` is not the start of a fingerprint, as in SHA256:…")
            }
            Kind::Fingerprint => Self::Glob(Glob::parse(text)?.followed_by(&Glob::anything())),
            _ => Self::Glob(Glob::parse(text)?),
        })
    }

    pub fn accepts(&self, value: &Value, mode: MatchMode) -> bool {
        match (self, value) {
            (Self::Variables(named), Value::Variables(variables)) => named.accepts(variables, mode),
            (Self::Variables(named), _) => named.accepts(&[], mode),
            (Self::Options(options), Value::Args(args)) => options.accepts(args),
            (_, Value::Unknown) => mode == MatchMode::Wide,
            (_, Value::AnyOf(texts)) => texts.iter().any(|text| self.accepts_text(text)),
            (Self::Args(glob), Value::Args(args)) => glob.matches(args, mode),
            (Self::Regex(regex), Value::Args(args)) => args.match_regex(regex, mode),
            (_, Value::Args(_) | Value::Variables(_)) => false,
        }
    }

    /// Why a value is not accepted, where the pattern alone would not tell.
    pub fn mismatch_reason(&self, value: &Value) -> Option<String> {
        match (self, value) {
            (Self::Variables(named), Value::Variables(variables)) => {
                named.mismatch_reason(variables)
            }
            (Self::Options(options), Value::Args(args)) => options.mismatch_reason(args),
            _ => None,
        }
    }

    pub fn accepts_text(&self, text: &[u8]) -> bool {
        match self {
            Self::Glob(glob) => glob.matches(text),
            Self::Regex(regex) => regex.is_match(text),
            Self::Host(host) => {
                text.rsplit(|byte| *byte == b'@').next().is_some_and(|part| host.accepts_text(part))
            }
            Self::Network(network, length) => {
                // sshd adds the interface to a link-local address.
                let address =
                    str::from_utf8(text).ok().and_then(|text| text.split('%').next()?.parse().ok());
                address.is_some_and(|address| {
                    (bits(address) ^ bits(*network)).leading_zeros() >= *length
                })
            }
            Self::Args(_) | Self::Options(_) | Self::Variables(_) => false,
        }
    }

    /// What every accepted value begins with. It may be empty.
    pub fn prefix(&self, field: &str) -> Vec<u8> {
        match self {
            Self::Glob(glob) => glob.prefix(),
            Self::Args(glob) => glob.prefix(),
            // It is also tried on other spellings of the paths.
            Self::Regex(regex) if field == "args" && regex.as_str().contains('/') => Vec::new(),
            Self::Regex(regex) => regex_prefix(regex.as_str()),
            Self::Network(..) | Self::Host(_) | Self::Options(_) | Self::Variables(_) => Vec::new(),
        }
    }

    /// The one value that this accepts, if it is as simple as that.
    pub fn literal(&self) -> Option<Vec<u8>> {
        match self {
            Self::Glob(glob) if glob.is_literal() => Some(glob.prefix()),
            Self::Host(host) => host.literal(),
            _ => None,
        }
    }

    /// The pattern, if it is a regular expression that also matches inside a longer value.
    pub fn unanchored(&self) -> Option<&str> {
        match self {
            Self::Regex(regex) => {
                Some(regex.as_str()).filter(|text| !(text.starts_with('^') && text.ends_with('$')))
            }
            Self::Host(host) => host.unanchored(),
            Self::Options(options) => options.operands.iter().find_map(Self::unanchored),
            _ => None,
        }
    }

    /// Whether this accepts all that `other` does. False where that is not plain to see.
    pub fn covers(&self, other: &Self) -> bool {
        match (self, other) {
            (_, Self::Glob(one)) if one.is_literal() => self.accepts_text(&one.prefix()),
            (Self::Glob(wide), Self::Glob(narrow)) => {
                let start = wide.prefix();
                wide == narrow
                    || (wide.rebased(start.len(), b"").is_anything()
                        && narrow.prefix().starts_with(&start))
            }
            (Self::Args(one), Self::Args(other)) => {
                one == other || ArgsGlob::parse("**").as_ref() == Ok(one)
            }
            (Self::Args(one), Self::Options(_)) => ArgsGlob::parse("**").as_ref() == Ok(one),
            (Self::Variables(one), Self::Variables(other)) => {
                other.variables.is_empty() && !one.path_matters
            }
            (Self::Regex(one), Self::Regex(other)) => one.as_str() == other.as_str(),
            (Self::Host(one), Self::Host(other)) => one.covers(other),
            (Self::Network(_, wide), Self::Network(inside, narrow)) => {
                wide <= narrow && self.accepts_text(inside.to_string().as_bytes())
            }
            _ => false,
        }
    }
}

pub fn refuse_typography(text: &str) -> Result<()> {
    match text.chars().find(|c| "‘’“”„–—".contains(*c)) {
        Some(c) => bail!("`{c}` is a word processor's character; type a plain quote or hyphen"),
        None => Ok(()),
    }
}

fn regex_prefix(pattern: &str) -> Vec<u8> {
    let body = pattern.strip_prefix('^').filter(|body| !body.contains('|')).unwrap_or_default();
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"/_- =:@,".contains(byte);
    let mut prefix: Vec<u8> = body.bytes().take_while(is_plain).collect();
    if body[prefix.len()..].starts_with(['*', '?', '{', '+']) {
        prefix.pop();
    }
    prefix
}

/// IPv4 counts as the IPv6 address that it maps to.
fn bits(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped().to_bits(),
        IpAddr::V6(address) => address.to_bits(),
    }
}

fn network(text: &str) -> Result<Matcher> {
    let (address, length) = text.split_once('/').unzip();
    let address: IpAddr = address.unwrap_or(text).parse().context(format_args!("`{text}`"))?;
    let width = if address.is_ipv4() { 32 } else { 128 };
    match length.map_or(Ok(width), str::parse) {
        Ok(length) if length <= width => Ok(Matcher::Network(address, 128 - width + length)),
        _ => bail!("`{text}`: the prefix length must be between 0 and {width}"),
    }
}

/// Host names have no letter case; user names do.
pub fn lower_host(destination: &str) -> String {
    let host = destination.rfind('@').unwrap_or(0);
    format!("{}{}", &destination[..host], destination[host..].to_lowercase())
}
