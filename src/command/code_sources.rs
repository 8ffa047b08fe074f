//! Finds the files from which a command takes its code, and checks them if it runs as another user.

use super::{interpreter_call::InterpreterCall, program::Program};
use base::error::Result;
use host::{
    paths::{self, from_bytes},
    trust::{self, Basis},
};
use rpc::proto::Alias;
use std::path::PathBuf;

const MAX_PATHS: usize = 64;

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
        match self.places_of_scripts(view) {
            Ok(places) => self.exec.script_places = as_bytes(places).collect(),
            Err(why) => {
                self.exec.script_untrusted_because =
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

    fn places_of_scripts(&self, view: FileView) -> Result<Vec<PathBuf>> {
        let Some(call) = InterpreterCall::of(&self.exec) else { return Ok(Vec::new()) };
        let code = call.scripts().into_iter().chain(call.directory_of_modules());
        let checked = code.map(|path| self.check_path(path, &self.named, view));
        let mut places = checked.collect::<Result<Vec<_>>>()?.concat();
        // These may as well be data, so only a rule's `write` counts against them.
        let paths = call.other_paths();
        if paths.len() > MAX_PATHS {
            bail!("its arguments have more than {MAX_PATHS} paths");
        }
        places.extend(paths.iter().flat_map(|path| trust::places(path)));
        Ok(places)
    }
}
