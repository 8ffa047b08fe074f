//! Reading a shell's arguments, to find out where it takes its commands from.

use host::programs::{self, Fact};

/// Where a shell takes its commands from.
#[derive(Debug, PartialEq)]
pub enum ShellInput<'a> {
    Typed,
    /// `-c`.
    Text(&'a [u8]),
    Script(&'a [u8]),
}

/// Options that take no value, and do not change where the commands come from.
const PLAIN_LETTERS: &[u8] = b"abefhklmnprtuvxBCEHPT";
const PLAIN_LONG_OPTIONS: [&[u8]; 7] =
    [b"login", b"noediting", b"noprofile", b"norc", b"posix", b"restricted", b"verbose"];

/// Returns `None` if the command is not a shell. A shell with an unknown option counts as
/// interactive, since that interpretation permits the least.
pub fn shell_input<'a>(command: &[u8], args: &'a [Vec<u8>]) -> Option<ShellInput<'a>> {
    if !programs::is_shell(command) {
        return None;
    }
    let (mut args, mut has_text) = (args.iter(), false);
    let operand = loop {
        let Some(arg) = args.next() else { break None };
        match &arg[..] {
            b"--" | b"-" => break args.next(),
            [b'-', b'-', name @ ..] if PLAIN_LONG_OPTIONS.contains(&name) => {}
            [b'-' | b'+', letters @ ..] => {
                for (position, letter) in letters.iter().enumerate() {
                    // Other shells treat the rest of the word as the value of `-o`.
                    let takes_next_word = programs::has(command, Fact::OptionValueIsNextWord)
                        || (*letter == b'o' && position + 1 == letters.len());
                    match letter {
                        b'c' => has_text = true,
                        b'o' | b'O' if takes_next_word => drop(args.next()),
                        _ if PLAIN_LETTERS.contains(letter) => {}
                        _ => return Some(ShellInput::Typed),
                    }
                }
            }
            _ => break Some(arg),
        }
    };
    Some(match operand {
        Some(text) if has_text => ShellInput::Text(text),
        Some(script) => ShellInput::Script(script),
        None => ShellInput::Typed,
    })
}

pub fn is_interactive_shell(command: &[u8], args: &[Vec<u8>]) -> bool {
    shell_input(command, args) == Some(ShellInput::Typed)
}

#[cfg(test)]
mod tests {
    use super::*;
    use testing::words;

    #[test]
    fn an_option_value_is_not_taken_for_the_script() {
        use ShellInput::{Script, Text, Typed};
        for (shell, args, expected) in [
            ("bash", "-euo pipefail -c x", Text(b"x")),
            ("bash", "-oc pipefail x", Text(b"x")),
            ("bash", "-oO pipefail extglob +o errexit x", Script(b"x")),
            ("bash", "-euo pipefail", Typed),
            ("bash", "-c -- x", Text(b"x")),
            ("bash", "-- -c x", Script(b"-c")),
            ("bash", "--new-option x", Typed),
            ("bash", "--rcfile x -c y", Typed),
            ("zsh", "-eo pipefail -c x", Text(b"x")),
            ("zsh", "-onoglob x y", Typed),
            ("zsh", "--emulate sh x", Typed),
        ] {
            assert_eq!(shell_input(shell.as_bytes(), &words(args)), Some(expected), "{args}");
        }
    }

    #[test]
    fn a_shell_is_interactive_without_a_script_or_a_string() {
        for (args, expected) in [
            ("", true),
            ("--norc -l", true),
            ("--rcfile x", true),
            ("-s a", true),
            ("-ec x", false),
            ("-e x.sh", false),
        ] {
            assert_eq!(is_interactive_shell(b"/usr/bin/bash", &words(args)), expected, "{args}");
        }
    }
}
