//! A rule's `options`: the only options permitted, in any order, position and usual spelling.

use super::{
    args::{ArgsGlob, ArgsPattern, Arguments, MatchMode, has_dot_dot},
    glob::Glob,
    pattern::TextPattern,
};
use crate::program_facts;
use base::{error::Result, text::sanitized};

#[derive(Debug, Clone)]
pub struct OptionSpec {
    /// The name with its dashes. A name with a wildcard, like `-[0-9]*`, matches a whole argument.
    name: Glob,
    value: Option<TextPattern>,
    /// The rule has `--name=VALUE`. The value may be optional, so the next argument is not one.
    attached_only: bool,
}

impl OptionSpec {
    /// Parses one entry of `options`. An entry such as `-n|--lines *` gives two specs.
    pub fn parse(text: &str) -> Result<Vec<Self>> {
        let (names, rest) = text.split_at(text.find([' ', '\t', '=']).unwrap_or(text.len()));
        let value = rest.get(1..).map(|value| TextPattern::parse(value.trim())).transpose()?;
        let spec = |name: &str| {
            let glob = Glob::parse(name)?;
            if !name.starts_with('-') || matches!(name, "-" | "--") {
                bail!(
                    "`{name}` is no option; write one such as -f or \"-n *\", and other words in `args`"
                );
            }
            if value.is_some() && !glob.is_literal() {
                bail!("`{text}` takes a value, so its name cannot have a wildcard");
            }
            if let Some(TextPattern::Glob(value)) = &value
                && value.prefix().starts_with(b"-")
                && rest.starts_with(' ')
            {
                bail!("`{text}` reads as one option and its value; write a list, as in [-a, -b]");
            }
            Ok(Self { name: glob, value: value.clone(), attached_only: rest.starts_with('=') })
        };
        names.split('|').map(spec).collect()
    }

    fn is_named(&self, name: &[u8], tool: &[u8]) -> bool {
        let short = |name: &[u8]| program_facts::option(tool, name).map(|option| option.letter);
        self.name.is_literal()
            && (self.name.matches(name)
                || short(name).is_some_and(|given| short(&self.name.prefix()) == Some(given)))
    }

    fn takes(&self, value: &[u8]) -> bool {
        self.value.as_ref().is_some_and(|pattern| {
            pattern.matches(value) && (pattern.literal().is_some() || !has_dot_dot(value))
        })
    }
}

#[derive(Debug, Clone)]
pub struct OptionsPattern {
    pub specs: Vec<OptionSpec>,
    /// The rule's `args`, which apply to the operands. If this is empty, any operands match.
    pub operands: Vec<ArgsPattern>,
    /// The options as they stand in the file.
    pub written: Vec<String>,
}

/// Which arguments an option has consumed.
enum Consumed {
    Itself,
    AndTheNext,
}

impl OptionsPattern {
    pub fn accepts(&self, args: &Arguments) -> bool {
        self.operands_of(args).is_ok_and(|operands| {
            let rest = Arguments::new(&operands, args.cwd);
            self.operands.is_empty()
                || self.operands.iter().any(|one| one.matches(&rest, MatchMode::Narrow))
        })
    }

    pub fn mismatch_reason(&self, args: &Arguments) -> Option<String> {
        let word = self.operands_of(args).err()?;
        Some(format!("`{}` is not among its options, or not with that value", sanitized(word)))
    }

    /// The literal prefix of the first operand, for each pattern.
    pub fn first_operands(&self) -> impl Iterator<Item = Vec<u8>> {
        self.operands.iter().map(|one| one.as_glob().map(ArgsGlob::first_word).unwrap_or_default())
    }

    /// Returns the arguments that are not options, or else the first argument that is not allowed.
    fn operands_of<'a>(&self, args: &Arguments<'a>) -> Result<Vec<Vec<u8>>, &'a [u8]> {
        let (mut words, mut operands, mut ended) =
            (args.words.iter().peekable(), Vec::new(), false);
        while let Some(word) = words.next() {
            if !is_option(word) {
                operands.push(word.clone());
            } else if ended {
                // Not every program stops looking for options after `--`.
                return Err(word);
            } else if word == b"--" {
                ended = true;
            } else if let Consumed::AndTheNext =
                self.take(word, words.peek().copied(), args.tool).ok_or(&word[..])?
            {
                words.next();
            }
        }
        Ok(operands)
    }

    fn take(&self, word: &[u8], next: Option<&Vec<u8>>, tool: &[u8]) -> Option<Consumed> {
        let named = |name: &[u8]| {
            self.specs.iter().filter(|spec| spec.is_named(name, tool)).collect::<Vec<_>>()
        };
        // The next word is no value if it looks like an option, as the program may read it as one.
        let next = next.filter(|next| !is_option(next) || next[1..].iter().all(u8::is_ascii_digit));
        let alone = |name: &[u8]| {
            let may_be_apart = |spec: &OptionSpec| {
                !spec.attached_only
                    || program_facts::option(tool, name).is_some_and(|option| option.takes_value)
            };
            if next.is_some_and(|next| {
                named(name).iter().any(|spec| may_be_apart(spec) && spec.takes(next))
            }) {
                return Some(Consumed::AndTheNext);
            }
            named(name).iter().any(|spec| spec.value.is_none()).then_some(Consumed::Itself)
        };
        let with = |name: &[u8], value: &[u8]| named(name).iter().any(|spec| spec.takes(value));
        if let Some(used) = alone(word) {
            return Some(used);
        }
        if self
            .specs
            .iter()
            .any(|spec| !spec.name.is_literal() && spec.name.matches(word) && !has_dot_dot(word))
        {
            return Some(Consumed::Itself);
        }
        if word.starts_with(b"--") {
            let equals = word.iter().position(|byte| *byte == b'=')?;
            return with(&word[..equals], &word[equals + 1..]).then_some(Consumed::Itself);
        }
        for (at, letter) in word.iter().enumerate().skip(1) {
            let (name, rest) = ([b'-', *letter], &word[at + 1..]);
            if rest.is_empty() {
                return alone(&name);
            }
            if with(&name, rest) {
                return Some(Consumed::Itself);
            }
            named(&name).iter().find(|spec| spec.value.is_none())?;
        }
        None
    }
}

fn is_option(word: &[u8]) -> bool {
    word.len() > 1 && word[0] == b'-'
}

#[cfg(test)]
mod tests {
    use super::*;
    use testing::{bytes_from, for_seeds, words};

    fn operands(specs: &[&str], tool: &str, args: &[Vec<u8>]) -> Option<Vec<Vec<u8>>> {
        let specs = specs.iter().flat_map(|spec| OptionSpec::parse(spec).unwrap()).collect();
        let args = Arguments { tool: tool.as_bytes(), ..Arguments::new(args, b"/") };
        OptionsPattern { specs, operands: Vec::new(), written: Vec::new() }.operands_of(&args).ok()
    }

    #[test]
    fn an_option_passes_in_each_usual_spelling_and_no_other_does() {
        let specs = ["-n *", "-f", "--color=*", "-type a*", "-[0-9]", "-x|--extra [0-9]*"];
        for line in [
            "-n 5 f",
            "-n5 f",
            "-fn5 f",
            "f -fn 5",
            "--lines=5 f",
            "--lines 5 --follow f",
            "-n -5 -- f",
            "--color=a f",
            "-type ab f",
            "-5 f",
            "--extra 1 -x2 f",
        ] {
            assert_eq!(operands(&specs, "tail", &words(line)), Some(words("f")), "{line}");
        }
        for line in [
            "-F f",
            "-fF f",
            "--line=5 f",
            "--follow=name f",
            "f -n",
            "-n --pid=1 f",
            "-n ../x f",
            "--color /etc/shadow f",
            "-- -f",
            "-x a f",
            "-type b f",
        ] {
            assert_eq!(operands(&specs, "tail", &words(line)), None, "{line}");
        }
        assert_eq!(operands(&specs, "other", &words("--lines=5 f")), None);
        for bad in ["n", "--", "-a -b", "-? *", "-n ~("] {
            assert!(OptionSpec::parse(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn what_passes_is_what_getopt_would_read() {
        for_seeds(|rng| {
            let args: Vec<Vec<u8>> =
                (0..rng.usize(..5)).map(|_| bytes_from(rng, b"---fnz5", 3)).collect();
            let Some(found) = operands(&["-f", "-n *"], "", &args) else { return };
            // getopt with "fn:z", of which `z` is not allowed.
            let (mut words, mut expected) = (args.iter(), Vec::new());
            while let Some(word) = words.next() {
                if word == b"--" {
                    expected.extend(words.by_ref().cloned());
                } else if is_option(word) {
                    let flags = word[1..].iter().take_while(|letter| **letter != b'n');
                    assert!(flags.clone().all(|letter| *letter == b'f'), "{args:?}");
                    if flags.count() + 2 == word.len() {
                        assert!(words.next().is_some(), "{args:?}");
                    }
                } else {
                    expected.push(word.clone());
                }
            }
            assert_eq!(found, expected, "{args:?}");
        });
    }
}
