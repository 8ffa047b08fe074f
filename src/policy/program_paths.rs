//! The paths and names of programs in rules, resolved as execs are.

use super::glob::Glob;
use crate::{
    base::error::{Error, Result},
    host::{
        paths::{self, PathWalk, naming},
        trust,
    },
    rpc::SIGN,
};
use std::{
    collections::{BTreeSet, HashMap},
    path::{Path, PathBuf},
};

/// The values of `command` that are not paths: the start of a login, and a signature.
const PSEUDO_COMMANDS: [&str; 2] = ["", SIGN];

/// What a program in a rule is compared with.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum ProgramNaming {
    /// Version 1: the command, written as a path.
    Command,
    /// Version 2, in an allow rule: the name by which the program was called.
    Identity,
    /// Version 2, in a deny rule: either of the two.
    Either,
}

/// What is collected while the paths in patterns are resolved.
#[derive(Debug, Default)]
pub struct LoadContext {
    /// The directories on which the results depend.
    pub consulted: BTreeSet<PathBuf>,
    pub warnings: Vec<Error>,
    /// The directories in which rules let users write as another user.
    pub written: Vec<PathBuf>,
    /// Caches the resolved globs of each program, since many rules name the same few.
    pub programs: HashMap<(String, ProgramNaming), Vec<Glob>>,
}

fn is_trusted(owner: u32) -> bool {
    owner == 0 || owner == nix::unistd::geteuid().as_raw()
}

pub fn globs(text: &str, naming: ProgramNaming, context: &mut LoadContext) -> Result<Vec<Glob>> {
    if PSEUDO_COMMANDS.contains(&text) || text.starts_with(naming::UNNAMED) {
        return Ok(vec![Glob::parse(text)?]);
    }
    if text.contains(' ') && !text.contains("\\ ") {
        bail!(
            "`{text}` has a space; arguments go in `args`, and a space in a path is written `\\ `"
        );
    }
    let key = (text.to_owned(), naming);
    if let Some(known) = context.programs.get(&key) {
        return Ok(known.clone());
    }
    let mut found = Vec::new();
    if naming != ProgramNaming::Command && !text.contains('/') && text != "*" {
        found = globs_for_name(text, naming, context)?;
    } else {
        found.extend(globs_for_path(text, naming, context)?);
    }
    // A command is a resolved path, so `*/nc` alone would miss the host's `nc.openbsd`.
    if let Some(name) = text.strip_prefix("*/").filter(|name| !name.contains(['/', '*', '?', '[']))
    {
        for link in naming::SYSTEM_DIRS.map(|dir| format!("{dir}/{name}")) {
            let globs = globs_for_path(&link, naming, context).unwrap_or_default();
            found.extend(globs.into_iter().filter(|_| Path::new(&link).is_symlink()));
        }
    }
    let mut distinct = Vec::new();
    for glob in found {
        if !distinct.contains(&glob) {
            distinct.push(glob);
        }
    }
    context.programs.insert(key, distinct.clone());
    Ok(distinct)
}

/// Resolves a bare name to the host's programs of that name, or to where they would be installed.
fn globs_for_name(
    name: &str,
    naming: ProgramNaming,
    context: &mut LoadContext,
) -> Result<Vec<Glob>> {
    let pattern = Glob::parse(name)?;
    let (mut present, mut possible) = (Vec::new(), Vec::new());
    for dir in naming::SYSTEM_DIRS {
        let path = Path::new(dir).join(paths::from_bytes(&pattern.prefix()));
        let walk = PathWalk::new(if pattern.is_literal() { &path } else { Path::new(dir) });
        let is_there = pattern.is_literal() && walk.metadata().is_some_and(|found| found.is_file());
        let trust_check = if is_there {
            walk.check_only_changeable_by(is_trusted)
        } else {
            PathWalk::new(Path::new(dir)).check_only_changeable_by(is_trusted)
        };
        context.consulted.extend(walk.directories().map(PathBuf::from));
        match trust_check {
            Err(why) if naming == ProgramNaming::Identity => {
                if is_there {
                    context.warnings.push(error!(
                        "`{name}` does not stand for {}, since {why}",
                        path.display()
                    ));
                }
            }
            _ if is_there => {
                present.extend(globs_for_path(&format!("{dir}/{name}"), naming, context)?)
            }
            _ => possible.extend(
                globs_for_path(&format!("{dir}/{name}"), naming, context).unwrap_or_default(),
            ),
        }
    }
    if present.is_empty() || naming == ProgramNaming::Either {
        present.extend(possible);
    }
    Ok(present)
}

/// Returns the glob for a path, and the directories before its first wildcard.
fn split(text: &str) -> Result<(Glob, PathBuf)> {
    if !text.starts_with(['/', '*']) {
        bail!(
            "`{text}` would never match; write its absolute path, or \"*/{text}\" for any directory"
        );
    }
    let glob = Glob::parse(text)?;
    let prefix = glob.prefix();
    let end = if glob.is_literal() {
        Some(prefix.len())
    } else {
        prefix.iter().rposition(|byte| *byte == b'/')
    };
    Ok((glob, paths::from_bytes(&prefix[..end.unwrap_or(0)]).into()))
}

/// Resolves a path. `None` if a user can change a link in it, and could so redirect the rule.
fn follow(text: &str, fixed: &Path, context: &mut LoadContext) -> Option<PathWalk> {
    let walk = PathWalk::new(fixed);
    context.consulted.extend(walk.directories().map(PathBuf::from));
    let written = trust::written_dir(&trust::without_alternatives(walk.links()), &context.written);
    let by_a_rule = written.map(|dir| error!("a rule lets users write to {}", dir.display()));
    if let Some(why) = walk.check_links(is_trusted).err().or(by_a_rule) {
        context.warnings.push(error!(
            "`{text}` matches nothing: its link is not followed, as {why}; name the target"
        ));
        return None;
    }
    Some(walk)
}

/// A glob for a path, with the part before any wildcard resolved.
pub fn directory(text: &str, context: &mut LoadContext) -> Result<Glob> {
    let (glob, fixed) = split(text)?;
    let written = paths::to_bytes(&fixed);
    if written.is_empty() {
        return Ok(glob);
    }
    let resolved = follow(text, &fixed, context)
        .map_or_else(|| paths::normalize(written), |walk| paths::to_bytes(&walk.resolved).into());
    Ok(glob.rebased(written.len(), &resolved))
}

fn globs_for_path(
    text: &str,
    naming: ProgramNaming,
    context: &mut LoadContext,
) -> Result<Vec<Glob>> {
    let (glob, path) = split(text)?;
    if !glob.is_literal() {
        return Ok(vec![directory(text, context)?]);
    }
    let Some(walk) = follow(text, &path, context) else {
        return Ok(vec![Glob::literal(&paths::normalize(paths::to_bytes(&path)))]);
    };
    // Only a trusted directory is an error. Otherwise a user could break the rules with `mkdir`.
    if walk.metadata().is_some_and(|found| found.is_dir())
        && walk.check_only_changeable_by(is_trusted).is_ok()
    {
        bail!("`{text}` is a directory; end it with /* for the programs in it");
    }
    let mut names = Vec::new();
    if naming != ProgramNaming::Identity {
        names.push(naming::command_at(&path, &walk));
    }
    if naming != ProgramNaming::Command {
        names.push(naming::identity_at(&path, &walk));
    }
    Ok(names.iter().map(|name| Glob::literal(name)).collect())
}
