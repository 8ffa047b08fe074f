//! Globs over a list of arguments, designed so that the obvious pattern is also the safe one.
//!
//! An allow rule is matched narrowly: each word of the pattern matches exactly one argument, and no
//! wildcard can leave a directory by `..`. Every other rule is matched widely.

use super::{
    glob::{Glob, wildcard_match},
    pattern::{regex, regex_prefix},
};
use base::error::Result;
use host::paths::normalize;
use regex::bytes::Regex;

/// How a pattern treats doubtful cases. They must never favour the user, so an allow rule is
/// matched narrowly, and every other rule widely.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum MatchMode {
    Narrow,
    Wide,
}

/// One value of a rule's `args`.
#[derive(Debug, Clone)]
pub enum ArgsPattern {
    Glob(ArgsGlob),
    Regex(Regex),
}

#[derive(Debug, Clone, PartialEq)]
enum GlobWord {
    One(Glob),
    /// `**`: any number of arguments.
    Many,
}

#[derive(Debug, Clone, PartialEq)]
pub struct ArgsGlob {
    words: Vec<GlobWord>,
    /// The same pattern over the arguments joined by spaces.
    line: Glob,
}

/// A command's arguments, and the directory that relative paths among them start from.
#[derive(Debug, Clone)]
pub struct Arguments<'a> {
    pub words: &'a [Vec<u8>],
    pub joined: Vec<u8>,
    pub(super) cwd: &'a [u8],
    /// The name of the program that gets the arguments.
    pub tool: &'a [u8],
    /// Whether they make an interpreter run code that is not trusted, and so do not say what runs.
    pub(super) name_untrusted_code: bool,
}

/// Whether `argument` has `..` as a path component, as in `a/../b`, `--file=..` or `-C../x`.
pub(super) fn has_dot_dot(argument: &[u8]) -> bool {
    argument.split(|byte| b"/ ".contains(byte)).any(|part| part.ends_with(b".."))
}

impl<'a> Arguments<'a> {
    pub fn new(words: &'a [Vec<u8>], cwd: &'a [u8]) -> Self {
        Self { words, joined: words.join(&b' '), cwd, tool: b"", name_untrusted_code: false }
    }

    /// Normalizes the path in `word`, after any `option=`. A rule that denies `/etc/shadow` must
    /// also match `/etc/./shadow`, and `shadow` in `/etc`.
    fn normalized(&self, word: &[u8], relative_too: bool) -> Vec<u8> {
        let equals = word.iter().take_while(|byte| **byte != b'/').position(|byte| *byte == b'=');
        let (option, path) = word.split_at(equals.map_or(0, |at| at + 1));
        match path.first() {
            Some(b'/') => [option, &normalize(path)].concat(),
            Some(first) if relative_too && *first != b'-' => {
                [option, &normalize(&[self.cwd, b"/", path].concat())].concat()
            }
            _ => word.into(),
        }
    }

    /// Whether normalizing would take too much memory, as for many arguments in a deep directory. A
    /// deny rule for paths then counts as matching.
    fn are_too_many_to_normalize(&self) -> bool {
        self.cwd.len().saturating_mul(self.words.len()) > 32 << 20
    }

    fn any_normalized_line(&self, matches: impl Fn(&[u8]) -> bool) -> bool {
        let line = |relative_too| {
            self.words
                .iter()
                .map(|word| self.normalized(word, relative_too))
                .collect::<Vec<_>>()
                .join(&b' ')
        };
        self.are_too_many_to_normalize()
            || [false, true].into_iter().any(|relative_too| matches(&line(relative_too)))
    }

    fn match_regex(&self, regex: &Regex, mode: MatchMode) -> bool {
        let (source, as_given) = (regex.as_str(), regex.is_match(&self.joined));
        match mode {
            MatchMode::Narrow => {
                as_given
                    && (source.contains(r"\.\.")
                        || !self.words.iter().any(|word| has_dot_dot(word)))
            }
            MatchMode::Wide => {
                as_given
                    || (source.contains('/')
                        && self.any_normalized_line(|line| regex.is_match(line)))
            }
        }
    }
}

impl ArgsPattern {
    pub fn parse(text: &str) -> Result<Self> {
        match text.strip_prefix('~') {
            Some(pattern) => regex(pattern).map(Self::Regex),
            None => ArgsGlob::parse(text).map(Self::Glob),
        }
    }

    pub fn matches(&self, args: &Arguments, mode: MatchMode) -> bool {
        match self {
            Self::Glob(glob) => glob.matches(args, mode),
            Self::Regex(regex) => args.match_regex(regex, mode),
        }
    }

    /// The bytes with which the joined arguments of every match begin.
    pub fn prefix(&self) -> Vec<u8> {
        match self {
            Self::Glob(glob) => glob.prefix(),
            // Such a pattern is also tried on the normalized paths, so it has no fixed prefix.
            Self::Regex(regex) if regex.as_str().contains('/') => Vec::new(),
            Self::Regex(regex) => regex_prefix(regex),
        }
    }

    pub fn is_anything(&self) -> bool {
        matches!(self, Self::Glob(glob) if glob.words == [GlobWord::Many])
    }

    pub fn as_glob(&self) -> Option<&ArgsGlob> {
        if let Self::Glob(glob) = self { Some(glob) } else { None }
    }
}

impl ArgsGlob {
    pub fn parse(pattern: &str) -> Result<Self> {
        let word = |text: &String| match text.as_str() {
            "**" => Ok(GlobWord::Many),
            // A pattern that is a single star means "any arguments".
            "*" if pattern == "*" => Ok(GlobWord::Many),
            _ => Glob::parse(text).map(GlobWord::One),
        };
        let texts = split(pattern)?;
        let words = texts.iter().map(word).collect::<Result<_>>()?;
        Ok(Self { words, line: Glob::parse(&texts.join(" "))? })
    }

    pub fn matches(&self, args: &Arguments, mode: MatchMode) -> bool {
        let by_words = |takes: &dyn Fn(&Glob, &[u8]) -> bool| {
            let take = |word: &GlobWord, rest: &[Vec<u8>]| {
                matches!(word, GlobWord::One(glob) if takes(glob, &rest[0])).then_some(1)
            };
            wildcard_match(&self.words, args.words, |word| *word == GlobWord::Many, take)
        };
        // A word that is only a star names no directory, so `..` cannot escape from one.
        let narrowly = |glob: &Glob, word: &[u8]| {
            glob.matches(word) && (glob.is_literal() || glob.is_anything() || !has_dot_dot(word))
        };
        let widely = |glob: &Glob, word: &[u8]| {
            glob.matches(word) || (glob.has_slash() && glob.matches(&args.normalized(word, true)))
        };
        match mode {
            MatchMode::Narrow => by_words(&narrowly),
            MatchMode::Wide => {
                self.line.matches(&args.joined)
                    || (self.line.has_slash()
                        && args.any_normalized_line(|line| self.line.matches(line)))
                    || by_words(&widely)
            }
        }
    }

    /// If the last word is a bare `*`: the same pattern with `**` in its place.
    pub fn with_double_star(&self) -> Option<Self> {
        let [before @ .., GlobWord::One(last)] = &self.words[..] else { return None };
        let words = [before, &[GlobWord::Many]].concat();
        last.is_anything().then(|| Self { words, line: self.line.clone() })
    }

    pub(super) fn line(&self) -> &Glob {
        &self.line
    }

    /// The literal prefix of the first argument of every match.
    pub fn first_word(&self) -> Vec<u8> {
        match self.words.first() {
            Some(GlobWord::One(glob)) => glob.prefix(),
            _ => Vec::new(),
        }
    }

    /// The pattern's words, with `None` for `**`.
    pub fn words(&self) -> impl Iterator<Item = Option<&Glob>> {
        self.words.iter().map(|word| if let GlobWord::One(glob) = word { Some(glob) } else { None })
    }

    /// The literal prefix of the joined arguments of every match.
    pub fn prefix(&self) -> Vec<u8> {
        let mut prefix = self.line.prefix();
        // The space before `**` is absent when `**` matches no argument.
        prefix.pop_if(|byte| *byte == b' ');
        let first_path = self
            .words
            .iter()
            .position(|word| matches!(word, GlobWord::One(glob) if glob.has_slash()));
        let plain_length = |word: &GlobWord| {
            if let GlobWord::One(glob) = word { glob.prefix().len() + 1 } else { 0 }
        };
        first_path.inspect(|first| {
            prefix.truncate(
                self.words[..*first].iter().map(plain_length).sum::<usize>().saturating_sub(1),
            )
        });
        prefix
    }
}

/// Splits at blanks. Quotes keep a blank inside a word, but do not disable wildcards.
fn split(pattern: &str) -> Result<Vec<String>> {
    let (mut words, mut word, mut quote) = (Vec::new(), None::<String>, None);
    let mut chars = pattern.chars();
    while let Some(c) = chars.next() {
        match c {
            '\\' => word.get_or_insert_default().extend([c, chars.next().unwrap_or(c)]),
            _ if quote == Some(c) => quote = None,
            '\'' | '"' if quote.is_none() => {
                quote = Some(c);
                word.get_or_insert_default();
            }
            _ if c.is_whitespace() && quote.is_none() => words.extend(word.take()),
            _ => word.get_or_insert_default().push(c),
        }
    }
    if let Some(quote) = quote {
        bail!("the quote {quote} is not closed; write \\{quote} for the character itself");
    }
    words.extend(word);
    Ok(words)
}

#[cfg(test)]
mod tests {
    use super::*;
    use testing::{bytes_from, for_seeds, words};

    fn matches(pattern: &str, args: &[Vec<u8>], mode: MatchMode) -> bool {
        ArgsGlob::parse(pattern).unwrap().matches(&Arguments::new(args, b"/"), mode)
    }

    #[test]
    fn permitting_is_narrow_and_restricting_is_wide() {
        for (pattern, line, narrow, wide) in [
            ("-n * /var/log/*", "-n 5 /var/log/nginx/error.log", true, true),
            ("-n * /var/log/*", "-n 5 /var/log/../../etc/shadow", false, true),
            ("-n * /var/log/*", "-n 5 /etc/shadow /var/log/x", false, true),
            ("-n * /var/log/*", "-n 5 /var/log/x /etc/shadow", false, true),
            ("--dir=*", "--dir=../x", false, true),
            ("../x *", "../x ..", true, true),
            ("status **", "status", true, true),
            ("status **", "status a b", true, true),
            ("status **", "statusx", false, false),
            ("*", "a b c", true, true),
            ("", "", true, true),
            ("", "a", false, false),
        ] {
            assert_eq!(
                matches(pattern, &words(line), MatchMode::Narrow),
                narrow,
                "{pattern} / {line}"
            );
            assert_eq!(matches(pattern, &words(line), MatchMode::Wide), wide, "{pattern} / {line}");
        }
        assert!(matches(
            "-c 'show *' ''",
            &["-c".into(), "show ip".into(), "".into()],
            MatchMode::Narrow
        ));
    }

    #[test]
    fn nothing_permitted_under_a_directory_lies_outside_it() {
        for_seeds(|rng| {
            for _ in 0..20 {
                let path = [b"/d/", &bytes_from(rng, b"../a", 8)[..]].concat();
                if matches("/d/*", std::slice::from_ref(&path), MatchMode::Narrow) {
                    assert!(host::paths::normalize(&path).starts_with(b"/d"), "{path:?}");
                }
            }
        });
    }
}
