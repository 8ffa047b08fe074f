//! Reads the facts about programs that only rules and their checks need, such as their options.

use host::programs::{Fact, FileAccess, facts, facts_of_name, tool_name};

pub fn can_start_a_shell(command: &[u8]) -> bool {
    use Fact::*;
    facts(command)
        .any(|fact| matches!(fact, Shell | Launcher | Interpreter | Interactive | ShellEscape))
}

pub fn file_access(command: &[u8]) -> Option<FileAccess> {
    facts(command).find_map(|fact| if let Fact::Files(access) = fact { Some(access) } else { None })
}

/// One option of a program.
pub struct KnownOption {
    pub letter: u8,
    pub long_name: &'static [u8],
    pub takes_value: bool,
}

/// Reads a list of options in the form of [`Fact::Options`].
pub fn options(list: &'static str) -> impl Iterator<Item = KnownOption> {
    list.split(' ').filter_map(|option| match option.as_bytes() {
        [letter, mark, long_name @ ..] => {
            Some(KnownOption { letter: *letter, long_name, takes_value: *mark == b':' })
        }
        _ => None,
    })
}

/// The option of the program `tool` that is written as `word`, such as `-n` or `--lines`.
pub fn option(tool: &[u8], word: &[u8]) -> Option<KnownOption> {
    let lists = facts_of_name(tool)
        .iter()
        .filter_map(|fact| if let Fact::Options(list) = fact { Some(*list) } else { None });
    lists.flat_map(options).find(|option| {
        word == [b'-', option.letter] || word.strip_prefix(b"--") == Some(option.long_name)
    })
}

/// The entries of a program's [`Fact::HarmlessOptions`], each with whether it takes a value.
pub fn harmless_options(command: &[u8]) -> impl Iterator<Item = (&'static str, bool)> + use<> {
    let list = facts(command)
        .find_map(|fact| if let Fact::HarmlessOptions(list) = fact { Some(list) } else { None });
    let entries = list.into_iter().flat_map(|list| list.split(' '));
    entries.map(|entry| (entry.trim_end_matches(':'), entry.ends_with(':')))
}

/// Whether an option, by its short or its long name, is harmless with a value or without one.
pub fn is_harmless_option(command: &[u8], name: &[u8], with_value: bool) -> bool {
    let short = option(tool_name(command), name).map(|option| [b'-', option.letter]);
    let name = match name {
        [b'-', digits @ ..] if digits.len() > 1 && digits.iter().all(u8::is_ascii_digit) => {
            b"-NUMBER"
        }
        _ => short.as_ref().map_or(name, |short| short),
    };
    let is_digit = matches!(name, [b'-', b'0'..=b'9']);
    harmless_options(command).any(|(known, takes_value)| {
        takes_value == with_value && (known.as_bytes() == name || (is_digit && known == "-NUMBER"))
    })
}

/// How an argument that consists only of harmless options ends.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum OptionEnd {
    Flag,
    /// The last option has its value in the same argument, as in `-fn5`.
    AttachedValue,
    /// The next argument is the last option's value.
    NeedsValue,
}

/// Reads an argument such as `-tlnp` or `--lines=5`. `None` unless all its options are harmless.
pub fn read_harmless_options(command: &[u8], word: &[u8]) -> Option<OptionEnd> {
    let alone = |name: &[u8]| match is_harmless_option(command, name, false) {
        true => Some(OptionEnd::Flag),
        false => is_harmless_option(command, name, true).then_some(OptionEnd::NeedsValue),
    };
    if let Some(end) = alone(word) {
        return Some(end);
    }
    if word.starts_with(b"--") {
        let name = &word[..word.iter().position(|byte| *byte == b'=')?];
        return is_harmless_option(command, name, true).then_some(OptionEnd::AttachedValue);
    }
    for (at, letter) in word.iter().enumerate().skip(1) {
        match alone(&[b'-', *letter])? {
            end if at + 1 == word.len() => return Some(end),
            OptionEnd::Flag => {}
            _ => return Some(OptionEnd::AttachedValue),
        }
    }
    None
}
