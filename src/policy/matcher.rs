//! One value in a rule's `match`: how each kind of field reads it, and what it then accepts.

use super::{
    args::ArgsGlob,
    engine::{Reading, Value},
    glob::Glob,
};
use crate::{
    base::error::{Context, Error, Result},
    host::paths::{self, Walk, naming},
};
use regex::bytes::{Regex, RegexBuilder};
use std::{
    collections::BTreeSet,
    net::IpAddr,
    path::{Path, PathBuf},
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
}

#[derive(Debug, Clone)]
pub enum Matcher {
    Glob(Glob),
    Regex(Regex),
    Args(ArgsGlob),
    Network(IpAddr, u32),
    Host(Box<Matcher>),
}

/// What resolving the paths in patterns brings to light.
#[derive(Default)]
pub struct Notes {
    /// The directories on which the results depend.
    pub consulted: BTreeSet<PathBuf>,
    pub warnings: Vec<Error>,
}

/// Names that a `command` can have besides paths: the start of a login, and a signature.
const PSEUDO_COMMANDS: [&str; 2] = ["", crate::rpc::SIGN];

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
    /// For `*/NAME`: the programs that the host's links of that name lead to, as `nc` leads to
    /// `nc.openbsd`. A command is a resolved path, so the glob alone would miss them.
    pub fn linked(kind: Kind, text: &str, notes: &mut Notes) -> Vec<Self> {
        let name = text
            .strip_prefix("*/")
            .filter(|name| kind == Kind::Command && !name.contains(['/', '*', '?', '[']));
        let paths = name
            .into_iter()
            .flat_map(|name| naming::SYSTEM_DIRS.map(|dir| format!("{dir}/{name}")));
        paths
            .filter_map(|text| {
                path(kind, &text, notes).ok().filter(|_| Path::new(&text).is_symlink())
            })
            .map(Self::Glob)
            .collect()
    }

    pub fn parse(kind: Kind, text: &str, notes: &mut Notes) -> Result<Self> {
        if let Some(c) = text.chars().find(|c| "‘’“”„–—".contains(*c)) {
            bail!("`{c}` is a word processor's character; type a plain quote or hyphen");
        }
        if kind == Kind::Destination {
            let lowered =
                if text.starts_with('~') { text.into() } else { super::agent::lower_host(text) };
            let whole = Self::parse(Kind::Text, &lowered, notes)?;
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
            Kind::Command
                if PSEUDO_COMMANDS.contains(&text) || text.starts_with(naming::UNNAMED) =>
            {
                Self::Glob(Glob::parse(text)?)
            }
            Kind::Command | Kind::Directory => Self::Glob(path(kind, text, notes)?),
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

    pub fn accepts(&self, value: &Value, reading: Reading) -> bool {
        match (self, value) {
            (_, Value::Unknown) => reading == Reading::Wide,
            (_, Value::AnyOf(texts)) => texts.iter().any(|text| self.accepts_text(text)),
            (Self::Args(glob), Value::Args(args)) => glob.matches(args, reading),
            (Self::Regex(regex), Value::Args(args)) => args.match_regex(regex, reading),
            (_, Value::Args(_)) => false,
        }
    }

    fn accepts_text(&self, text: &[u8]) -> bool {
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
            Self::Args(_) => false,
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
            Self::Network(..) | Self::Host(_) => Vec::new(),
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
            (Self::Regex(one), Self::Regex(other)) => one.as_str() == other.as_str(),
            (Self::Host(one), Self::Host(other)) => one.covers(other),
            (Self::Network(_, wide), Self::Network(inside, narrow)) => {
                wide <= narrow && self.accepts_text(inside.to_string().as_bytes())
            }
            _ => false,
        }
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

/// A glob for a path, with the part before any wildcard resolved.
fn path(kind: Kind, text: &str, notes: &mut Notes) -> Result<Glob> {
    if !text.starts_with(['/', '*']) {
        bail!(
            "`{text}` would never match; write its absolute path, or \"*/{text}\" for any directory"
        );
    }
    let glob = Glob::parse(text)?;
    let prefix = glob.prefix();
    let end = if glob.is_literal() {
        Some(prefix.len())
    } else {
        prefix.iter().rposition(|byte| *byte == b'/')
    };
    let fixed = paths::from_bytes(&prefix[..end.unwrap_or(0)]);
    if kind == Kind::Command && text.contains(' ') && !text.contains("\\ ") {
        bail!(
            "`{text}` has a space; arguments go in `args`, and a space in a path is written `\\ `"
        );
    }
    if fixed == Path::new("") {
        return Ok(glob);
    }
    let walk = Walk::new(fixed);
    notes.consulted.extend(walk.directories().map(PathBuf::from));
    let me = nix::unistd::geteuid().as_raw();
    let trusted = |owner| owner == 0 || owner == me;
    // Only a trusted directory is an error, or a user could break the file with `mkdir`.
    let is_directory =
        walk.found().is_some_and(|found| found.is_dir()) && walk.check_control(trusted).is_ok();
    if kind == Kind::Command && glob.is_literal() && is_directory {
        bail!("`{text}` is a directory; end it with /* for the programs in it");
    }
    // Whoever could redirect a link could aim the rule at any program.
    let resolved = if let Err(why) = walk.check_links(trusted) {
        notes.warnings.push(error!(
            "`{text}` matches nothing: its link is not followed, as {why}; name the target"
        ));
        paths::tidy(paths::to_bytes(fixed))
    } else if kind == Kind::Command && glob.is_literal() {
        naming::command_at(fixed, &walk)
    } else {
        paths::to_bytes(&walk.resolved).to_vec()
    };
    Ok(glob.rebased(paths::to_bytes(fixed).len(), &resolved))
}
