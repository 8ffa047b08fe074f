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

/// Whether `word` is in a list of words that are separated by spaces.
pub fn is_listed(list: &str, word: &[u8]) -> bool {
    list.split(' ').any(|listed| listed.as_bytes() == word)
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
