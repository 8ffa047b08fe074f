//! Finds the files from which a command takes its code, and checks them if it runs as another user.

use super::{
    program::Program,
    shell_args::{self, ShellInput},
};
use crate::{
    base::error::Result,
    host::{
        paths::{self, from_bytes},
        trust::{self, Basis},
    },
    programs::{self, Fact},
    rpc::proto::Alias,
};
use std::path::PathBuf;

/// Whether the caller sees the host's files, or those of a namespace that root made.
#[derive(Clone, Copy, PartialEq)]
pub enum FileView {
    Host,
    /// In a user namespace of their own, a user can be root and can mount over any path.
    Own,
}

pub(super) fn as_bytes(places: Vec<PathBuf>) -> impl Iterator<Item = Vec<u8>> {
    places.into_iter().map(|place| paths::to_bytes(&place).into())
}

impl Program {
    /// Checks a path that the caller uses, and returns the places that it passes through.
    pub(super) fn check_path(
        &self,
        path: &[u8],
        basis: &Basis,
        view: FileView,
    ) -> Result<Vec<PathBuf>> {
        let full = from_bytes(&self.exec.cwd).join(from_bytes(path));
        if view == FileView::Own || !full.is_absolute() {
            bail!("it is named in a view of the files that is not the host's");
        }
        trust::check(&full, basis)
    }

    /// Marks the command as unnamed unless all of its code is trusted, and notes where that code is.
    pub(super) fn check_code(&mut self, view: FileView) {
        match self.places_of_code(view) {
            Ok(places) => self.exec.code_places.extend(as_bytes(places)),
            Err(why) => self.exec.mark_unnamed(&format!("it could be swapped, since {why}")),
        }
        self.exec.code_places.sort();
        self.exec.code_places.dedup();
        let scripts = self.script_arguments().into_iter().chain(self.directory_of_modules());
        let checked = scripts.map(|path| self.check_path(path, &self.named, view));
        match checked.collect::<Result<Vec<_>>>() {
            Ok(places) => self.exec.script_places = as_bytes(places.concat()).collect(),
            Err(why) => {
                self.exec.script_doubt =
                    format!("the code that it is to run could be swapped, since {why}")
            }
        }
        if self.is_script() && !self.is_system_executable() {
            let interpreter = Alias::for_servers_too(self.executable_path(), &self.argv()[1..]);
            self.exec.aliases.push(Alias { needs_rule: true, ..interpreter });
        }
    }

    fn places_of_code(&self, view: FileView) -> Result<Vec<PathBuf>> {
        // A program that the host lacks has only a name, and a link has a name of its own.
        let names = [&self.exec.command[..], self.exec.identity()].into_iter();
        let names = names.filter(|name| name.starts_with(b"/")).map(from_bytes);
        let files = self.files.iter().take(self.executable + 1).filter(|file| file.is_on_host);
        let mut loaded = Vec::from_iter(names.chain(files.map(|file| file.path.as_path())));
        loaded.dedup();
        let loaded = loaded.into_iter().map(|path| trust::check(path, &self.named));
        // An interpreter opens its script after our last check.
        let reopened = self.reopened.iter().map(|path| self.check_path(path, &self.named, view));
        Ok(loaded.chain(reopened).collect::<Result<Vec<_>>>()?.concat())
    }

    /// The arguments that may name the script in a command such as `sh SCRIPT`. Where the options
    /// are not understood, these are the first argument that names a file, and those that could
    /// come to name one before it.
    pub(super) fn script_arguments(&self) -> Vec<&[u8]> {
        let exec = &self.exec;
        match shell_args::shell_input(&exec.command, &exec.args) {
            Some(ShellInput::Script(path)) => vec![path],
            Some(ShellInput::Typed) | None if self.may_read_a_script() => {
                let is_file = |word: &&[u8]| from_bytes(&exec.cwd).join(from_bytes(word)).is_file();
                let words = exec.args.iter().map(Vec::as_slice);
                let mut found = Vec::from_iter(words.filter(|word| !word.starts_with(b"-")));
                found.truncate(found.iter().position(is_file).map_or(usize::MAX, |at| at + 1));
                found
            }
            _ => Vec::new(),
        }
    }

    /// awk has its program in an argument, unless an option names a file.
    fn may_read_a_script(&self) -> bool {
        let names_no_file =
            |word: &Vec<u8>| !matches!(word[..], [b'-', letter, ..] if !b"Fv".contains(&letter));
        programs::is_interpreter(&self.exec.command)
            && !(programs::has(&self.exec.command, Fact::FirstOperandIsSetting)
                && self.exec.args.iter().all(names_no_file))
    }

    /// Options can make an interpreter load code from its working directory, as `python3 -m` does.
    fn directory_of_modules(&self) -> Option<&[u8]> {
        let has_options = self.exec.args.first().is_some_and(|first| first.starts_with(b"-"));
        (has_options && self.may_read_a_script() && !programs::is_shell(&self.exec.command))
            .then_some(b".")
    }
}
