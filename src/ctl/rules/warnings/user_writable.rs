//! Finds the places where the users of a rule can redirect a path or change a file.

use base::text::sanitized;
use host::{
    accounts,
    paths::{self, PathWalk},
};
use policy::{CommandField, CommandRule};
use std::{
    fs::Metadata,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

const MAX_DIRS: usize = 1000;

/// Whether the rule's `user` and `group` let it apply to this account.
pub fn applies_to_user(rule: &CommandRule, user: &str) -> bool {
    let is_in_group = || {
        let groups = accounts::groups_of(user).unwrap_or_default();
        groups.iter().any(|group| rule.names(CommandField::Group, group.as_bytes()))
    };
    (rule.condition(CommandField::User).is_none()
        || rule.names(CommandField::User, user.as_bytes()))
        && (rule.condition(CommandField::Group).is_none() || is_in_group())
}

/// Whether the rule is known to apply to a member of this group. A rule for everybody does.
pub fn applies_to_group(rule: &CommandRule, name: &str) -> bool {
    let has_member = |user: Vec<u8>| {
        accounts::groups_of(&sanitized(user))
            .is_ok_and(|groups| groups.iter().any(|one| one == name))
    };
    let members = nix::unistd::Group::from_name(name).ok().flatten().map(|group| group.mem);
    let is_for_anybody = rule.condition(CommandField::Group).is_none()
        && rule.literals(CommandField::User).next().is_none();
    is_for_anybody
        || rule.names(CommandField::Group, name.as_bytes())
        || rule.literals(CommandField::User).any(has_member)
        || members.iter().flatten().any(|member| applies_to_user(rule, member))
}

/// Whether somebody to whom the rule applies can write to a file or a directory.
pub fn is_writable(rule: &CommandRule, file: &Metadata) -> bool {
    let is_their_group = || {
        let names = accounts::group_names(&[file.gid()]).unwrap_or_default();
        file.gid() != 0 && names.iter().any(|name| applies_to_group(rule, name))
    };
    file.mode() & 0o002 != 0
        || (file.uid() != 0 && applies_to_user(rule, &accounts::name_of(file.uid())))
        || (file.mode() & 0o020 != 0 && is_their_group())
}

/// A directory on the way to `path` in which a user can replace the next component.
pub fn dir_above(rule: &CommandRule, path: &Path) -> Option<PathBuf> {
    let walk = PathWalk::new(path);
    let mut dirs = walk.directories().filter(|dir| *dir != walk.resolved);
    let is_open = |dir: &&Path| {
        let Ok(found) = dir.metadata() else { return false };
        // In root's sticky directory, nobody else can replace a directory that belongs to root.
        let is_next_protected = || {
            let mut next = walk.directories().filter(|next| next.parent() == Some(dir));
            next.any(|next| next.metadata().is_ok_and(|next| next.uid() == 0))
                && walk.links().all(|link| link.parent() != Some(dir))
        };
        is_writable(rule, &found)
            && !(found.mode() & 0o1000 != 0 && found.uid() == 0 && is_next_protected())
    };
    dirs.find(is_open).map(PathBuf::from)
}

/// A directory in which a user can put a link, on the way to a path that begins with `prefix`.
pub fn dir_reached_by(rule: &CommandRule, prefix: &[u8]) -> Option<PathBuf> {
    let end = prefix.iter().rposition(|byte| *byte == b'/')?;
    let mut dirs = vec![paths::from_bytes(&prefix[..=end]).to_owned()];
    if let Some(above) = dir_above(rule, &dirs[0]) {
        return Some(above);
    }
    for next in 0..MAX_DIRS {
        let dir = dirs.get(next)?.clone();
        if dir.starts_with("/home") || dir.metadata().is_ok_and(|found| is_writable(rule, &found)) {
            return Some(dir);
        }
        let entries = dir.read_dir().into_iter().flatten().flatten();
        let below = entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()));
        let below = below.map(|entry| entry.path());
        dirs.extend(below.filter(|path| paths::to_bytes(path).starts_with(prefix)));
    }
    None
}
