//! The paths and names of programs in rules, resolved as execs are.

use super::glob::Glob;
use base::error::{Error, Result};
use host::{
    paths::{self, PathWalk, is_root_or_self, naming},
    trust,
};
use rpc::{SIGN, parser::RulePath};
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

pub type LookUp = fn(&Path) -> RulePath;

/// What is collected while the paths in patterns are resolved.
#[derive(Debug, Default)]
pub struct LoadContext {
    /// If this is set, it looks at the host in place of this process.
    pub look_up: Option<LookUp>,
    /// The directories on which the results depend.
    pub consulted: BTreeSet<PathBuf>,
    pub warnings: Vec<Error>,
    /// The directories in which rules let users write as another user.
    pub written: Vec<PathBuf>,
    /// Caches the resolved globs of each program, since many rules name the same few.
    pub programs: HashMap<(String, ProgramNaming), Vec<Glob>>,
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
            if look_up(Path::new(&link), context).is_link {
                found.extend(globs_for_path(&link, naming, context).unwrap_or_default());
            }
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
            walk.check_only_changeable_by(is_root_or_self)
        } else {
            PathWalk::new(Path::new(dir)).check_only_changeable_by(is_root_or_self)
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

fn look_up(path: &Path, context: &mut LoadContext) -> RulePath {
    if let Some(look_up) = context.look_up {
        return look_up(path);
    }
    let walk = PathWalk::new(path);
    context.consulted.extend(walk.directories().map(PathBuf::from));
    let mut found = RulePath::of(path, &walk);
    let written = trust::written_dir(&trust::without_alternatives(walk.links()), &context.written);
    if let Some(dir) = written.filter(|_| found.redirectable_because.is_empty()) {
        found.redirectable_because = format!("a rule lets users write to {}", dir.display());
    }
    found
}

/// Resolves a path. `None` if a user can change a link in it, and could so redirect the rule.
fn follow(text: &str, fixed: &Path, context: &mut LoadContext) -> Option<RulePath> {
    let found = look_up(fixed, context);
    let why = &found.redirectable_because;
    if !why.is_empty() {
        context.warnings.push(error!(
            "`{text}` matches nothing: its link is not followed, as {why}; name the target"
        ));
        return None;
    }
    Some(found)
}

/// A glob for a path, with the part before any wildcard resolved.
pub fn directory(text: &str, context: &mut LoadContext) -> Result<Glob> {
    let (glob, fixed) = split(text)?;
    let written = paths::to_bytes(&fixed);
    if written.is_empty() {
        return Ok(glob);
    }
    let resolved = follow(text, &fixed, context)
        .map_or_else(|| paths::normalize(written), |found| found.resolved);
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
    let Some(found) = follow(text, &path, context) else {
        return Ok(vec![Glob::literal(&paths::normalize(paths::to_bytes(&path)))]);
    };
    // Only a trusted directory is an error. Otherwise a user could break the rules with `mkdir`.
    if found.is_fixed_directory {
        bail!("`{text}` is a directory; end it with /* for the programs in it");
    }
    let mut names = Vec::new();
    if naming != ProgramNaming::Identity {
        names.push(found.command);
    }
    if naming != ProgramNaming::Command {
        names.push(found.identity);
    }
    Ok(names.iter().map(|name| Glob::literal(name)).collect())
}
