//! The directories in which rules let users write as another user. Root or that other user owns what
//! is written there, but the login user has chosen it, so no code from there is trusted.

use super::{
    command_fields::{CommandField, CommandRule},
    confine,
    includes::RuleFile,
    named_lists::NamedLists,
    program_paths::LoadContext,
    yaml::Node,
};
use host::{confined_paths, paths::PathWalk};
use rpc::proto::Confinement;
use std::path::PathBuf;

/// The paths in `write`. `trust::check` sees to `~`, and `/` is no limit, like no `confine` at all.
fn as_written(confinement: &Confinement) -> impl Iterator<Item = PathBuf> {
    confinement
        .write
        .iter()
        .map(PathBuf::from)
        .filter(|dir| dir.is_absolute() && dir.parent().is_some())
}

/// The directories as they are written, and as they resolve. `all` are those of all rules.
fn resolved(dirs: impl Iterator<Item = PathBuf>, all: &[PathBuf]) -> Vec<PathBuf> {
    let both = |dir: PathBuf| [confined_paths::resolve(&dir, None, all).ok(), Some(dir)];
    let mut found = Vec::from_iter(dirs.flat_map(both).flatten());
    found.dedup();
    found
}

/// Finds the directories of all rules before these are parsed, since parsing must follow no link in
/// one of them. Errors are left to the parser.
pub(super) fn find(files: &[RuleFile], lists: &NamedLists, context: &mut LoadContext) {
    let rules = files.iter().filter_map(|file| file.root.get("rules")?.list().ok()).flatten();
    let confinement = |rule: &Node| {
        rule.get("match")?.get("run_as")?;
        confine::parse(rule.get("confine")?, lists).ok()
    };
    let confinements = Vec::from_iter(rules.filter_map(confinement));
    let mut all = Vec::from_iter(confinements.iter().flat_map(as_written));
    all.sort();
    all.dedup();
    for dir in &all {
        let walk = PathWalk::new(dir);
        let above = walk.directories().filter(|above| *above != walk.resolved);
        context.consulted.extend(above.map(PathBuf::from));
    }
    context.written = resolved(all.iter().cloned(), &all);
}

/// Each rule that writes as another user, by its index, with its directories.
pub(super) fn by_rule(rules: &[CommandRule], all: &[PathBuf]) -> Vec<(usize, Vec<PathBuf>)> {
    let dirs = |rule: &CommandRule| {
        rule.condition(CommandField::RunAs)?;
        Some(resolved(as_written(rule.confine.as_ref()?), all)).filter(|dirs| !dirs.is_empty())
    };
    rules.iter().enumerate().filter_map(|(index, rule)| Some((index, dirs(rule)?))).collect()
}
