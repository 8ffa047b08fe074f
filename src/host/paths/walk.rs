//! Resolves a path one component at a time, to find out who can change where it leads.

use base::error::{Context, Result};
use nix::sys::statfs::{FUSE_SUPER_MAGIC, PROC_SUPER_MAGIC, statfs};
use std::{
    ffi::OsString,
    fs::{self, Metadata},
    io,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};
use sys::{credentials::Credentials, file::has_acl};

pub fn is_root(uid: u32) -> bool {
    uid == 0
}

pub fn is_root_or_self(uid: u32) -> bool {
    uid == 0 || uid == nix::unistd::geteuid().as_raw()
}

pub struct PathWalk {
    /// The path without symbolic links. Whatever does not exist is appended as it was written.
    pub resolved: PathBuf,
    /// Each directory, link and file on the way.
    steps: Vec<(PathBuf, Metadata)>,
    /// Why the walk did not reach the end.
    pub stopped_by: Option<io::Error>,
}

impl PathWalk {
    pub fn new(path: &Path) -> Self {
        let parts = |path: &Path| -> Vec<OsString> { path.iter().rev().map(Into::into).collect() };
        let mut walk = Self { resolved: PathBuf::new(), steps: Vec::new(), stopped_by: None };
        let mut remaining = parts(&std::path::absolute(path).unwrap_or_else(|_| path.into()));
        let mut links = 0;
        while let Some(part) = remaining.pop() {
            match part.to_str() {
                Some(".") => continue,
                Some("..") => {
                    walk.resolved.pop();
                    continue;
                }
                _ => walk.resolved.push(part),
            }
            if walk.stopped_by.is_some() {
                continue;
            }
            match walk.step() {
                Ok(None) => {}
                Ok(Some(_)) if links == super::MAX_LINKS => {
                    walk.stopped_by = Some(nix::Error::ELOOP.into())
                }
                Ok(Some(target)) => {
                    links += 1;
                    walk.resolved.pop();
                    remaining.extend(parts(&target));
                }
                Err(error) => walk.stopped_by = Some(error),
            }
        }
        walk
    }

    /// Records the current component, and returns its target if it is a link.
    fn step(&mut self) -> io::Result<Option<PathBuf>> {
        let metadata = fs::symlink_metadata(&self.resolved)?;
        let target = metadata.is_symlink().then(|| fs::read_link(&self.resolved)).transpose()?;
        self.steps.push((self.resolved.clone(), metadata));
        Ok(target)
    }

    /// The metadata of the file at the path, if it exists.
    pub fn metadata(&self) -> Option<&Metadata> {
        let step = self.steps.iter().rfind(|(path, _)| *path == self.resolved);
        step.filter(|_| self.stopped_by.is_none()).map(|(_, metadata)| metadata)
    }

    /// The directories in which a change could make the path lead elsewhere.
    pub fn directories(&self) -> impl Iterator<Item = &Path> {
        self.steps.iter().filter(|(_, step)| step.is_dir()).map(|(path, _)| path.as_path())
    }

    pub fn links(&self) -> impl Iterator<Item = &Path> {
        self.steps.iter().filter(|(_, step)| step.is_symlink()).map(|(path, _)| path.as_path())
    }

    /// Each link on the way, each directory that is left by `..`, and the place where the path ends.
    /// Every other step is a directory above one of these.
    pub fn ends(&self) -> impl Iterator<Item = &Path> {
        let steps = self.steps.iter().map(|(path, _)| path.as_path());
        let mut steps = steps.chain([self.resolved.as_path()]).peekable();
        std::iter::from_fn(move || {
            let mut step = steps.next()?;
            while let Some(below) = steps.next_if(|next| next.starts_with(step)) {
                step = below;
            }
            Some(step)
        })
    }

    /// Fails unless only `trusted` owners can change the symbolic links on the way.
    pub fn check_links(&self, trusted: impl Fn(u32) -> bool) -> Result<()> {
        let last = self.steps.iter().rposition(|(_, step)| step.is_symlink());
        self.check(last.map_or(0, |last| last + 1), trusted, |_, _| true)
    }

    /// Fails unless only `trusted` owners can change the file or redirect the path to it.
    pub fn check_only_changeable_by(&self, trusted: impl Fn(u32) -> bool) -> Result<()> {
        match &self.stopped_by {
            // The rest of the path was not checked, and a `..` in it can lead anywhere.
            Some(why) => bail!("it cannot be opened: {why}"),
            None => self.check(self.steps.len(), trusted, |_, _| true),
        }
    }

    /// Like `check_only_changeable_by`, but the file may be missing if only they can create it.
    pub fn check_only_creatable_by(&self, trusted: impl Fn(u32) -> bool) -> Result<()> {
        match &self.stopped_by {
            Some(why) if why.kind() != io::ErrorKind::NotFound => {
                bail!("it cannot be opened: {why}")
            }
            _ => self.check(self.steps.len(), trusted, |_, _| true),
        }
    }

    /// Fails if `user` can change what is there, create it, or make the path lead elsewhere.
    pub fn check_user_cannot_change(&self, user: &Credentials) -> Result<()> {
        // A missing component is safe, unless the user can create it in the last directory.
        self.check_against(user, self.steps.len())
    }

    /// Fails if `user` can make the path lead elsewhere. They may own what is there.
    pub fn check_user_cannot_redirect(&self, user: &Credentials) -> Result<()> {
        // The owner of an entry in a sticky directory can replace it.
        let is_in_sticky_dir = self
            .steps
            .iter()
            .rev()
            .nth(1)
            .is_some_and(|(_, dir)| dir.mode() & 0o1000 != 0 && dir.mode() & 0o022 != 0);
        if is_in_sticky_dir && self.metadata().is_some_and(|found| found.uid() == user.uid) {
            bail!("{} belongs to the user, who can replace it", self.resolved.display());
        }
        // Only the kernel decides what the entries of /proc are.
        match self.resolved.starts_with("/proc") && self.links().next().is_none() {
            true => Ok(()),
            false => self.check_against(user, self.steps.len().saturating_sub(1)),
        }
    }

    fn check_against(&self, user: &Credentials, count: usize) -> Result<()> {
        let in_group = |path: &Path, step: &Metadata| {
            step.gid() == user.gid || user.groups.contains(&step.gid()) || has_acl(path)
        };
        self.check(count, |owner| owner == 0 || owner != user.uid, in_group)
    }

    /// Checks `count` steps. `group_is_untrusted` says if a step's group has untrusted members.
    fn check(
        &self,
        count: usize,
        trusted: impl Fn(u32) -> bool,
        group_is_untrusted: impl Fn(&Path, &Metadata) -> bool,
    ) -> Result<()> {
        for (index, (path, step)) in self.steps.iter().enumerate().take(count) {
            let place = path.display();
            if !trusted(step.uid()) {
                bail!("{place} belongs to {}", crate::accounts::name_of(step.uid()));
            }
            // In a sticky directory, others can add entries but cannot replace the next component.
            let sticky = step.is_dir() && step.mode() & 0o1000 != 0 && index + 1 < self.steps.len();
            // A right that an ACL grants shows in the group's bits.
            let writable = step.mode() & 0o002 != 0
                || (step.mode() & 0o020 != 0 && group_is_untrusted(path, step));
            if writable && !sticky && (step.is_dir() || step.is_file()) {
                bail!("{place} is writable by its group or by everyone");
            }
            // On procfs and FUSE, a user's own content can appear to belong to root.
            if index > 0 && step.dev() != self.steps[index - 1].1.dev() && !step.is_symlink() {
                let kind = statfs(path).context(&place)?.filesystem_type();
                if kind == PROC_SUPER_MAGIC || kind == FUSE_SUPER_MAGIC {
                    bail!("{place} is on a file system whose owners cannot be trusted");
                }
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::os::unix::fs::{PermissionsExt, symlink};

    fn ours(uid: u32) -> bool {
        uid == 0 || uid == nix::unistd::geteuid().as_raw()
    }

    #[test]
    fn links_are_followed_and_a_missing_end_is_kept() {
        let dir = tempfile::tempdir().unwrap();
        let root = dir.path().canonicalize().unwrap();
        fs::create_dir_all(root.join("a/b")).unwrap();
        symlink("a/b", root.join("link")).unwrap();
        symlink("loop", root.join("loop")).unwrap();
        assert_eq!(PathWalk::new(&root.join("link/../b")).resolved, root.join("a/b"));
        let missing = PathWalk::new(&root.join("link/not/yet"));
        assert_eq!(missing.resolved, root.join("a/b/not/yet"));
        assert!(missing.metadata().is_none());
        assert!(PathWalk::new(&root.join("loop")).stopped_by.is_some());
    }

    #[test]
    fn a_place_is_beyond_a_user_who_can_neither_change_nor_create_it() {
        let dir = tempfile::tempdir().unwrap();
        fs::set_permissions(dir.path(), fs::Permissions::from_mode(0o775)).unwrap();
        let stranger = Credentials { uid: 61_999, gid: 61_999, groups: Vec::new() };
        let member = Credentials { groups: vec![dir.path().metadata().unwrap().gid()], ..stranger };
        let is_protected =
            |path: &Path, user| PathWalk::new(path).check_user_cannot_change(user).is_ok();
        assert!(is_protected(&dir.path().join("missing"), &stranger));
        assert!(!is_protected(&dir.path().join("missing"), &member));
        assert!(is_protected(Path::new("/nonexistent"), &member));
        assert!(!is_protected(Path::new("/tmp/anyone-can-create-this"), &stranger));
    }

    #[test]
    fn a_writable_directory_on_the_way_breaks_control() {
        let dir = tempfile::tempdir().unwrap();
        let mode =
            |mode| fs::set_permissions(dir.path(), fs::Permissions::from_mode(mode)).unwrap();
        symlink("/etc/passwd", dir.path().join("link")).unwrap();
        let control = |name| PathWalk::new(&dir.path().join(name)).check_only_changeable_by(ours);
        mode(0o775);
        assert!(control("link").unwrap_err().message.contains("writable"));
        mode(0o1777);
        assert_eq!(control("link"), Ok(()));
        assert!(control("anyone-can-create-this").is_err());
        assert!(
            PathWalk::new(Path::new("/no-such/../tmp")).check_only_changeable_by(ours).is_err()
        );
        assert!(
            PathWalk::new(Path::new("/proc/self/environ")).check_only_changeable_by(ours).is_err()
        );
    }
}
