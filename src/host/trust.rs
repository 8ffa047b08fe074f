//! Whether the code at a path can be trusted to run as a user other than the login user.
//!
//! Ownership alone proves nothing, since a confined command writes files that root owns. So trust
//! goes by place. [`check`] looks at the host, and returns the places that the path passes through.
//! The daemon, which knows the rules, then gives those to [`written_dir`].

use super::paths::{PathWalk, naming::ALTERNATIVES};
use base::error::Result;
use std::path::{Path, PathBuf};

const SYSTEM_TREES: [&str; 8] =
    ["/usr", "/bin", "/sbin", "/lib", "/lib32", "/lib64", "/libx32", "/snap"];

/// Why the code at a path would be taken for what it seems to be.
#[derive(Debug, Clone, Default)]
pub enum Basis {
    /// The product infers it from a name, as for an interpreter or for sudo. The path has to stay in
    /// the system's own directories, where only root can change it.
    #[default]
    Inferred,
    /// Root has named it, as in a rule. Only root and `target` may be able to change it. It must not
    /// be in the login user's `home`, for which a rule's `write` has the name `~`.
    Named { target: u32, home: Option<PathBuf> },
}

impl Basis {
    pub const NAMED_FOR_ROOT: Self = Self::Named { target: 0, home: None };
}

/// Returns the places at which a change would alter the code at `path`, or why it is not trusted. A
/// missing file is trusted if nobody else could create it.
pub fn check(path: &Path, basis: &Basis) -> Result<Vec<PathBuf>> {
    if !path.is_absolute() {
        bail!("`{}` is not an absolute path", path.display());
    }
    let walk = PathWalk::new(path);
    let places = without_alternatives(walk.ends());
    match basis {
        Basis::Inferred => {
            walk.check_only_creatable_by(|owner| owner == 0)?;
            let is_outside = |end: &&&Path| !SYSTEM_TREES.iter().any(|tree| end.starts_with(tree));
            if let Some(place) = places.iter().find(is_outside) {
                bail!("{} is outside the system's own directories", place.display());
            }
        }
        Basis::Named { target, home } => {
            walk.check_only_creatable_by(|owner| owner == 0 || owner == *target)?;
            let home = home.iter().map(|home| PathWalk::new(home).resolved);
            // An account without a home of its own often has `/` in that field.
            let home = Vec::from_iter(home.filter(|home| home.parent().is_some()));
            if let Some(home) = written_dir(&places, &home) {
                bail!("{} is the user's home directory", home.display());
            }
        }
    }
    Ok(places.into_iter().map(PathBuf::from).collect())
}

/// The places that `path` passes through, whoever can change them.
pub fn places(path: &Path) -> Vec<PathBuf> {
    without_alternatives(PathWalk::new(path).ends()).into_iter().map(PathBuf::from).collect()
}

/// The links of the alternatives system count as part of the programs that they lead to, so that a
/// rule which lets `vi` write to /etc can still start `vi`. Such a rule amounts to root anyway.
pub fn without_alternatives<'p>(places: impl Iterator<Item = &'p Path>) -> Vec<&'p Path> {
    places.filter(|place| !place.starts_with(ALTERNATIVES)).collect()
}

pub fn is_system(path: &Path) -> bool {
    check(path, &Basis::Inferred).is_ok()
}

/// The first of the `written` directories that holds one of the `places`.
pub fn written_dir<'w>(places: &[impl AsRef<Path>], written: &'w [PathBuf]) -> Option<&'w Path> {
    let holds = |dir: &&PathBuf| places.iter().any(|place| place.as_ref().starts_with(dir));
    written.iter().find(holds).map(PathBuf::as_path)
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::os::unix::fs::symlink;

    #[test]
    fn only_a_path_that_stays_in_the_system_is_inferred() {
        for path in ["/bin/sh", "/usr/bin/../bin/env", "/usr/bin/awk", "/usr/no-such/dir"] {
            assert!(is_system(path.as_ref()), "{path}");
        }
        for path in [
            "",
            "usr/bin",
            "/",
            "/etc/passwd",
            "/var/lib/../../usr/bin",
            "/usr/no-such/../../var",
            "/usr/../etc",
            "/usrx",
            "/proc/self/root/usr/bin",
        ] {
            assert!(!is_system(path.as_ref()), "{path}");
        }
    }

    #[test]
    fn a_named_path_reports_each_place_that_could_redirect_it() {
        let dir = tempfile::tempdir().unwrap();
        let at = |name: &str| dir.path().canonicalize().unwrap().join(name);
        std::fs::create_dir_all(at("www/sub")).unwrap();
        std::fs::write(at("tool"), "").unwrap();
        symlink("../tool", at("www/link")).unwrap();
        let target = nix::unistd::geteuid().as_raw();
        let is_written = |name: &str| {
            let places = check(&at(name), &Basis::Named { target, home: None }).unwrap();
            written_dir(&places, &[at("www")]).is_some()
        };
        assert!(["www/link", "www/sub/../../tool", "www/missing"].into_iter().all(is_written));
        assert!(!["tool", "www2", "missing/x"].into_iter().any(is_written));
        let at_home = Basis::Named { target, home: Some(at("www")) };
        assert!(check(&at("www/link"), &at_home).is_err() && check(&at("tool"), &at_home).is_ok());
        assert!(check("/tmp/no-such-file".as_ref(), &Basis::NAMED_FOR_ROOT).is_err());
    }
}
