//! Turns a rule's confinement into the files, capabilities and sockets of one command.

use crate::{
    base::error::{Context, Result},
    command::program::Program,
    host::{confined_paths, paths::PathWalk, root_files::handle_without_links},
    programs::{self, Fact},
    rpc::{
        confinement::{HOME, SocketFamily, parse_capability},
        proto::Confinement,
    },
    sys::credentials::Credentials,
};
use caps::Capability::*;
use std::{
    fs::File,
    path::{Path, PathBuf},
};

/// A directory or a file that a rule grants. Its path has no symbolic link in it.
pub struct Place {
    pub path: PathBuf,
    pub handle: File,
}

pub struct Grants {
    pub read: Vec<Place>,
    /// None of these is inside another.
    pub write: Vec<Place>,
    /// The capabilities that the command keeps if it has them, as a bit mask.
    pub capabilities: u64,
    pub sockets: Vec<SocketFamily>,
    /// An editor, a pager or a console needs a directory for its history and temporary files.
    pub needs_scratch: bool,
}

impl Grants {
    pub fn resolve(
        confinement: &Confinement,
        program: &Program,
        user: &Credentials,
        home: Option<&Path>,
    ) -> Result<Self> {
        let expand = |paths: &[String]| -> Vec<PathBuf> {
            // An account without a home of its own often has `/` in that field.
            let home = home.filter(|home| PathWalk::new(home).resolved.parent().is_some());
            let paths =
                paths.iter().map(|path| if path == HOME { home } else { Some(path.as_ref()) });
            paths.flatten().map(Path::to_owned).collect()
        };
        let writable_by_rules = expand(&confinement.writable_by_rules);
        let places = |paths: &[String]| {
            let open = |path: PathBuf| {
                let path = confined_paths::resolve(&path, Some(user), &writable_by_rules)?;
                handle_without_links(&path)
                    .context(path.display())
                    .map(|handle| Place { path, handle })
            };
            let mut places = Vec::from_iter(expand(paths).into_iter().flat_map(open));
            places.sort_by(|one, other| one.path.cmp(&other.path));
            places.dedup_by(|inner, outer| inner.path.starts_with(&outer.path));
            places
        };
        let has = |fact| programs::has(&program.exec.command, fact);

        let mut capabilities = vec![CAP_DAC_READ_SEARCH];
        if !confinement.write.is_empty() {
            capabilities.extend([CAP_DAC_OVERRIDE, CAP_CHOWN, CAP_FOWNER]);
        }
        if has(Fact::DropsPrivileges) && program.is_system_executable() {
            capabilities.extend([CAP_SETUID, CAP_SETGID]);
        }
        for name in &confinement.capabilities {
            capabilities.push(parse_capability(name)?);
        }
        Ok(Self {
            read: places(&confinement.read),
            write: places(&confinement.write),
            capabilities: capabilities.iter().fold(0, |mask, one| mask | one.bitmask()),
            sockets: confinement.sockets.iter().map(|name| name.parse()).collect::<Result<_>>()?,
            // On Debian, `psql` is a link to a script of another name.
            needs_scratch: has(Fact::Interactive)
                || programs::has(&program.exec.called, Fact::Interactive),
        })
    }

    pub fn permits_writing(&self, path: &Path) -> bool {
        self.write.iter().any(|place| path.starts_with(&place.path))
    }

    /// Whether a granted place is `dir`, is inside it, or contains it.
    pub fn overlaps(&self, dir: &str) -> bool {
        let mut paths = self.read.iter().chain(&self.write).map(|place| &place.path);
        paths.any(|path| path.starts_with(dir) || Path::new(dir).starts_with(path))
    }
}
