//! Fits a command line into at most 255 fields of 255 bytes, and marks any truncation.
//!
//! Servers match on the fields joined by spaces, so words that share a field look to them as if
//! each had its own. Every `\x` in escaped text is an escape, so the markers below are unambiguous.

use rpc::attribute::{MAX_FIELD_BYTES, to_ascii};

/// Ends a field whose word continues in the next.
const CONTINUED: &str = r"\x+";
/// Begins a field that repeats the end of the one before.
const REPEATED: &str = r"\x-";
/// Begins the last field when the rest was left out.
const TRUNCATED: &str = r"\x!truncated:";
/// The overlap, about half a field. Any text up to this length appears unbroken in some field.
const OVERLAP: usize = 120;
/// A line too long for overlaps is sent in `SHIFTS` layouts, whose cuts are `SHIFT_BYTES` apart.
const SHIFTS: usize = 8;
const SHIFT_BYTES: usize = 30;

/// How to split a word that is longer than a field.
#[derive(Clone, Copy)]
enum Cut {
    /// Split at a space, which the server puts back, or else with an overlap.
    Seamless,
    /// Split wherever a field is full, but end the first field this many bytes early.
    Plain(usize),
}

/// Escapes a word so that a server can match it: printable ASCII, and visible even when empty.
fn escape_word(word: &[u8]) -> String {
    match word {
        b"" => r#""""#.into(),
        b"\"\"" => r#"\x22""#.into(),
        // Routers end a command line with this, and servers' rules rely on it.
        b"<cr>" => r"\x3ccr>".into(),
        _ => to_ascii(word),
    }
}

/// Appends an ASCII word as the attribute `name`. The overflow goes into `continued` attributes.
fn push_attribute(fields: &mut Vec<String>, name: &str, continued: &str, word: &str, mut cut: Cut) {
    let (mut head, mut rest) = (format!("{name}="), word);
    while head.len() + rest.len() > MAX_FIELD_BYTES {
        let space_left = MAX_FIELD_BYTES - head.len();
        let full = space_left - CONTINUED.len();
        // tac_plus-ng drops an empty part. `cmd` is never split at a space, since the first part of
        // the path would look like a whole command.
        let space = rest[..(space_left + 1).min(rest.len() - 1)].rfind(' ');
        let space = space.filter(|at| *at > 0 && head != "cmd=");
        let (end, mark, resume, next_mark) = match (cut, space) {
            (Cut::Seamless, Some(at)) => (at, "", at + 1, ""),
            (Cut::Seamless, None) => (full, CONTINUED, full - OVERLAP, REPEATED),
            (Cut::Plain(early), _) => {
                cut = Cut::Plain(0);
                (full - early, CONTINUED, full - early, "")
            }
        };
        fields.push(format!("{head}{}{mark}", &rest[..end]));
        (head, rest) = (format!("{continued}={next_mark}"), &rest[resume..]);
    }
    fields.push(head + rest);
}

/// Returns `cmd` and one `cmd-arg` per word. If that exceeds `max_fields`, words share fields. The
/// result can still be too long.
fn lay_out(command: &[u8], args: &[Vec<u8>], max_fields: usize, cut: Cut) -> Vec<String> {
    let attempt = |packed: bool| {
        let mut fields = Vec::new();
        push_attribute(&mut fields, "cmd", "cmd-arg", &to_ascii(command), cut);
        for word in args.iter().map(|arg| escape_word(arg)) {
            match fields[1..].last_mut() {
                Some(last) if packed && last.len() + 1 + word.len() <= MAX_FIELD_BYTES => {
                    last.extend([" ", &word])
                }
                _ => push_attribute(&mut fields, "cmd-arg", "cmd-arg", &word, cut),
            }
        }
        fields
    };
    if args.len() < max_fields {
        let plain = attempt(false);
        if plain.len() <= max_fields {
            return plain;
        }
    }
    attempt(true)
}

/// Lays out a command line for accounting, without overlaps.
pub fn command(command: &[u8], args: &[Vec<u8>], max_fields: usize) -> Vec<String> {
    lay_out(command, args, max_fields, Cut::Plain(0))
}

/// Lays out a command line for authorization, so that a field boundary cannot hide text from a
/// rule. A server must permit every returned layout. There is nearly always only one.
pub fn layouts(command: &[u8], args: &[Vec<u8>], max_fields: usize) -> Vec<Vec<String>> {
    let seamless = lay_out(command, args, max_fields, Cut::Seamless);
    if seamless.len() <= max_fields {
        return vec![seamless];
    }
    let shifted = |shift| lay_out(command, args, max_fields, Cut::Plain(shift * SHIFT_BYTES));
    // A huge command will be refused or truncated anyway, so do not lay it out eight times.
    if seamless.len() > 4 * max_fields {
        return vec![seamless];
    }
    let mut layouts: Vec<_> = (0..SHIFTS).rev().map(shifted).collect();
    layouts.dedup();
    layouts
}

/// Puts the whole line in `cmd`, as audisp-tacplus does. `ending` stays in that field even if the
/// line overflows into `cmd-arg`.
pub fn line(command: &[u8], args: &[Vec<u8>], ending: &str) -> Vec<String> {
    let words = [to_ascii(command)].into_iter().chain(args.iter().map(|arg| escape_word(arg)));
    let line = words.collect::<Vec<_>>().join(" ");
    let space_left = MAX_FIELD_BYTES - "cmd=".len() - ending.len();
    if line.len() <= space_left {
        return vec![format!("cmd={line}{ending}")];
    }
    let (first, rest) = line.split_at(space_left - CONTINUED.len());
    let mut fields = vec![format!("cmd={first}{CONTINUED}{ending}")];
    push_attribute(&mut fields, "cmd-arg", "cmd-arg", rest, Cut::Plain(0));
    fields
}

/// Lays out any other text as one or more attributes called `name`.
pub fn attribute(name: &str, value: &[u8]) -> Vec<String> {
    let mut fields = Vec::new();
    push_attribute(&mut fields, name, name, &to_ascii(value), Cut::Plain(0));
    fields
}

/// Truncates `fields` to `max_fields`. The last field then says how many bytes are missing.
pub fn truncate(mut fields: Vec<String>, max_fields: usize) -> Vec<String> {
    if fields.len() > max_fields {
        let dropped = fields.split_off(max_fields - 1);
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
    use testing::{bytes_from, for_seeds};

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
            let read = line
                .split(' ')
                .skip(1)
                .map(|word| if word == "\"\"" { vec![] } else { base::text::unescape(word) });
            assert_eq!(read.collect::<Vec<_>>(), args);
        });
    }

    /// What a server matches its patterns against.
    fn seen(fields: &[String]) -> String {
        let values = fields.iter().map(|field| field.split_once('=').unwrap().1);
        values.collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn no_padding_hides_text_from_a_pattern() {
        let wanted = format!("/etc/{}", "s".repeat(OVERLAP - 5));
        for padding in (0..800).chain(60_000..60_250) {
            let arg = format!("{}{wanted}/x", "/".repeat(padding));
            let layouts = layouts(b"/c", &[arg.into()], 254);
            assert_eq!(layouts.len(), if padding < 800 { 1 } else { SHIFTS });
            assert!(layouts.iter().all(|fields| fields.len() <= 254));
            assert!(layouts.iter().any(|fields| seen(fields).contains(&wanted)), "{padding}");
        }
    }

    #[test]
    fn a_server_sees_the_very_line_but_for_overlaps_that_can_be_taken_out() {
        for_seeds(|rng| {
            let letters = [&b"ab  -"[..], b"abcdefghij\\x+\xc3"][rng.usize(..2)];
            let args: Vec<Vec<u8>> =
                (0..rng.usize(1..5)).map(|_| bytes_from(rng, letters, 900)).collect();
            let [fields] = &layouts(b"/c", &args, 254)[..] else { panic!("several readings") };
            assert!(fields.iter().all(|field| field.len() <= 255 && !field.ends_with("arg=")));
            let line = seen(fields);
            let mut parts = line.split(r"\x+ \x-");
            let first = parts.next().unwrap().to_owned();
            let whole = parts.fold(first, |whole, part| whole + &part[OVERLAP..]);
            let escaped_args: Vec<String> = args.iter().map(|arg| escape_word(arg)).collect();
            assert_eq!(whole, format!("/c {}", escaped_args.join(" ")));
        });
    }

    #[test]
    fn a_long_line_keeps_its_ending_in_the_first_field() {
        assert_eq!(line(b"/c", &["a b".into(), vec![]], " exit=1"), [r#"cmd=/c a b "" exit=1"#]);
        let fields = line(b"/c", &[vec![b'a'; 300]], " exit=1");
        assert!(fields[0].len() == 255 && fields[0].ends_with(r"a\x+ exit=1"));
        assert_eq!(fields[1], format!("cmd-arg={}", "a".repeat(62)));
    }
}
