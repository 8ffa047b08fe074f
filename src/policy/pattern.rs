//! A pattern over one piece of text: a glob, a regular expression, a network or a host.

use super::glob::Glob;
use base::error::{Context, Result};
use regex::bytes::{Regex, RegexBuilder};
use regex_syntax::ParserBuilder;
use std::net::IpAddr;

#[derive(Debug, Clone)]
pub enum TextPattern {
    Glob(Glob),
    Regex(Regex),
    /// An address, and how many of its leading bits have to match.
    Network(IpAddr, u32),
    /// A pattern for the part of `user@host` that follows the `@`.
    Host(Box<TextPattern>),
}

impl TextPattern {
    /// Reads a glob, or a regular expression if `text` begins with `~`.
    pub fn parse(text: &str) -> Result<Self> {
        match text.strip_prefix('~') {
            Some(pattern) => regex(pattern).map(Self::Regex),
            None => Glob::parse(text).map(Self::Glob),
        }
    }

    /// Also reads a network, such as `192.0.2.0/24`.
    pub fn address(text: &str) -> Result<Self> {
        let is_network =
            !text.starts_with('~') && (text.contains('/') || text.parse::<IpAddr>().is_ok());
        if is_network { network(text) } else { Self::parse(text) }
    }

    /// Reads a key's fingerprint, or the start of one.
    pub fn fingerprint(text: &str) -> Result<Self> {
        match Self::parse(text)? {
            Self::Glob(_) if !text.starts_with("SHA256:") && !text.starts_with('*') => {
                bail!("`{text}` is not the start of a fingerprint, as in SHA256:…")
            }
            Self::Glob(start) => Ok(Self::Glob(start.followed_by(&Glob::anything()))),
            regex => Ok(regex),
        }
    }

    /// Reads a pattern for `user@host`. A pattern without `@` is compared with the host alone.
    pub fn destination(text: &str) -> Result<Self> {
        let whole =
            Self::parse(&if text.starts_with('~') { text.into() } else { lower_host(text) })?;
        Ok(if text.contains('@') { whole } else { Self::Host(whole.into()) })
    }

    pub fn flag(value: bool) -> Self {
        Self::Glob(Glob::literal(value.to_string().as_bytes()))
    }

    pub fn matches(&self, text: &[u8]) -> bool {
        match self {
            Self::Glob(glob) => glob.matches(text),
            Self::Regex(regex) => regex.is_match(text),
            Self::Host(host) => {
                text.rsplit(|byte| *byte == b'@').next().is_some_and(|part| host.matches(part))
            }
            Self::Network(network, length) => {
                // sshd adds the interface to a link-local address.
                let address =
                    str::from_utf8(text).ok().and_then(|text| text.split('%').next()?.parse().ok());
                address.is_some_and(|address| {
                    (bits(address) ^ bits(*network)).leading_zeros() >= *length
                })
            }
        }
    }

    /// The literal prefix of every match, which may be empty.
    pub fn prefix(&self) -> Vec<u8> {
        match self {
            Self::Glob(glob) => glob.prefix(),
            Self::Regex(regex) => regex_prefix(regex),
            Self::Network(..) | Self::Host(_) => Vec::new(),
        }
    }

    /// The only text that the pattern matches, if it has no wildcard.
    pub fn literal(&self) -> Option<Vec<u8>> {
        match self {
            Self::Glob(glob) if glob.is_literal() => Some(glob.prefix()),
            Self::Host(host) => host.literal(),
            _ => None,
        }
    }

    pub fn as_regex(&self) -> Option<&Regex> {
        match self {
            Self::Regex(regex) => Some(regex),
            Self::Host(host) => host.as_regex(),
            _ => None,
        }
    }

    /// Whether this pattern matches everything that `other` does. In doubt, it returns false.
    pub fn includes(&self, other: &Self) -> bool {
        match (self, other) {
            (_, Self::Glob(one)) if one.is_literal() => self.matches(&one.prefix()),
            (Self::Glob(wide), Self::Glob(narrow)) => {
                let start = wide.prefix();
                wide == narrow
                    || (wide.rebased(start.len(), b"").is_anything()
                        && narrow.prefix().starts_with(&start))
            }
            (Self::Regex(one), Self::Regex(other)) => one.as_str() == other.as_str(),
            (Self::Host(one), Self::Host(other)) => one.includes(other),
            (Self::Network(_, wide), Self::Network(inside, narrow)) => {
                wide <= narrow && self.matches(inside.to_string().as_bytes())
            }
            _ => false,
        }
    }
}

pub fn parse_flag(text: &str) -> Result<bool> {
    match &*text.to_lowercase() {
        "true" | "yes" | "on" => Ok(true),
        "false" | "no" | "off" => Ok(false),
        _ => bail!("`{text}` is neither true nor false"),
    }
}

pub fn regex(pattern: &str) -> Result<Regex> {
    // `.` has to match any byte, or a newline or a stray byte would get past a deny rule.
    let built = RegexBuilder::new(pattern).unicode(false).dot_matches_new_line(true).build();
    built.map_err(|regex_error| {
        // For a fault of syntax, `regex_error` is a drawing of several lines.
        let cause = match ParserBuilder::new().unicode(false).utf8(false).build().parse(pattern) {
            Err(regex_syntax::Error::Parse(fault)) => fault.kind().to_string(),
            Err(regex_syntax::Error::Translate(fault)) => fault.kind().to_string(),
            _ => regex_error.to_string(),
        };
        error!("`{pattern}` is not a regular expression: {cause}")
    })
}

pub fn refuse_typography(text: &str) -> Result<()> {
    match text.chars().find(|c| "‘’“”„–—".contains(*c)) {
        Some(c) => bail!("`{c}` is a word processor's character; type a plain quote or hyphen"),
        None => Ok(()),
    }
}

pub(super) fn regex_prefix(regex: &Regex) -> Vec<u8> {
    let body =
        regex.as_str().strip_prefix('^').filter(|body| !body.contains('|')).unwrap_or_default();
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"/_- =:@,".contains(byte);
    let mut prefix: Vec<u8> = body.bytes().take_while(is_plain).collect();
    if body[prefix.len()..].starts_with(['*', '?', '{', '+']) {
        prefix.pop();
    }
    prefix
}

/// The bits of an address. An IPv4 address is mapped to IPv6 first.
pub(super) fn bits(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped().to_bits(),
        IpAddr::V6(address) => address.to_bits(),
    }
}

fn network(text: &str) -> Result<TextPattern> {
    let (address, length) = text.split_once('/').unzip();
    let address: IpAddr = address.unwrap_or(text).parse().context(format_args!("`{text}`"))?;
    let width = if address.is_ipv4() { 32 } else { 128 };
    match length.map_or(Ok(width), str::parse) {
        Ok(length) if length <= width => Ok(TextPattern::Network(address, 128 - width + length)),
        _ => bail!("`{text}`: the prefix length must be between 0 and {width}"),
    }
}

/// Lowercases the host in `user@host`. User names are case-sensitive, and host names are not.
fn lower_host(destination: &str) -> String {
    let host = destination.rfind('@').unwrap_or(0);
    format!("{}{}", &destination[..host], destination[host..].to_lowercase())
}
