//! Resolves the paths that a rule's `confine` allows.

use super::paths::{PathWalk, is_root};
use base::error::Result;
use std::path::{Path, PathBuf};
use sys::credentials::Credentials;

/// Returns where `path` leads, or why it allows nothing. `user` is the login's user, if that is
/// known. `writable_by_rules` are the directories in which confined commands can make links.
pub fn resolve(
    path: &Path,
    user: Option<&Credentials>,
    writable_by_rules: &[PathBuf],
) -> Result<PathBuf> {
    let walk = PathWalk::new(path);
    if let Some(why) = &walk.stopped_by {
        bail!("it cannot be opened: {why}");
    }
    walk.check_links(is_root).map_err(|why| error!("it leads through a link, and {why}"))?;
    for link in walk.links() {
        let contains_link = |dir: &&PathBuf| link.starts_with(PathWalk::new(dir).resolved);
        if let Some(dir) = writable_by_rules.iter().find(contains_link) {
            bail!(
                "{} is a link, and a rule lets commands write to {}",
                link.display(),
                dir.display()
            );
        }
    }
    if let Some(user) = user {
        walk.check_user_cannot_redirect(user)?;
    }
    Ok(walk.resolved)
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::{
        fs,
        os::unix::fs::{PermissionsExt, symlink},
    };

    #[test]
    fn a_path_allows_nothing_if_it_is_missing_or_can_be_redirected() {
        let dir = tempfile::tempdir().unwrap();
        let top = dir.path().canonicalize().unwrap();
        let stranger = Credentials { uid: 61_999, gid: 61_999, groups: Vec::new() };
        fs::create_dir_all(top.join("open/inner")).unwrap();
        fs::set_permissions(top.join("open"), fs::Permissions::from_mode(0o777)).unwrap();
        symlink("/etc", top.join("open/link")).unwrap();
        let allows = |name| resolve(&top.join(name), Some(&stranger), &[]).is_ok();
        let allowed = ["open", "open/inner", "open/link", "missing"].map(allows);
        assert_eq!(allowed, [true, false, false, false]);
    }

    #[test]
    fn a_link_of_root_is_followed_unless_a_rule_could_have_made_it() {
        let link = Path::new("/var/run");
        assert_eq!(resolve(link, None, &["/srv".into()]), Ok("/run".into()));
        assert!(resolve(link, None, &["/var".into()]).is_err());
    }
}
