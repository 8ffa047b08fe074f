//! Reading a rule file of version 2 together with all the files that it includes.

use super::{
    RuleSources,
    named_lists::{self, NamedLists},
    parse::document,
    yaml::Node,
};
use base::error::Result;
use host::paths::PathWalk;
use std::{
    collections::BTreeSet,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    sync::Arc,
};

const MAX_DEPTH: usize = 8;
const MAX_FILES: usize = 1000;
const MAX_BYTES: usize = 32 << 20;

pub const KEYS: [&str; 10] = [
    "version",
    "default_action",
    "include",
    "lists",
    "env",
    "rules",
    "tests",
    "self_contained",
    "additive",
    "sudo_by_run_as",
];

pub struct RuleFile {
    /// The file's path with all links resolved.
    identity: PathBuf,
    pub root: Node,
    pub includes: Vec<usize>,
}

struct RuleFiles<'a> {
    sources: &'a mut RuleSources,
    read: Vec<RuleFile>,
    /// The include stack: the files that include the current one, and then that file.
    include_stack: Vec<(usize, PathBuf)>,
    lists: NamedLists,
    bytes: usize,
}

/// Returns all files, beginning with the top-level one, and the named lists that they define.
pub fn read_all(
    path: &Path,
    root: Node,
    sources: &mut RuleSources,
) -> Result<(Vec<RuleFile>, NamedLists)> {
    let (read, include_stack, lists) = Default::default();
    let mut files = RuleFiles { sources, read, include_stack, lists, bytes: 0 };
    files.add(path, root)?;
    for list in files.lists.0.values() {
        files.lists.expand(list)?;
    }
    Ok((files.read, files.lists))
}

impl RuleFiles<'_> {
    /// Adds a file and all that it includes, and returns the file's index.
    fn add(&mut self, path: &Path, root: Node) -> Result<usize> {
        root.fields(&KEYS)?;
        let number = self.read.len();
        self.read.push(RuleFile {
            identity: PathWalk::new(path).resolved,
            root: root.clone(),
            includes: Vec::new(),
        });
        self.add_lists(&root)?;
        self.include_stack.push((number, path.into()));
        let includes = root.get("include").map(Node::one_or_many).unwrap_or_default();
        for include in includes.iter().filter(|include| !include.is_empty()) {
            let written = include.text()?;
            let named = path.with_file_name("").join(written);
            let has_wildcard = |text: &str| text.contains(['*', '?', '[']);
            let paths = match written.rsplit_once('/') {
                Some((dir, _)) if has_wildcard(dir) => {
                    return Err(include.error(format!(
                        "`{written}`: only the last part of a path can have a wildcard"
                    )));
                }
                _ if has_wildcard(written) => {
                    self.sources.listing(&named).map_err(|error| include.locate(error))?
                }
                _ => vec![named],
            };
            for path in paths {
                let included = self.include(&path, include)?;
                self.read[number].includes.push(included);
            }
        }
        self.include_stack.pop();
        Ok(number)
    }

    /// Adds a file's named lists. A file can override the lists of the files that it includes.
    fn add_lists(&mut self, root: &Node) -> Result<()> {
        for (name, list) in root.get("lists").map(Node::entries).transpose()?.unwrap_or_default() {
            if !named_lists::is_name(name) {
                return Err(list.error(format!(
                    "`{name}` cannot be a list's name, which has letters, digits, `-` and `_`"
                )));
            }
            match self.lists.0.get(name) {
                None => _ = self.lists.0.insert(name.into(), list.clone()),
                Some(first)
                    if self
                        .include_stack
                        .iter()
                        .any(|(outer, _)| self.read[*outer].root.file == first.file) => {}
                Some(first) => {
                    return Err(list.error(format!(
                        "the list `{name}` is {}",
                        first.error("defined here already")
                    )));
                }
            }
        }
        Ok(())
    }

    fn include(&mut self, path: &Path, by: &Node) -> Result<usize> {
        let walk = PathWalk::new(path);
        if let Some(known) = self.read.iter().position(|file| file.identity == walk.resolved) {
            if self.include_stack.iter().any(|(outer, _)| *outer == known) {
                let chain: Vec<_> =
                    self.include_stack.iter().map(|(_, path)| path.to_string_lossy()).collect();
                return Err(by.error(format!(
                    "files include each other in a cycle: {} -> {}",
                    chain.join(" -> "),
                    path.display()
                )));
            }
            return Ok(known);
        }
        if self.include_stack.len() > MAX_DEPTH || self.read.len() >= MAX_FILES {
            return Err(by.error(format!(
                "includes are limited to a depth of {MAX_DEPTH}, and to {MAX_FILES} files"
            )));
        }
        let text = self.sources.text(path).map_err(|error| match error.line {
            Some(_) => error,
            None => by.error(format!("cannot include {error}")),
        })?;
        self.bytes += text.len();
        if self.bytes > MAX_BYTES {
            return Err(by.error(format!(
                "the included files are over the limit of {} MiB",
                MAX_BYTES >> 20
            )));
        }
        if self.sources.are_on_disk {
            self.check_only_changeable_by(&walk).map_err(|why| {
                by.error(format!("cannot include {}, since {why}", path.display()))
            })?;
        }
        let file = Some(Arc::from(path));
        let root = document(&text, file).map_err(|error| error.in_file(path))?;
        if let Some(version) = root.get("version")
            && version.text()? != "2"
        {
            return Err(
                version.error("an included file has to be of version 2; see `sessionctl migrate`")
            );
        }
        self.add(path, root)
    }

    /// Fails if somebody who cannot change the top-level file can change the included one.
    fn check_only_changeable_by(&self, included: &PathWalk) -> Result<()> {
        let first = PathWalk::new(&self.read[0].identity);
        let (owner, me) =
            (first.metadata().map(|file| file.uid()), nix::unistd::geteuid().as_raw());
        let trusted = |uid| uid == 0 || uid == me || Some(uid) == owner;
        if first.check_only_changeable_by(trusted).is_ok() {
            included.check_only_changeable_by(trusted)
        } else {
            Ok(())
        }
    }
}

/// The index of a file, and those of all the files that it includes at any depth.
pub fn with_includes(files: &[RuleFile], number: usize) -> BTreeSet<usize> {
    let (mut found, mut pending) = (BTreeSet::new(), vec![number]);
    while let Some(number) = pending.pop() {
        if found.insert(number) {
            pending.extend(&files[number].includes);
        }
    }
    found
}
