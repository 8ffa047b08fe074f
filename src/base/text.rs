//! Converts bytes to text. Paths and arguments stay bytes until they pass through here.
//!
//! The only escape is `\xNN`. A backslash is escaped only before an `x`, so ordinary text reads as
//! it was typed, and every `\x` in the result is an escape.

use std::fmt::Write;

/// Whether a character could move a cursor, break a line or reorder what is displayed.
pub fn is_unprintable(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

fn escape(bytes: &[u8], backslashes: bool, must_escape: impl Fn(char) -> bool) -> String {
    let mut text = String::with_capacity(bytes.len());
    let hex = |text: &mut String, bytes: &[u8]| {
        for byte in bytes {
            let _ = write!(text, "\\x{byte:02x}");
        }
    };
    for chunk in bytes.utf8_chunks() {
        let mut chars = chunk.valid().chars().peekable();
        while let Some(c) = chars.next() {
            if must_escape(c) || (backslashes && c == '\\' && chars.peek() == Some(&'x')) {
                hex(&mut text, c.encode_utf8(&mut [0; 4]).as_bytes());
            } else {
                text.push(c);
            }
        }
        hex(&mut text, chunk.invalid());
    }
    text
}

/// Escapes invalid UTF-8 reversibly, for a format that can store any character.
pub fn to_utf8(bytes: &[u8]) -> String {
    escape(bytes, true, |_| false)
}

/// Escapes invalid UTF-8 and control characters reversibly.
pub fn to_printable(bytes: &[u8]) -> String {
    escape(bytes, true, is_unprintable)
}

/// Makes text safe for a terminal or a log line. A second application changes nothing.
pub fn sanitized(bytes: impl AsRef<[u8]>) -> String {
    escape(bytes.as_ref(), false, is_unprintable)
}

/// Undoes [`to_utf8`] and [`to_printable`].
pub fn unescape(text: &str) -> Vec<u8> {
    let digit = |byte: &u8| char::from(*byte).to_digit(16);
    let mut bytes = Vec::with_capacity(text.len());
    let mut rest = text.as_bytes();
    while let [first, after @ ..] = rest {
        if let [b'\\', b'x', high, low, after @ ..] = rest
            && let (Some(high), Some(low)) = (digit(high), digit(low))
        {
            bytes.push((high * 16 + low) as u8);
            rest = after;
        } else {
            bytes.push(*first);
            rest = after;
        }
    }
    bytes
}

/// Joins words into one line, and quotes those whose boundaries would be unclear.
pub fn quoted_words<W: AsRef<[u8]>>(words: impl IntoIterator<Item = W>) -> String {
    let quoted = |word: W| match sanitized(word) {
        word if word.is_empty() || word.contains([' ', '\'']) => {
            format!("'{}'", word.replace('\'', r"'\''"))
        }
        word => word,
    };
    words.into_iter().map(quoted).collect::<Vec<_>>().join(" ")
}

/// The start of `text`, of at most `limit` bytes.
pub fn truncated(text: &str, limit: usize) -> &str {
    let end = (0..=limit.min(text.len())).rev().find(|end| text.is_char_boundary(*end));
    &text[..end.unwrap_or(0)]
}

/// A number with its noun, such as "1 host" or "2 hosts".
pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

pub fn hex(bytes: &[u8]) -> String {
    let digits = bytes.iter().flat_map(|byte| [byte >> 4, byte & 15]);
    digits.map(|digit| char::from(b"0123456789abcdef"[usize::from(digit)])).collect()
}

pub fn sha256_hex(text: &str) -> String {
    hex(ring::digest::digest(&ring::digest::SHA256, text.as_bytes()).as_ref())
}

/// A hint for a message about an unknown word: the closest known word, or else all of them.
pub fn suggestion(word: &str, known: &[&str]) -> String {
    let word = word.to_lowercase();
    let scored = known.iter().map(|name| (strsim::jaro_winkler(&word, name), name));
    match scored.max_by(|a, b| a.0.total_cmp(&b.0)) {
        Some((score, name)) if score > 0.8 => format!("did you mean `{name}`?"),
        _ => format!("expected one of: {}", known.join(", ")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use testing::{bytes_from, for_seeds};

    #[test]
    fn ordinary_text_is_unchanged() {
        assert_eq!(to_printable(r"grep a\.b é".as_bytes()), r"grep a\.b é");
        assert_eq!(to_printable(b"a\n\xff\\x41"), r"a\x0a\xff\x5cx41");
        assert_eq!(to_utf8(b"a\n\xff"), "a\n\\xff");
        assert_eq!(sanitized("\u{1b}[2J\u{9b}\u{202e}"), r"\x1b[2J\xc2\x9b\xe2\x80\xae");
        assert_eq!(quoted_words(["a b", "", "it's"]), r"'a b' '' 'it'\''s'");
    }

    #[test]
    fn escapes_are_reversible_and_printable() {
        for_seeds(|rng| {
            let bytes = bytes_from(rng, b"\\x4a\n\x1b\xc3\xa9\xff\xc2\x9b", 12);
            assert_eq!(unescape(&to_utf8(&bytes)), bytes);
            assert_eq!(unescape(&to_printable(&bytes)), bytes);
            assert!(!to_printable(&bytes).contains(is_unprintable));
            assert_eq!(sanitized(sanitized(&bytes)), sanitized(&bytes));
        });
    }
}
