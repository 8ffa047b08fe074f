//! Fitting a command line into at most 255 fields of 255 bytes, without losing a byte unseen.
//!
//! Servers match on the fields joined by spaces, so words that share a field look to them as if
//! each had its own. Every `\x` in escaped text is an escape, which leaves the marks unambiguous.

use crate::{
    base::text::{clipped, to_printable},
    rpc::attribute::MAX_FIELD_BYTES,
};

/// Ends a field whose word goes on in the next.
const CONTINUED: &str = r"\x+";
/// Begins the last field when the rest was left out.
const TRUNCATED: &str = r"\x!truncated:";

/// A word as a server can match it: printable, and visible even when empty.
fn spell(word: &[u8]) -> String {
    match word {
        b"" => r#""""#.into(),
        b"\"\"" => r#"\x22""#.into(),
        // Routers end a command line with this, and servers' rules rely on it.
        b"<cr>" => r"\x3ccr>".into(),
        _ => to_printable(word),
    }
}

/// Adds a word under `name`. What does not fit goes on under `continued`.
fn carry(fields: &mut Vec<String>, name: &str, continued: &str, word: &str) {
    let (mut name, mut rest) = (name, word);
    while name.len() + 1 + rest.len() > MAX_FIELD_BYTES {
        let part = clipped(rest, MAX_FIELD_BYTES - name.len() - 1 - CONTINUED.len());
        fields.push(format!("{name}={part}{CONTINUED}"));
        (name, rest) = (continued, &rest[part.len()..]);
    }
    fields.push(format!("{name}={rest}"));
}

/// `cmd`, and a `cmd-arg` for each word unless that makes more than `room` fields. The result can
/// still be too long.
pub fn command(command: &[u8], args: &[Vec<u8>], room: usize) -> Vec<String> {
    let lay_out = |packed: bool| {
        let mut fields = Vec::new();
        carry(&mut fields, "cmd", "cmd-arg", &to_printable(command));
        for word in args.iter().map(|arg| spell(arg)) {
            match fields[1..].last_mut() {
                Some(last) if packed && last.len() + 1 + word.len() <= MAX_FIELD_BYTES => {
                    last.extend([" ", &word])
                }
                _ => carry(&mut fields, "cmd-arg", "cmd-arg", &word),
            }
        }
        fields
    };
    Some(args)
        .filter(|args| args.len() < room)
        .map(|_| lay_out(false))
        .filter(|plain| plain.len() <= room)
        .unwrap_or_else(|| lay_out(true))
}

/// Any other text, under a name of its own.
pub fn attribute(name: &str, value: &[u8]) -> Vec<String> {
    let mut fields = Vec::new();
    carry(&mut fields, name, name, &to_printable(value));
    fields
}

/// Cuts `fields` down to `room`, the last of which then says how many bytes are missing.
pub fn truncate(mut fields: Vec<String>, room: usize) -> Vec<String> {
    if fields.len() > room {
        let dropped = fields.split_off(room - 1);
        let parts = dropped.iter().filter_map(|field| field.split_once('='));
        let bytes: usize =
            parts.clone().map(|(_, value)| value.trim_end_matches(CONTINUED).len()).sum();
        fields.extend(parts.map(|(name, _)| format!("{name}={TRUNCATED}{bytes}")).take(1));
    }
    fields
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::testing::{bytes_from, for_seeds};

    #[test]
    fn each_word_has_a_field_while_there_is_room() {
        let args = ["-l".into(), vec![], b"a\nb\xff".into(), "<cr>".into()];
        let expected = [
            "cmd=/bin/ls",
            "cmd-arg=-l",
            "cmd-arg=\"\"",
            r"cmd-arg=a\x0ab\xff",
            r"cmd-arg=\x3ccr>",
        ];
        assert_eq!(command(b"/bin/ls", &args, 254), expected);
        assert_eq!(command(b"/bin/ls", &args[..2], 2), ["cmd=/bin/ls", "cmd-arg=-l \"\""]);
        assert_eq!(truncate(command(b"/bin/ls", &args, 254), 3)[2], r"cmd-arg=\x!truncated:19");
    }

    #[test]
    fn the_command_line_can_be_read_back_from_the_fields() {
        for_seeds(|rng| {
            let longest = [3, 40, 900][rng.usize(..3)];
            let args: Vec<Vec<u8>> = (0..rng.usize(..12))
                .map(|_| bytes_from(rng, b"a\\x+\"\n\xc3\xa9", longest))
                .collect();
            let fields = command(b"/c", &args, rng.usize(2..16));
            assert!(fields.iter().all(|field| field.len() <= MAX_FIELD_BYTES));
            let values: Vec<&str> =
                fields.iter().map(|field| field.split_once('=').unwrap().1).collect();
            let line = values.join(" ").replace(&format!("{CONTINUED} "), "");
            let read = line.split(' ').skip(1).map(|word| {
                if word == "\"\"" { vec![] } else { crate::base::text::unescape(word) }
            });
            assert_eq!(read.collect::<Vec<_>>(), args);
        });
    }
}
