//! What is known about particular programs, by their names.

pub mod secrets;
mod table;

pub use table::{Fact, FileAccess};

use std::{collections::HashMap, sync::LazyLock};
use table::TABLE;

fn rows() -> impl Iterator<Item = (&'static str, &'static [Fact])> {
    TABLE.iter().flat_map(|(names, facts)| names.split(' ').map(move |name| (name, *facts)))
}

/// The facts about exactly this name. The result is empty for a name that the table lacks.
pub fn facts_of_name(name: &[u8]) -> &'static [Fact] {
    static BY_NAME: LazyLock<HashMap<&[u8], &[Fact]>> =
        LazyLock::new(|| rows().map(|(name, facts)| (name.as_bytes(), facts)).collect());
    BY_NAME.get(name).copied().unwrap_or_default()
}

/// A command's name without its extension, and that name without its version: `vim.basic` is `vim`,
/// and `python3.11` is both `python3` and `python`.
fn plain_names(command: &[u8]) -> [&[u8]; 2] {
    let name = tool_name(command).split(|byte| *byte == b'.').next().unwrap_or_default();
    [name, without_version(name)]
}

/// The facts about a command, whatever its directory, version and extension are.
pub fn facts(command: &[u8]) -> impl Iterator<Item = Fact> + use<> {
    plain_names(command).map(facts_of_name).into_iter().flatten().copied()
}

pub fn has(command: &[u8], fact: Fact) -> bool {
    facts(command).any(|known| known == fact)
}

pub fn is_named(command: &[u8], name: &str) -> bool {
    plain_names(command).contains(&name.as_bytes())
}

pub fn names_with(fact: Fact) -> impl Iterator<Item = &'static str> {
    rows().filter(move |(_, facts)| facts.contains(&fact)).map(|(name, _)| name)
}

pub fn is_shell(command: &[u8]) -> bool {
    has(command, Fact::Shell)
}

pub fn is_launcher(command: &[u8]) -> bool {
    is_loader(command) || facts(command).any(|fact| matches!(fact, Fact::Launcher | Fact::Shell))
}

/// Whether the command has the name of a dynamic loader.
pub fn is_loader(command: &[u8]) -> bool {
    let name = command.rsplit(|byte| *byte == b'/').next().unwrap_or(command);
    let has_so = name.windows(3).any(|part| part == b".so");
    // musl's loader is its C library.
    name == b"libc.so"
        || (has_so && [&b"ld-"[..], b"ld.", b"ld64."].iter().any(|start| name.starts_with(start)))
}

pub fn is_interpreter(command: &[u8]) -> bool {
    facts(command).any(|fact| matches!(fact, Fact::Interpreter | Fact::Shell))
}

pub fn can_start_a_shell(command: &[u8]) -> bool {
    use Fact::*;
    facts(command)
        .any(|fact| matches!(fact, Shell | Launcher | Interpreter | Interactive | ShellEscape))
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

pub fn file_access(command: &[u8]) -> Option<FileAccess> {
    facts(command).find_map(|fact| if let Fact::Files(access) = fact { Some(access) } else { None })
}

/// Whether `word` is in a list of words that are separated by spaces.
pub fn is_listed(list: &str, word: &[u8]) -> bool {
    list.split(' ').any(|listed| listed.as_bytes() == word)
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

/// The last part of a command: `ls` for both `/usr/bin/ls` and `/bin/busybox:ls`.
pub fn tool_name(command: &[u8]) -> &[u8] {
    command.rsplit(|byte| b"/:".contains(byte)).next().unwrap_or(command)
}

/// `python3.11` is `python`, and `gcc-12` is `gcc`.
pub fn without_version(name: &[u8]) -> &[u8] {
    let last = name.iter().rposition(|byte| !matches!(byte, b'0'..=b'9' | b'.' | b'-'));
    &name[..last.map_or(name.len(), |last| last + 1)]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_name_stands_in_one_row() {
        let mut seen = std::collections::HashSet::new();
        for (name, _) in rows() {
            assert!(!name.is_empty() && seen.insert(name), "`{name}`");
        }
    }

    #[test]
    fn a_version_an_ending_or_a_toolbox_does_not_hide_a_program() {
        assert!(is_interpreter(b"/usr/bin/python3.11") && has(b"vim.basic", Fact::Interactive));
        assert!(is_launcher(b"/bin/busybox:sh") && !is_launcher(b"/bin/show"));
    }
}
