//! The descriptors that a confined command inherits. The user chose them.
//!
//! They stay as they are, since a copy would not share a file's position, and a pipe would hide a
//! full disk. So they still lead to the login's mounts, where modes and owners can be changed.

use super::{allowance::Allowance, mounts::open_known_file};
use base::error::{Context, Result};
use host::{
    paths::{self, FileId},
    procfs::Process,
};
use nix::{
    fcntl::{FcntlArg, fcntl},
    sys::{
        socket::{
            AddressFamily, SockType, SockaddrLike, SockaddrStorage, getpeername, getsockopt,
            sockopt,
        },
        statfs::{DEVPTS_SUPER_MAGIC, fstatfs},
    },
};
use std::{
    fs::{File, Metadata},
    io::{self, IsTerminal},
    os::{
        fd::{AsRawFd, RawFd},
        unix::fs::{FileTypeExt, MetadataExt},
    },
    path::{Path, PathBuf},
};
use sys::{
    file::mount_of,
    inject::{Arg, Injector},
    pidfd::PidFd,
};

/// The minor numbers of /dev/null, /dev/zero, /dev/full, /dev/random and /dev/urandom.
const PUBLIC_DEVICES: [u32; 5] = [3, 5, 7, 8, 9];
/// Every open of this device creates another terminal.
const PTMX: libc::dev_t = libc::makedev(5, 2);

struct Descriptor {
    number: RawFd,
    /// The supervisor's copy, which shares its position and flags with the process's own.
    file: File,
    flags: i32,
    metadata: Metadata,
    path: PathBuf,
}

pub struct Descriptors {
    all: Vec<Descriptor>,
    pub has_unix_socket: bool,
}

impl Descriptors {
    /// Fails for a socket that the command could connect to an address of its choice.
    pub fn of(process: Process) -> Result<Self> {
        let read_all = || {
            let handle = PidFd::open(process.0)?;
            let read = |number| {
                let file = File::from(handle.duplicate(number)?);
                let path = paths::from_bytes(&process.link(&format!("fd/{number}"))?).into();
                let flags = fcntl(&file, FcntlArg::F_GETFL)?;
                Ok(Descriptor { number, flags, metadata: file.metadata()?, file, path })
            };
            process.descriptors()?.into_iter().map(read).collect::<io::Result<Vec<_>>>()
        };
        let all = read_all().context("cannot examine its open files")?;
        let mut has_unix_socket = false;
        for socket in all.iter().filter(|one| one.metadata.file_type().is_socket()) {
            let peer = getpeername::<SockaddrStorage>(socket.file.as_raw_fd());
            match (getsockopt(&socket.file, sockopt::SockType), peer) {
                (Ok(SockType::Stream), Ok(peer)) => {
                    has_unix_socket |= peer.family() == Some(AddressFamily::Unix)
                }
                _ => bail!(
                    "its descriptor {} is a socket that could reach other addresses",
                    socket.number
                ),
            }
        }
        Ok(Self { all, has_unix_socket })
    }

    /// Fails if a descriptor or the working directory is on a mount that the user may have made.
    /// In a namespace of their own, they can mount any file under a allowed directory, and Landlock
    /// would then allow it to whoever opens it from there.
    pub fn check_mounts(&self, process: Process) -> Result<()> {
        let is_known = |entry: &str| {
            let Ok(mount) = mount_of(&process.path(entry)) else { return false };
            mount_of(&process.path("root")) == Ok(mount)
                || [process, Process::current()].iter().any(|one| one.has_mount(mount))
        };
        if !is_known("cwd") {
            bail!("its working directory is on a mount that this login does not have");
        }
        let mut named = self
            .all
            .iter()
            .filter(|one| !one.is_nameless() && !one.is_public_device() && !one.is_terminal());
        match named.find(|one| !is_known(&format!("fd/{}", one.number))) {
            Some(Descriptor { number, .. }) => {
                bail!("its descriptor {number} is on a mount that this login does not have")
            }
            None => Ok(()),
        }
    }

    /// The terminals and files that the command may open again, as by the name /dev/stdin, and the
    /// access mode of each.
    pub fn with_access_modes(&self) -> impl Iterator<Item = (&File, i32)> {
        let has_a_name =
            |one: &&Descriptor| one.is_terminal() || one.is_stored_file() || one.is_named_pipe();
        self.all.iter().filter(has_a_name).map(|one| (&one.file, one.access_mode()))
    }

    pub fn errors_go_to_a_terminal(&self) -> bool {
        self.all.iter().any(|one| one.number == libc::STDERR_FILENO && one.is_terminal())
    }

    /// Returns a descriptor through which the command could change a mode, an owner or a time that
    /// neither the rule nor the user could. A device such as /dev/null has no position, and is
    /// opened on the command's read-only mounts instead.
    pub fn first_exposed(
        &self,
        injector: &mut Injector,
        allowance: &Allowance,
    ) -> Option<(RawFd, &Path)> {
        let mut exposed = self.all.iter().filter(|one| one.is_exposed(allowance));
        let stays = exposed.find(|one| !one.is_public_device() || one.replace(injector).is_err());
        stays.map(|one| (one.number, &*one.path))
    }
}

impl Descriptor {
    fn access_mode(&self) -> i32 {
        self.flags & (libc::O_ACCMODE | libc::O_PATH)
    }

    fn is_terminal(&self) -> bool {
        self.metadata.file_type().is_char_device()
            && self.metadata.rdev() != PTMX
            && self.file.is_terminal()
    }

    /// Whether this is an ordinary file. The kernel's own files, as in /proc and /sys, act on the
    /// rights of whoever opens them or writes to them. Their file systems have no blocks.
    fn is_stored_file(&self) -> bool {
        self.metadata.is_file() && fstatfs(&self.file).is_ok_and(|found| found.blocks() > 0)
    }

    fn is_named_pipe(&self) -> bool {
        self.metadata.file_type().is_fifo() && !self.is_nameless()
    }

    fn is_public_device(&self) -> bool {
        let devices = PUBLIC_DEVICES.map(|minor| libc::makedev(1, minor));
        self.metadata.file_type().is_char_device() && devices.contains(&self.metadata.rdev())
    }

    /// Whether this is a pipe, a socket or the like, or a deleted file that the user has opened.
    fn is_nameless(&self) -> bool {
        let is_deleted = self.metadata.is_file() && self.metadata.nlink() == 0;
        (self.path.is_relative() || is_deleted) && self.flags & libc::O_PATH == 0
    }

    fn is_exposed(&self, allowance: &Allowance) -> bool {
        // From a directory, `..` leads to every other file.
        if self.metadata.is_dir() || self.metadata.is_symlink() {
            return !allowance.write.contain("/");
        }
        // sudo makes a terminal for its command. Whoever can read and write one has all of it already.
        let is_own_terminal = || {
            self.is_terminal()
                && self.access_mode() == libc::O_RDWR
                && fstatfs(&self.file).is_ok_and(|of| of.filesystem_type() == DEVPTS_SUPER_MAGIC)
        };
        allowance.could_change_more_than_the_user(&self.metadata)
            && !self.is_nameless()
            && !is_own_terminal()
            && allowance.write.find(&self.file).is_none()
    }

    fn replace(&self, injector: &mut Injector) -> nix::Result<()> {
        let new = open_known_file(injector, &self.path, self.flags, FileId::from(&self.metadata))?;
        injector.call(libc::SYS_dup3, &[new, self.number].map(Arg::int)).map(drop)
    }
}
