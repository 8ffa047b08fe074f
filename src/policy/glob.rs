//! Globs over bytes: `*`, `?`, `[set]`, and `\` to take the next character literally.
//!
//! They are not translated to regular expressions, since paths and arguments need not be UTF-8, and
//! thousands of globs must be cheap to build and to index by their literal prefix.

use base::error::Result;

const SPECIAL: &[u8] = b"*?[\\";

#[derive(Debug, Clone, PartialEq)]
enum Piece {
    /// Literal bytes. They are never empty, and never follow other literal bytes.
    Bytes(Vec<u8>),
    /// `?`: one UTF-8 character, or else one byte.
    One,
    Any,
    Set {
        negated: bool,
        ranges: Vec<(u8, u8)>,
    },
}

#[derive(Debug, Clone, PartialEq)]
pub struct Glob(Vec<Piece>);

impl Glob {
    pub fn parse(pattern: &str) -> Result<Self> {
        let mut glob = Self(Vec::new());
        let mut rest = pattern.as_bytes();
        while !rest.is_empty() {
            let piece;
            (piece, rest) = match rest {
                [b'\\', byte, after @ ..] => (Piece::Bytes(vec![*byte]), after),
                [b'*', after @ ..] => (Piece::Any, after),
                [b'?', after @ ..] => (Piece::One, after),
                // An unclosed bracket is a literal, as in `/usr/bin/[`.
                [b'[', after @ ..] => set(after)?.unwrap_or((Piece::Bytes(vec![b'[']), after)),
                [_, after @ ..] => {
                    let plain = after.iter().take_while(|byte| !SPECIAL.contains(byte)).count();
                    (Piece::Bytes(rest[..=plain].into()), &after[plain..])
                }
                [] => break,
            };
            glob.push(piece);
        }
        Ok(glob)
    }

    fn push(&mut self, piece: Piece) {
        match (self.0.last_mut(), piece) {
            (_, Piece::Bytes(bytes)) if bytes.is_empty() => {}
            (Some(Piece::Bytes(last)), Piece::Bytes(bytes)) => last.extend(bytes),
            (_, piece) => self.0.push(piece),
        }
    }

    pub fn literal(bytes: &[u8]) -> Self {
        let mut glob = Self(Vec::new());
        glob.push(Piece::Bytes(bytes.into()));
        glob
    }

    pub fn anything() -> Self {
        Self(vec![Piece::Any])
    }

    pub fn followed_by(mut self, rest: &Self) -> Self {
        rest.0.iter().for_each(|piece| self.push(piece.clone()));
        self
    }

    /// A pattern that reads back as this glob. Bytes that are not UTF-8 become `?`.
    pub fn to_pattern(&self) -> String {
        let mut bytes = Vec::new();
        for piece in &self.0 {
            match piece {
                Piece::Bytes(literal) => {
                    for byte in literal {
                        bytes.extend(SPECIAL.contains(byte).then_some(b'\\'));
                        bytes.push(*byte);
                    }
                }
                Piece::One => bytes.push(b'?'),
                Piece::Any => bytes.push(b'*'),
                Piece::Set { negated, ranges } => {
                    bytes.extend(if *negated { &b"[!"[..] } else { b"[" });
                    bytes.extend(ranges.iter().flat_map(|(low, high)| [*low, b'-', *high]));
                    bytes.push(b']');
                }
            }
        }
        String::from_utf8_lossy(&bytes).replace('\u{fffd}', "?")
    }

    /// The literal prefix of every match.
    pub fn prefix(&self) -> Vec<u8> {
        if let Some(Piece::Bytes(bytes)) = self.0.first() { bytes.clone() } else { Vec::new() }
    }

    pub fn is_literal(&self) -> bool {
        self.0.iter().all(|piece| matches!(piece, Piece::Bytes(_)))
    }

    /// Whether some match may begin with this ASCII character.
    pub fn may_begin_with(&self, byte: u8) -> bool {
        self.0.first().is_some_and(|first| match first {
            Piece::Bytes(bytes) => bytes[0] == byte,
            _ => Self(vec![first.clone()]).matches(&[byte]),
        })
    }

    pub fn has_slash(&self) -> bool {
        self.0.iter().any(|piece| matches!(piece, Piece::Bytes(bytes) if bytes.contains(&b'/')))
    }

    pub fn is_anything(&self) -> bool {
        !self.0.is_empty() && self.0.iter().all(|piece| *piece == Piece::Any)
    }

    /// The same glob with its first `length` literal bytes replaced.
    pub fn rebased(&self, length: usize, start: &[u8]) -> Self {
        let prefix = self.prefix();
        let rest = Self(self.0[usize::from(!prefix.is_empty())..].into());
        Self::literal(&[start, &prefix[length..]].concat()).followed_by(&rest)
    }

    pub fn matches(&self, text: &[u8]) -> bool {
        let is_star = |piece: &Piece| *piece == Piece::Any;
        wildcard_match(&self.0, text, is_star, |piece, rest| match piece {
            Piece::Bytes(bytes) => {
                (rest[0] == bytes[0] && rest.starts_with(bytes)).then_some(bytes.len())
            }
            Piece::One => Some(character_length(rest)),
            Piece::Set { negated, ranges } => {
                let listed = ranges.iter().any(|(low, high)| (low..=high).contains(&&rest[0]));
                (listed != *negated).then(|| character_length(rest))
            }
            Piece::Any => None,
        })
    }
}

fn character_length(text: &[u8]) -> usize {
    let first = text[..text.len().min(4)].utf8_chunks().next();
    first.and_then(|chunk| chunk.valid().chars().next()).map_or(1, char::len_utf8)
}

/// Reads what follows a `[`. As in a shell, a `]` at the very start is a member.
fn set(text: &[u8]) -> Result<Option<(Piece, &[u8])>> {
    let negated = matches!(text, [b'!' | b'^', ..]);
    let text = &text[usize::from(negated)..];
    let Some(end) = text.iter().skip(1).position(|byte| *byte == b']') else { return Ok(None) };
    let (mut members, after) = (&text[..=end], &text[end + 2..]);
    if !members.is_ascii() || members.windows(2).any(|pair| pair == b"[:") {
        bail!("a [set] holds ASCII characters and ranges only; use a ~regex for more");
    }
    let mut ranges = Vec::new();
    while let [low, b'-', high, rest @ ..] | [low @ high, rest @ ..] = members {
        ranges.push((*low, *high));
        members = rest;
    }
    Ok(Some((Piece::Set { negated, ranges }, after)))
}

/// Matches `items` against a pattern in which a star matches any run of items. `take` returns how
/// many items any other piece consumes from the remaining items, which are never empty. Only the
/// last star is ever retried, so the time is at most the product of the two lengths.
pub fn wildcard_match<P, T>(
    pattern: &[P],
    items: &[T],
    is_star: impl Fn(&P) -> bool,
    take: impl Fn(&P, &[T]) -> Option<usize>,
) -> bool {
    let (mut piece, mut item, mut last_star) = (0, 0, None);
    while item < items.len() {
        let current = pattern.get(piece);
        if current.is_some_and(&is_star) {
            piece += 1;
            if piece == pattern.len() {
                return true;
            }
            last_star = Some((piece, item));
        } else if let Some(count) = current.and_then(|current| take(current, &items[item..])) {
            (piece, item) = (piece + 1, item + count);
        } else if let Some((after_star, from)) = last_star {
            (piece, item) = (after_star, from + 1);
            last_star = Some((piece, item));
        } else {
            return false;
        }
    }
    pattern[piece..].iter().all(is_star)
}

#[cfg(test)]
mod tests {
    use super::*;
    use testing::{bytes_from, for_seeds};

    #[test]
    fn sets_escapes_and_characters() {
        for (pattern, text, expected) in [
            ("eth[0-3]", "eth2", true),
            ("eth[!0-3]", "eth2", false),
            ("[]a]", "]", true),
            ("/usr/bin/[", "/usr/bin/[", true),
            (r"a\*", "ab", false),
            (r"a\*", "a*", true),
            ("caf?", "café", true),
            ("a*", "a\nb/c", true),
        ] {
            assert_eq!(
                Glob::parse(pattern).unwrap().matches(text.as_bytes()),
                expected,
                "{pattern}"
            );
        }
    }

    #[test]
    fn a_glob_agrees_with_the_regular_expression_for_it() {
        for_seeds(|rng| {
            let pattern = String::from_utf8(bytes_from(rng, b"ab**?", 6)).unwrap();
            let translated = format!("(?s-u)^{}$", pattern.replace('?', ".").replace('*', ".*"));
            let (glob, regex) =
                (Glob::parse(&pattern).unwrap(), regex::bytes::Regex::new(&translated).unwrap());
            assert_eq!(Glob::parse(&glob.to_pattern()).as_ref(), Ok(&glob));
            for _ in 0..20 {
                let text = bytes_from(rng, b"aab\n\xff", 7);
                assert_eq!(glob.matches(&text), regex.is_match(&text), "{pattern} {text:?}");
                assert!(!glob.matches(&text) || text.starts_with(&glob.prefix()));
            }
        });
    }
}
