//! The descriptors that a confined command inherits. The user chose them.

use super::{grants::Grants, mounts::open_known_file, output_copies::OutputCopies};
use crate::{
    base::error::{Context, Result},
    host::{
        paths::{self, FileId},
        procfs::Process,
        root_files::handle_without_links,
    },
    sys::{
        file::mount_of,
        inject::{Arg, Injector},
        pidfd::PidFd,
    },
};
use nix::{
    errno::Errno,
    fcntl::{FcntlArg, fcntl},
    sys::{
        socket::{
            AddressFamily, SockType, SockaddrLike, SockaddrStorage, getpeername, getsockopt,
            sockopt,
        },
        statfs::fstatfs,
    },
};
use std::{
    collections::HashMap,
    fs::{File, Metadata},
    io::{self, IsTerminal, Seek},
    os::{
        fd::{AsRawFd, RawFd},
        unix::fs::{FileTypeExt, MetadataExt},
    },
    path::PathBuf,
};

/// The minor numbers of /dev/null, /dev/zero, /dev/full, /dev/random and /dev/urandom.
const PUBLIC_DEVICES: [u32; 5] = [3, 5, 7, 8, 9];
/// Opening this device again would create another terminal.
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
    /// In a namespace of their own, they can mount any file under a granted directory, and Landlock
    /// would then grant it to whoever opens it from there.
    pub fn check_mounts(&self, process: Process) -> Result<()> {
        let is_known = |entry: &str| {
            let Ok(mount) = mount_of(&process.path(entry)) else { return false };
            mount_of(&process.path("root")) == Ok(mount)
                || [process, Process::current()].iter().any(|one| one.has_mount(mount))
        };
        if !is_known("cwd") {
            bail!("its working directory is on a mount that this login does not have");
        }
        let mut named =
            self.all.iter().filter(|one| !one.is_nameless() && !one.is_harmless_device());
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
        self.all.iter().filter_map(|one| match one.flags & (libc::O_ACCMODE | libc::O_PATH) {
            _ if one.is_terminal() => Some((&one.file, libc::O_RDWR)),
            mode => one.is_stored_file().then_some((&one.file, mode)),
        })
    }

    /// The command's standard error, if it is a terminal or a pipe.
    fn place_for_errors(&self) -> Option<File> {
        let errors = self.all.iter().find(|one| one.number == libc::STDERR_FILENO)?;
        let is_stream = errors.is_terminal() || errors.metadata.file_type().is_fifo();
        errors.file.try_clone().ok().filter(|_| is_stream)
    }

    /// Replaces each descriptor that leads to a writable mount, through which the command could
    /// change a file's mode or owner. After an error, some may still lead there.
    pub fn move_to_new_mounts(
        &self,
        injector: &mut Injector,
        grants: &Grants,
        output_copies: &OutputCopies,
    ) -> io::Result<()> {
        let mut pipes = HashMap::new();
        for descriptor in self.all.iter().filter(|one| !one.may_stay(grants)) {
            let Descriptor { number, file, flags, metadata, .. } = descriptor;
            if !metadata.is_file() || flags & libc::O_ACCMODE == libc::O_RDONLY {
                descriptor.open_again(injector)?;
            } else if flags & libc::O_ACCMODE != libc::O_WRONLY || !descriptor.is_stored_file() {
                return Err(Errno::EROFS.into());
            } else if let Some(first) = pipes.get(&FileId::from(metadata)) {
                // Output and errors share one pipe, which keeps them in order.
                replace(injector, *number, *first)?;
            } else {
                let pipe = output_copies.start(file.try_clone()?, self.place_for_errors())?;
                injector.with_copy_of(pipe, |injector, pipe| replace(injector, *number, pipe))?;
                pipes.insert(FileId::from(metadata), *number);
            }
        }
        Ok(())
    }
}

impl Descriptor {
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

    /// Whether this is a device that a confined command may open anyway.
    fn is_harmless_device(&self) -> bool {
        let is_public =
            PUBLIC_DEVICES.map(|minor| libc::makedev(1, minor)).contains(&self.metadata.rdev());
        self.is_terminal() || (self.metadata.file_type().is_char_device() && is_public)
    }

    /// Whether this is a pipe, a socket or the like, or a deleted file that the user has opened.
    fn is_nameless(&self) -> bool {
        let is_deleted = self.metadata.is_file() && self.metadata.nlink() == 0;
        (self.path.is_relative() || is_deleted) && self.flags & libc::O_PATH == 0
    }

    /// Whether it does no harm if the command changes the mode or the owner of this file.
    fn may_stay(&self, grants: &Grants) -> bool {
        let is_at_its_path = || {
            let found = handle_without_links(&self.path).and_then(|handle| handle.metadata());
            found.is_ok_and(|found| FileId::from(&found) == FileId::from(&self.metadata))
        };
        self.is_nameless()
            || (self.metadata.is_file() && grants.permits_writing(&self.path) && is_at_its_path())
    }

    fn open_again(&self, injector: &mut Injector) -> io::Result<()> {
        let (kind, flags) = (self.metadata.file_type(), self.flags);
        // Opening anything else can have effects, or give more or less than the descriptor has.
        if !(self.is_stored_file() || kind.is_dir() || self.is_harmless_device()) {
            return Err(Errno::ENODEV.into());
        }
        let is_handle = flags & libc::O_PATH != 0;
        let opening = match is_handle {
            true => libc::O_PATH,
            false => flags & libc::O_ACCMODE | libc::O_NOCTTY | libc::O_NONBLOCK,
        };
        let new = open_known_file(injector, &self.path, opening, FileId::from(&self.metadata))?;
        let mut take_over = || -> io::Result<()> {
            if !is_handle {
                injector.call(libc::SYS_fcntl, &[new, libc::F_SETFL, flags].map(Arg::int))?;
            }
            if !is_handle && kind.is_file() {
                let position = Arg::Int((&self.file).stream_position()? as i64);
                injector.call(libc::SYS_lseek, &[Arg::int(new), position])?;
            }
            Ok(replace(injector, self.number, new)?)
        };
        let result = take_over();
        injector.close(new)?;
        result
    }
}

fn replace(injector: &mut Injector, old: RawFd, new: RawFd) -> nix::Result<()> {
    injector.call(libc::SYS_dup3, &[new, old].map(Arg::int)).map(drop)
}
