//! Turns a rule's `args`, globs and regular expressions alike, into lists of words to examine.

use policy::{ArgsPattern, CommandField, CommandRule, Glob, Matcher};
use regex_syntax::hir::{Class, Hir, HirKind, Look};

/// A regular expression with more alternatives than this is not examined.
const MAX_FORMS: usize = 2000;

#[derive(Debug, Clone, PartialEq)]
pub enum Word {
    Literal(Vec<u8>),
    /// One argument, of which the user chooses all that follows `prefix`.
    Wildcard {
        prefix: Vec<u8>,
        may_be_option: bool,
    },
    /// Any number of arguments.
    Many,
}

impl Word {
    pub fn literal(&self) -> Option<&[u8]> {
        if let Self::Literal(text) = self { Some(text) } else { None }
    }

    pub fn prefix(&self) -> &[u8] {
        match self {
            Self::Literal(prefix) | Self::Wildcard { prefix, .. } => prefix,
            Self::Many => b"",
        }
    }

    /// Whether the user chooses the word from its first character on.
    pub fn is_free(&self) -> bool {
        self.literal().is_none() && self.prefix().is_empty()
    }

    fn of_glob(glob: &Glob) -> Self {
        match glob.is_literal() {
            true => Self::Literal(glob.prefix()),
            false => {
                Self::Wildcard { prefix: glob.prefix(), may_be_option: glob.may_begin_with(b'-') }
            }
        }
    }
}

/// The forms that a rule's arguments can take, or its operands if it has `options`. `None` if a
/// regular expression cannot be examined.
pub fn forms(rule: &CommandRule) -> Option<Vec<Vec<Word>>> {
    let mut forms = Vec::new();
    for pattern in rule.matchers(CommandField::Args).iter().flat_map(Matcher::args_patterns) {
        match pattern {
            ArgsPattern::Glob(glob) => forms
                .push(glob.words().map(|word| word.map_or(Word::Many, Word::of_glob)).collect()),
            ArgsPattern::Regex(regex) => forms.extend(regex_forms(regex.as_str())?),
        }
    }
    Some(if forms.is_empty() { vec![vec![Word::Many]] } else { forms })
}

/// One entry of a rule's `options`.
pub struct ListedOption<'a> {
    pub name: &'a str,
    pub value: Option<Word>,
}

/// The rule's `options`, or `None` if it does not have that key.
pub fn listed_options(rule: &CommandRule) -> Option<Vec<ListedOption<'_>>> {
    let [Matcher::Options(options)] = rule.matchers(CommandField::Args) else { return None };
    let mut listed = Vec::new();
    for entry in &options.written {
        let (names, rest) = entry.split_at(entry.find([' ', '\t', '=']).unwrap_or(entry.len()));
        let value = rest.get(1..).map(str::trim).map(|value| match Glob::parse(value) {
            Ok(glob) if !value.starts_with('~') => Word::of_glob(&glob),
            _ => Word::of_glob(&Glob::anything()),
        });
        listed.extend(names.split('|').map(|name| ListedOption { name, value: value.clone() }));
    }
    Some(listed)
}

#[derive(Clone, Copy, PartialEq)]
enum Piece {
    Start,
    End,
    Byte(u8),
    /// Text that the user chooses.
    Chosen {
        has_dash: bool,
        has_blank: bool,
    },
}

fn regex_forms(source: &str) -> Option<Vec<Vec<Word>>> {
    // Such an expression also matches a path that leaves its directory.
    if source.contains(r"\.\.") {
        return None;
    }
    let mut parser = regex_syntax::ParserBuilder::new();
    let parser = parser.unicode(false).utf8(false).dot_matches_new_line(true);
    let alternatives = expand(&parser.build().parse(source).ok()?)?;
    let form = |pieces: &Vec<Piece>| match &pieces[..] {
        [Piece::Start, Piece::End] => Vec::new(),
        [Piece::Start, inner @ .., Piece::End] => {
            inner.split(|piece| *piece == Piece::Byte(b' ')).flat_map(words_of).collect()
        }
        _ => vec![Word::Many],
    };
    Some(alternatives.iter().map(form).collect())
}

/// The word that some pieces spell, followed by any further words that a blank in it can begin.
fn words_of(pieces: &[Piece]) -> Vec<Word> {
    let byte = |piece: &Piece| if let Piece::Byte(byte) = piece { Some(*byte) } else { None };
    let prefix: Vec<u8> = pieces.iter().map_while(byte).collect();
    if prefix.len() == pieces.len() {
        return vec![Word::Literal(prefix)];
    }
    let may_be_option =
        matches!(pieces[0], Piece::Byte(b'-') | Piece::Chosen { has_dash: true, .. });
    let has_blank = |piece: &Piece| matches!(piece, Piece::Chosen { has_blank: true, .. });
    let more = pieces.iter().any(has_blank).then_some(Word::Many);
    [Word::Wildcard { prefix, may_be_option }].into_iter().chain(more).collect()
}

fn expand(hir: &Hir) -> Option<Vec<Vec<Piece>>> {
    let alternatives = match hir.kind() {
        HirKind::Look(Look::Start) => vec![vec![Piece::Start]],
        HirKind::Look(Look::End) => vec![vec![Piece::End]],
        HirKind::Empty | HirKind::Look(_) => vec![Vec::new()],
        HirKind::Literal(text) => vec![text.0.iter().copied().map(Piece::Byte).collect()],
        HirKind::Class(class) => {
            let bytes = class_bytes(class)?;
            match bytes.len() {
                // The parser also makes a class of alternatives such as `(l|r)`.
                0..=4 => bytes.into_iter().map(|byte| vec![Piece::Byte(byte)]).collect(),
                _ => vec![vec![chosen_from(&bytes)]],
            }
        }
        HirKind::Capture(group) => expand(&group.sub)?,
        HirKind::Alternation(parts) => {
            parts.iter().map(expand).collect::<Option<Vec<_>>>()?.concat()
        }
        HirKind::Concat(parts) => parts
            .iter()
            .try_fold(vec![Vec::new()], |before, part| joined(&before, &expand(part)?))?,
        HirKind::Repetition(repeated) => {
            let once = expand(&repeated.sub)?;
            let begins_a_word = |pieces: &Vec<Piece>| pieces.first() == Some(&Piece::Byte(b' '));
            let some = match repeated.max {
                Some(1) => once,
                // Two rounds show each word that can follow another.
                _ if once.iter().all(begins_a_word) => [joined(&once, &once)?, once].concat(),
                _ => {
                    let bytes = once.iter().flatten().flat_map(|piece| match *piece {
                        Piece::Byte(byte) => vec![byte],
                        Piece::Chosen { has_dash, has_blank } => {
                            [has_dash.then_some(b'-'), has_blank.then_some(b' ')]
                                .into_iter()
                                .flatten()
                                .collect()
                        }
                        Piece::Start | Piece::End => Vec::new(),
                    });
                    vec![vec![chosen_from(&bytes.collect::<Vec<_>>())]]
                }
            };
            some.into_iter().chain((repeated.min == 0).then(Vec::new)).collect()
        }
    };
    (alternatives.len() <= MAX_FORMS).then_some(alternatives)
}

fn class_bytes(class: &Class) -> Option<Vec<u8>> {
    let class = match class {
        Class::Bytes(class) => class.clone(),
        Class::Unicode(class) => class.to_byte_class()?,
    };
    Some(class.iter().flat_map(|range| range.start()..=range.end()).collect())
}

fn chosen_from(bytes: &[u8]) -> Piece {
    let has_blank = bytes.iter().any(u8::is_ascii_whitespace);
    Piece::Chosen { has_dash: bytes.contains(&b'-'), has_blank }
}

fn joined(before: &[Vec<Piece>], after: &[Vec<Piece>]) -> Option<Vec<Vec<Piece>>> {
    let pairs =
        before.iter().flat_map(|one| after.iter().map(move |other| [&one[..], other].concat()));
    (before.len() * after.len() <= MAX_FORMS).then(|| pairs.collect())
}
