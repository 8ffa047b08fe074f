//! Translates sudo's wildcards and POSIX regular expressions into the patterns of rules.

use regex_syntax::escape;
use std::{iter::Peekable, str::Chars};

/// One element of a pattern for fnmatch(3).
#[derive(Debug, Clone, PartialEq)]
pub enum Piece {
    Literal(char),
    Star,
    /// `?` is the negated set of nothing. `members` has the syntax of our regular expressions.
    Set {
        is_negated: bool,
        members: String,
    },
}

pub fn pieces(pattern: &str) -> Vec<Piece> {
    let (mut chars, mut pieces) = (pattern.chars().peekable(), Vec::new());
    while let Some(c) = chars.next() {
        pieces.push(match c {
            '*' if pieces.last() == Some(&Piece::Star) => continue,
            '*' => Piece::Star,
            '?' => Piece::Set { is_negated: true, members: String::new() },
            '\\' => Piece::Literal(chars.next().unwrap_or(c)),
            '[' => set(&mut chars, true).unwrap_or(Piece::Literal(c)),
            _ => Piece::Literal(c),
        });
    }
    pieces
}

/// Reads what follows a `[`. If the bracket is not closed, nothing is consumed.
fn set(chars: &mut Peekable<Chars>, is_wildcard: bool) -> Option<Piece> {
    let (mut ahead, mut members) = (chars.clone(), String::new());
    let is_negated = ahead.next_if(|c| *c == '^' || (is_wildcard && *c == '!')).is_some();
    let mut may_begin_range = false;
    loop {
        let c = ahead.next()?;
        let can_continue = std::mem::take(&mut may_begin_range);
        match (c, ahead.peek().copied()) {
            (']', _) if !members.is_empty() => break,
            // Our expressions know the same classes, and refuse `[.` and `[=` once they are spoilt.
            ('[', Some(kind @ (':' | '.' | '='))) => {
                let name = String::from_iter(ahead.by_ref().take_while(|c| *c != ']'));
                let is_class = CLASSES.split(' ').any(|class| name == format!(":{class}:"));
                members += &if is_class { format!("[{name}]") } else { format!("\\p{{{kind}}}") };
            }
            ('-', Some(next)) if can_continue && next != ']' => {
                let last =
                    ahead.next().filter(|c| !is_wildcard || *c != '\\').or_else(|| ahead.next())?;
                members += &format!("-{}", escape(&last.to_string()));
            }
            _ => {
                let c = if c == '\\' && is_wildcard { ahead.next()? } else { c };
                members += &escape(&c.to_string());
                may_begin_range = true;
            }
        }
    }
    *chars = ahead;
    Some(Piece::Set { is_negated, members })
}

const CLASSES: &str = "alnum alpha blank cntrl digit graph lower print punct space upper xdigit";

pub fn literal(pieces: &[Piece]) -> Option<String> {
    pieces.iter().map(|piece| if let Piece::Literal(c) = piece { Some(*c) } else { None }).collect()
}

/// The pattern as a glob, if ours would match the same. A glob's `?` takes a character where sudo's
/// takes a byte, so only sets of letters and digits qualify.
pub fn to_glob(pieces: &[Piece]) -> Option<String> {
    let piece = |piece: &Piece| match piece {
        Piece::Literal(c) if "*?[\\\"'".contains(*c) || c.is_whitespace() => Some(format!("\\{c}")),
        Piece::Literal(c) => Some(c.to_string()),
        Piece::Star => Some("*".into()),
        Piece::Set { is_negated, members } => {
            let is_plain = members.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c));
            (is_plain && !is_negated).then(|| format!("[{members}]"))
        }
    };
    pieces.iter().map(piece).collect()
}

/// The pattern as a regular expression without anchors. No wildcard matches one of `stops`.
pub fn to_regex(pieces: &[Piece], stops: &str) -> String {
    let none_of = |members: &str| match (stops, members) {
        ("", "") => ".".into(),
        _ => format!("[^{stops}{members}]"),
    };
    let piece = |piece: &Piece| match piece {
        Piece::Literal('-') => "-".into(),
        Piece::Literal(c) => escape(&c.to_string()),
        Piece::Star => none_of("") + "*",
        Piece::Set { is_negated: true, members } => none_of(members),
        Piece::Set { is_negated: false, members }
            if stops.is_empty() || to_glob(std::slice::from_ref(piece)).is_some() =>
        {
            format!("[{members}]")
        }
        Piece::Set { is_negated: false, members } => format!("[{members}&&[^{stops}]]"),
    };
    pieces.iter().map(piece).collect()
}

/// A text that the pattern matches, if one is easy to find.
pub fn example(pieces: &[Piece]) -> Option<String> {
    let piece = |piece: &Piece| match piece {
        Piece::Literal(c) => Some(*c),
        Piece::Star => Some('1'),
        Piece::Set { is_negated: true, members } => members.is_empty().then_some('1'),
        Piece::Set { members, .. } => members.chars().next().filter(char::is_ascii_alphanumeric),
    };
    pieces.iter().map(piece).collect()
}

/// Translates a POSIX extended regular expression. `None` if it has something that ours lack, or
/// that they would read in another way.
pub fn from_posix(pattern: &str) -> Option<String> {
    let (mut regex, body) = match pattern.strip_prefix("^(?i)") {
        Some(body) => (String::from("^(?i)"), body),
        None => (String::new(), pattern),
    };
    let (mut chars, mut may_repeat) = (body.chars().peekable(), false);
    while let Some(c) = chars.next() {
        let can_repeat = std::mem::replace(&mut may_repeat, !"(|^*+?{".contains(c));
        match c {
            '*' | '+' | '?' | '{' if !can_repeat => return None,
            '{' => {
                let bounds = String::from_iter(chars.by_ref().take_while(|c| *c != '}'));
                regex += &format!("{{{}{bounds}}}", if bounds.starts_with(',') { "0" } else { "" });
            }
            '[' => regex += &to_regex(&[set(&mut chars, false)?], ""),
            '\\' => match chars.next()? {
                class @ ('w' | 'W' | 's' | 'S' | 'b' | 'B') => regex.extend([c, class]),
                other if other.is_alphanumeric() || "<>`'".contains(other) => return None,
                other => regex += &escape(&other.to_string()),
            },
            // sudo repeats the last byte of such a character, and we would repeat all of it.
            _ if !c.is_ascii() => {
                regex.push(c);
                may_repeat = false;
            }
            _ => regex.push(c),
        }
    }
    Some(regex)
}

#[cfg(test)]
mod tests {
    use super::*;
    use policy::{Glob, regex};
    use testing::{bytes_from, for_seeds};

    #[test]
    fn wildcards_match_what_fnmatch_matches() {
        for (pattern, stops, yes, no) in [
            ("a*b", "", "a /b", "ac"),
            ("a*b", "/", "axb", "a/b"),
            ("[!-]*", "", "root", "-c"),
            ("[]a-c-]", "", "-", "d"),
            ("[[:digit:]x]?", "", "1y", "1é"),
            (r"\*[\]]", "", "*]", "a]"),
            ("[a&&b]", "", "&", "c"),
            ("[+-9]", "/", "0", "/"),
            ("a[b", "", "a[b", "ab"),
        ] {
            let regex = regex(&format!("^{}$", to_regex(&pieces(pattern), stops))).unwrap();
            assert!(regex.is_match(yes.as_bytes()) && !regex.is_match(no.as_bytes()), "{pattern}");
        }
    }

    #[test]
    fn the_glob_the_regular_expression_and_the_example_agree() {
        for_seeds(|rng| {
            let pattern = String::from_utf8(bytes_from(rng, b"ab1**?[]-!\\", 7)).unwrap();
            let pieces = pieces(&pattern);
            let Ok(regex) = regex(&format!("^{}$", to_regex(&pieces, ""))) else { return };
            assert!(
                example(&pieces).is_none_or(|text| regex.is_match(text.as_bytes())),
                "{pattern}"
            );
            let Some(glob) = to_glob(&pieces) else { return };
            for _ in 0..20 {
                let text = bytes_from(rng, b"ab1[]-!\\", 4);
                assert_eq!(
                    Glob::parse(&glob).unwrap().matches(&text),
                    regex.is_match(&text),
                    "{pattern}"
                );
            }
        });
    }

    #[test]
    fn a_posix_expression_keeps_its_meaning_or_is_refused() {
        for (posix, ours) in [
            (r"^a[\d]+\.b{,2}$", Some(r"^a[\\d]+\.b{0,2}$")),
            (r"^(?i)[^[:space:]]*\#$", Some(r"^(?i)[^[:space:]]*\#$")),
            (r"^(a)\1$", None),
            (r"^\d+$", None),
            (r"^a+?$", None),
            (r"^(?:a)$", None),
            (r"^[a$", None),
        ] {
            assert_eq!(from_posix(posix).as_deref(), ours, "{posix}");
        }
        assert!(regex(&from_posix("^[[=a=]]$").unwrap()).is_err());
    }
}
