//! Finds the arguments from which an interpreter may take code. It knows no interpreter's options,
//! only a shell's, so it errs towards finding too many.

use super::shell_args::{self, ShellInput};
use host::{
    paths::from_bytes,
    programs::{self, Fact},
};
use rpc::proto::Exec;
use std::{collections::BTreeSet, path::PathBuf};

pub struct InterpreterCall<'a> {
    command: &'a [u8],
    args: &'a [Vec<u8>],
    cwd: &'a [u8],
}

/// The words in `args`, also those of a shell line and those behind an option's letters.
pub fn words(args: &[Vec<u8>]) -> impl Iterator<Item = &[u8]> {
    let is_separator = |byte: &u8| byte.is_ascii_whitespace() || b"=;&|()<>`'\"".contains(byte);
    let words = args.iter().flat_map(move |arg| arg.split(is_separator).chain([&arg[..]]));
    let ends = words.flat_map(|word| {
        let letters = word.strip_prefix(b"-").map_or(0, |rest| {
            1 + rest.iter().take(8).take_while(|byte| byte.is_ascii_alphabetic()).count()
        });
        (0..=letters).map(move |start| &word[start..])
    });
    ends.filter(|word| !word.is_empty())
}

fn runs_files(name: &[u8]) -> bool {
    programs::is_interpreter(name) || programs::is_named(name, "make")
}

impl<'a> InterpreterCall<'a> {
    /// The call that `exec` is, or that it leads to as a launcher, as in `nice python3 SCRIPT`.
    pub fn of(exec: &'a Exec) -> Option<Self> {
        let (command, args) = match &exec.command {
            command if runs_files(command) => (command, &exec.args[..]),
            command if programs::is_launcher(command) => {
                let at = exec.args.iter().position(|arg| runs_files(arg))?;
                (&exec.args[at], &exec.args[at + 1..])
            }
            _ => return None,
        };
        Some(Self { command, args, cwd: &exec.cwd })
    }

    fn path(&self, word: &[u8]) -> PathBuf {
        from_bytes(self.cwd).join(from_bytes(word))
    }

    /// The arguments that may name the script in a command such as `sh SCRIPT`. Where the options
    /// are not understood, these are the first argument that names a file, and those that could
    /// come to name one before it.
    pub fn scripts(&self) -> Vec<&'a [u8]> {
        match shell_args::shell_input(self.command, self.args) {
            Some(ShellInput::Script(path)) => vec![path],
            Some(ShellInput::Typed) | None if self.may_read_a_script() => {
                let words = self.args.iter().map(Vec::as_slice);
                let mut found = Vec::from_iter(words.filter(|word| !word.starts_with(b"-")));
                let first_file = found.iter().position(|word| self.path(word).is_file());
                found.truncate(first_file.map_or(usize::MAX, |at| at + 1));
                found
            }
            _ => Vec::new(),
        }
    }

    /// awk has its program in an argument, unless an option names a file.
    fn has_its_program_inline(&self) -> bool {
        let names_no_file =
            |word: &Vec<u8>| !matches!(word[..], [b'-', letter, ..] if !b"Fv".contains(&letter));
        programs::has(self.command, Fact::FirstOperandIsSetting)
            && self.args.iter().all(names_no_file)
    }

    fn may_read_a_script(&self) -> bool {
        programs::is_interpreter(self.command) && !self.has_its_program_inline()
    }

    fn starts_with_an_option(&self) -> bool {
        self.args.first().is_some_and(|first| first.starts_with(b"-"))
    }

    /// Options can make an interpreter load code from its working directory, as `python3 -m` does.
    pub fn directory_of_modules(&self) -> Option<&'static [u8]> {
        (self.starts_with_an_option()
            && self.may_read_a_script()
            && !programs::is_shell(self.command))
        .then_some(b".")
    }

    /// Those programs get verdicts of their own.
    fn is_a_line_that_only_starts_programs(&self) -> bool {
        let loads_code = |word| runs_files(word) || matches!(word, b"." | b"source" | b"eval");
        matches!(shell_args::shell_input(self.command, self.args), Some(ShellInput::Text(_)))
            && !words(self.args).any(loads_code)
    }

    /// The working directory and each path in the arguments, unless the script plainly comes first.
    pub fn other_paths(&self) -> BTreeSet<PathBuf> {
        let is_plain = programs::is_interpreter(self.command) && !self.starts_with_an_option();
        if is_plain || self.has_its_program_inline() || self.is_a_line_that_only_starts_programs() {
            return BTreeSet::new();
        }
        let paths = words(self.args).filter(|word| word.contains(&b'/')).chain([&b"."[..]]);
        paths.map(|word| self.path(word)).collect()
    }
}
