//! Limits on the patterns of one set of rules. A short file can stand for much more, by naming a
//! list many times or by a repetition in a regular expression, so each pattern is measured before it
//! is compiled.

use base::error::Result;
use regex_syntax::{
    ParserBuilder,
    hir::{Class, Hir, HirKind},
};

const MAX_BYTES: usize = 32 << 20;
const MAX_PARTS: usize = 2_000_000;
const MAX_REGEX_LENGTH: usize = 2_000_000;
/// Even the shortest regular expression takes the memory of this many characters.
const MIN_REGEX_LENGTH: usize = 40;

/// The size of the patterns so far.
#[derive(Debug, Default)]
pub struct PatternSizes {
    bytes: usize,
    /// The values, and the further words and wildcards in them.
    parts: usize,
    regex_length: usize,
}

impl PatternSizes {
    /// Counts one value, and fails if it goes over a limit.
    pub fn add(&mut self, value: &str) -> Result<()> {
        self.bytes += value.len();
        self.parts += 1 + value.bytes().filter(|byte| b" \t\n*?[".contains(byte)).count();
        if self.bytes > MAX_BYTES || self.parts > MAX_PARTS {
            bail!(
                "with their lists written out, the rules are over the limit of {} MiB, or of \
                 {MAX_PARTS} words and wildcards",
                MAX_BYTES >> 20
            );
        }
        // In `options`, the expression follows the option's name.
        let after_option = value.split_once([' ', '\t', '=']).filter(|_| value.starts_with('-'));
        let pattern = after_option.map_or(value, |(_, rest)| rest.trim());
        let Some(regex) = pattern.strip_prefix('~') else { return Ok(()) };
        // An invalid expression is reported when it is compiled.
        let parsed = ParserBuilder::new().unicode(false).utf8(false).build().parse(regex);
        let length = parsed.map_or(0, |hir| written_out_length(&hir)).max(MIN_REGEX_LENGTH);
        self.regex_length = self.regex_length.saturating_add(length);
        if self.regex_length > MAX_REGEX_LENGTH {
            bail!(
                "with their repetitions written out, the regular expressions are over the limit of \
                 {MAX_REGEX_LENGTH} characters; write `+` in place of a large count"
            );
        }
        Ok(())
    }
}

/// Roughly the number of states and transitions that the expression compiles to.
fn written_out_length(hir: &Hir) -> usize {
    match hir.kind() {
        HirKind::Empty | HirKind::Look(_) => 1,
        HirKind::Literal(literal) => literal.0.len(),
        HirKind::Class(Class::Bytes(class)) => class.ranges().len().max(1),
        HirKind::Class(Class::Unicode(class)) => 8 * class.ranges().len().max(1),
        HirKind::Capture(group) => written_out_length(&group.sub).saturating_add(2),
        HirKind::Repetition(repetition) => {
            let copies = repetition.max.unwrap_or(repetition.min).max(1) as usize;
            let optional = usize::from(repetition.max != Some(repetition.min));
            written_out_length(&repetition.sub).saturating_add(optional).saturating_mul(copies)
        }
        HirKind::Concat(parts) | HirKind::Alternation(parts) => {
            parts.iter().map(written_out_length).fold(0, usize::saturating_add)
        }
    }
}

#[cfg(test)]
mod tests {
    use crate::request::parse;

    fn refusal(head: &str, fields: &str, count: usize) -> String {
        let rule = format!("- {{action: allow, match: {{{fields}}}}}\n");
        parse(&format!("version: 2\n{head}\nrules:\n{}", rule.repeat(count))).unwrap_err().message
    }

    #[test]
    fn a_short_file_that_stands_for_too_much_is_refused() {
        for fields in ["args: '~(a{1000}){3000}'", "options: ['-n ~(a{1000}){3000}']"] {
            assert!(refusal("", fields, 1).contains("limit of 2000000 characters"));
        }
        let long = format!("lists: {{long: &long {}}}", "x".repeat(1 << 20));
        assert!(refusal(&long, "user: *long", 100).contains("aliases written out"));
        assert!(refusal(&long, "user: $long", 100).contains("lists written out"));
    }

    #[test]
    fn a_file_at_the_stated_limits_is_accepted() {
        let with = |count: usize, rule: &str| {
            let names = Vec::from_iter((0..count).map(|number| format!("absent{number}")));
            parse(&format!("version: 2\nlists: {{all: [{}]}}\nrules: [{rule}]", names.join(", ")))
        };
        let (users, starts) =
            ("{action: allow, match: {user: $all}}", "{action: allow, starts: $all}");
        assert!(with(10_000, users).is_ok() && with(10_001, users).is_err());
        assert!(with(1024, starts).is_ok() && with(1025, starts).is_err());
    }
}
