//! All operations by which the setuid program opens, creates, chowns or chmods a file as root.
//!
//! None of them uses a name from the caller as root. A [`RootPath`] comes only from a constant,
//! from root's configuration, or from a check of the whole path. A descriptor from the caller is
//! changed only if the caller owns the file. A name from the caller goes to [`open_as`], which
//! drops root's rights first. `clippy.toml` forbids the calls that would bypass this module.
#![allow(clippy::disallowed_methods, reason = "this is the module for them")]

use super::{
    paths::{FileId, PathWalk, is_root},
    procfs::proc_fd_path,
};
use base::{
    error::{Context, Result},
    values::AbsolutePath,
};
use nix::{
    fcntl::{AT_FDCWD, AtFlags, OFlag, OpenHow, ResolveFlag, openat2},
    pty,
    sys::{
        stat::{FchmodatFlags, Mode, fchmodat},
        statfs::fstatfs,
    },
    unistd::{self, geteuid},
};
use std::{
    fs::{self, DirBuilder, File, OpenOptions, Permissions},
    io::{self, IsTerminal, Write},
    os::{
        fd::{AsFd, OwnedFd},
        unix::{
            fs::{
                DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt, chown, fchown, symlink,
            },
            net::UnixListener,
        },
    },
    path::{Path, PathBuf},
};
use sys::{credentials::Credentials, descriptor};

/// The file system type of anonymous pipes.
const PIPEFS_MAGIC: u64 = 0x5049_5045;

/// A path that the caller of the setuid program did not choose, and cannot redirect.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct RootPath(PathBuf);

impl std::ops::Deref for RootPath {
    type Target = Path;

    fn deref(&self) -> &Path {
        &self.0
    }
}

impl RootPath {
    pub fn fixed(path: &'static str) -> Self {
        Self(path.into())
    }

    pub fn configured(path: &AbsolutePath) -> Self {
        Self(path.to_path_buf())
    }

    /// Fails unless only root can change the file or redirect the path to it.
    pub fn checked(path: &Path) -> Result<Self> {
        let walk = PathWalk::new(path);
        walk.check_only_changeable_by(is_root).map(|()| Self(walk.resolved))
    }

    /// Accepts any path. The daemon and `sessionctl` are never setuid, so they trust their caller.
    pub fn from_operator(path: impl Into<PathBuf>) -> Self {
        Self(path.into())
    }

    /// The path of an entry in this directory. A name that could escape from it is rewritten.
    pub fn entry(&self, name: &str) -> Self {
        let is_plain = !matches!(name, "" | "." | "..") && !name.contains('/');
        Self(self.0.join(if is_plain {
            name.into()
        } else {
            format!("_{}", name.replace('/', "_"))
        }))
    }

    pub fn read(&self) -> io::Result<Vec<u8>> {
        fs::read(&self.0)
    }

    pub fn read_text(&self) -> io::Result<String> {
        Ok(String::from_utf8_lossy(&self.read()?).into())
    }

    pub fn open_to_read_and_write(&self) -> io::Result<File> {
        OpenOptions::new().read(true).write(true).open(&self.0)
    }

    /// Opens an `O_PATH` handle, which gives no access to the content. Links are followed.
    pub fn handle(&self) -> io::Result<File> {
        OpenOptions::new().read(true).custom_flags(libc::O_PATH).open(&self.0)
    }

    /// Like `handle`, but follows no link, since whoever can plant one could choose the file.
    pub fn handle_without_links(&self) -> io::Result<OwnedFd> {
        handle_without_links(&self.0).map(OwnedFd::from)
    }

    /// Opens a file for reading and writing. A missing file is created with mode 0600, so that no
    /// other user can open or lock it.
    pub fn open_private(&self) -> io::Result<File> {
        let mut options = OpenOptions::new();
        options.read(true).write(true).create(true).truncate(false).mode(0o600).open(&self.0)
    }

    pub fn write(&self, content: &str) -> io::Result<()> {
        fs::write(&self.0, content)
    }

    /// Replaces the file. Readers see the old or the new content, even with several writers.
    pub fn write_atomically(&self, content: &[u8], mode: u32) -> io::Result<()> {
        let temporary = self.0.with_extension(format!("{}.new", std::process::id()));
        let write = || {
            let mut options = OpenOptions::new();
            let mut file =
                options.write(true).create(true).truncate(true).mode(mode).open(&temporary)?;
            file.set_permissions(Permissions::from_mode(mode))?;
            file.write_all(content)?;
            fs::rename(&temporary, &self.0)
        };
        write().inspect_err(|_| _ = fs::remove_file(&temporary))
    }

    /// Renames the file, so that it has its new name even after a power failure.
    pub fn rename_durably(&self, to: &Self) -> io::Result<()> {
        fs::rename(&self.0, &to.0)?;
        File::open(to.with_file_name("."))?.sync_all()
    }

    /// Atomically makes this path a symbolic link to `name` in the same directory.
    pub fn link_to(&self, name: &str) -> io::Result<()> {
        let temporary = self.0.with_extension("new");
        let _ = fs::remove_file(&temporary);
        symlink(name, &temporary)?;
        fs::rename(temporary, &self.0)
    }

    pub fn remove(&self) -> io::Result<()> {
        fs::remove_file(&self.0)
    }

    pub fn remove_if_present(&self) -> Result<()> {
        match self.remove() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            removed => removed.context(self.display()),
        }
    }

    /// Creates the directory if it is missing, and checks that only our uid can write to it.
    pub fn make_directory(&self, mode: u32) -> Result<()> {
        let found = match fs::symlink_metadata(&self.0) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => DirBuilder::new()
                .recursive(true)
                .mode(mode)
                .create(&self.0)
                .and_then(|()| fs::symlink_metadata(&self.0)),
            found => found,
        };
        let found = found.context(format_args!("cannot make {}", self.display()))?;
        if !found.is_dir() || found.uid() != geteuid().as_raw() || found.mode() & 0o022 != 0 {
            bail!("{} must be a directory that only uid {} can write", self.display(), geteuid());
        }
        Ok(())
    }

    /// Listens on a new socket to which only `uid` can connect. `prepare` runs before they can.
    pub fn listen_for(
        &self,
        uid: u32,
        prepare: impl FnOnce(&UnixListener) -> nix::Result<()>,
    ) -> io::Result<UnixListener> {
        let _ = self.remove();
        let listener = UnixListener::bind(&self.0)?;
        prepare(&listener)?;
        fs::set_permissions(&self.0, Permissions::from_mode(0o600))?;
        chown(&self.0, Some(uid), None).map(|()| listener)
    }
}

/// Opens a path that a user chose, with that user's rights and not root's. It never waits, and
/// never makes a terminal the controlling one.
pub fn open_as(user: &Credentials, path: &Path, flags: OFlag) -> io::Result<File> {
    let _user_rights =
        (geteuid().is_root() && user.uid != 0).then(|| user.use_for_file_access()).transpose()?;
    let flags = flags | OFlag::O_CLOEXEC | OFlag::O_NOCTTY | OFlag::O_NONBLOCK;
    Ok(nix::fcntl::open(path, flags, Mode::empty())?.into())
}

/// Sets the mode of an open file, with the rights of `user`.
pub fn set_mode_as(user: &Credentials, file: &File, mode: u32) -> nix::Result<()> {
    let _user_rights = user.use_for_file_access()?;
    let mode = Mode::from_bits_truncate(mode);
    fchmodat(AT_FDCWD, &proc_fd_path(file), mode, FchmodatFlags::FollowSymlink)
}

/// Makes a hard link, with the rights of `user`. Each entry is an open directory and a name in it.
pub fn link_as(user: &Credentials, old: (&File, &Path), new: (&File, &Path)) -> nix::Result<()> {
    let _user_rights = user.use_for_file_access()?;
    unistd::linkat(old.0, old.1, new.0, new.1, AtFlags::empty())
}

/// Opens an `O_PATH` handle, which gives no access to the content, and follows no link on the way.
pub fn handle_without_links(path: &Path) -> io::Result<File> {
    let how = OpenHow::new().flags(OFlag::O_PATH | OFlag::O_CLOEXEC);
    Ok(openat2(AT_FDCWD, path, how.resolve(ResolveFlag::RESOLVE_NO_SYMLINKS))?.into())
}

/// Opens an `O_PATH` handle, and fails unless `path` still leads to the file `id`.
pub fn handle_of_known_file(path: &Path, id: FileId) -> io::Result<File> {
    let file = RootPath(path.into()).handle()?;
    if FileId::from(&file.metadata()?) != id {
        return Err(io::ErrorKind::NotFound.into());
    }
    Ok(file)
}

/// The name of a terminal, if it is in /dev or /dev/pts. The kernel reports the path by which the
/// caller opened the terminal, which could be anywhere.
pub fn terminal_name(terminal: impl AsFd) -> Option<RootPath> {
    let name = unistd::ttyname(terminal).ok()?;
    let dir = name.parent()?;
    (dir == Path::new("/dev") || dir == Path::new("/dev/pts")).then_some(RootPath(name))
}

/// Gives a terminal or an anonymous pipe to root, so that `uid` cannot reopen it. Returns false,
/// and changes nothing, if the file is of another kind or does not belong to `uid`.
pub fn take_from(uid: u32, file: &File) -> io::Result<bool> {
    let is_nameless_pipe = u64::try_from(fstatfs(file)?.filesystem_type().0) == Ok(PIPEFS_MAGIC);
    if file.metadata()?.uid() != uid || !(file.is_terminal() || is_nameless_pipe) {
        return Ok(false);
    }
    fchown(file, Some(0), None)?;
    file.set_permissions(Permissions::from_mode(0o600)).map(|()| true)
}

/// The file of a socket that sshd listens on, obtained from sshd's descriptor and not by name.
pub struct SocketFile(File);

impl SocketFile {
    pub fn of(listener: impl AsFd) -> nix::Result<Self> {
        Ok(Self(descriptor::socket_file(listener)?.into()))
    }

    /// Restricts the socket to root. sshd can still remove it, since the user owns the directory.
    pub fn take_for_root(&self) -> io::Result<()> {
        let path = proc_fd_path(&self.0);
        chown(&path, Some(0), Some(0))?;
        fs::set_permissions(&path, Permissions::from_mode(0o600))?;
        let found = self.0.metadata()?;
        if found.uid() != 0 || found.mode() & 0o077 != 0 {
            return Err(io::Error::other("the change is ignored"));
        }
        Ok(())
    }

    pub fn into_handle(self) -> File {
        self.0
    }
}

/// Creates a pipe, as (read end, write end). `uid` owns it, so that they can open `/dev/stdout`.
pub fn new_pipe(uid: u32) -> io::Result<(OwnedFd, OwnedFd)> {
    let (reading, writing) = unistd::pipe2(OFlag::O_CLOEXEC)?;
    fchown(&reading, Some(uid), None).map(|()| (reading, writing))
}

/// Creates a pseudo-terminal for `uid`, and returns its master, its slave and the slave's name.
pub fn new_terminal(uid: u32, gid: u32, mode: u32) -> io::Result<(File, File, PathBuf)> {
    let flags = OFlag::O_RDWR | OFlag::O_NOCTTY | OFlag::O_CLOEXEC | OFlag::O_NONBLOCK;
    let master = pty::posix_openpt(flags)?;
    pty::unlockpt(&master)?;
    let path = PathBuf::from(pty::ptsname_r(&master)?);
    let slave =
        OpenOptions::new().read(true).write(true).custom_flags(libc::O_NOCTTY).open(&path)?;
    if geteuid().is_root() {
        fchown(&slave, Some(uid), Some(gid))?;
    }
    slave.set_permissions(Permissions::from_mode(mode))?;
    Ok((OwnedFd::from(master).into(), slave, path))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_name_leads_out_of_its_directory() {
        let dir = RootPath::fixed("/run/x");
        for name in ["", ".", "..", "../y", "/etc/shadow", "a/b", "plain.json"] {
            assert_eq!(PathWalk::new(&dir.entry(name)).resolved.parent(), Some(&*dir), "{name}");
        }
        assert_eq!(*dir.entry("plain.json"), *Path::new("/run/x/plain.json"));
    }
}
