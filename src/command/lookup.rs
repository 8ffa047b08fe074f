//! Finding the file that a path leads to for the caller: from the caller's root, working directory
//! or descriptor, with the caller's permissions, and with the caller's own `/proc/self`.
#![allow(clippy::disallowed_methods, reason = "it follows an exec's path with the caller's rights")]

use super::{
    binfmt::HEAD_BYTES,
    caller::Caller,
    lookup_as_caller::{self, LookupResult},
    target::{ResolveError, Target},
};
use caps::{CapSet, Capability};
use host::{
    paths::{self, FileId, naming::UNNAMED},
    procfs::{Process, proc_fd_path},
};
use nix::{
    errno::Errno,
    fcntl::{AT_FDCWD, AtFlags, OFlag, OpenHow, ResolveFlag, openat, openat2, readlinkat},
    sys::{
        stat::{Mode, fstat, fstatat},
        statfs::{PROC_SUPER_MAGIC, fstatfs},
    },
};
use std::{
    fs::{self, File},
    io::{self, Read},
    os::{
        fd::{AsFd, BorrowedFd, OwnedFd},
        unix::{ffi::OsStringExt, fs::MetadataExt},
    },
    path::PathBuf,
};
use sys::{credentials::FileAccessGuard, descriptor::may_execute};

const HANDLE: OFlag = OFlag::O_PATH.union(OFlag::O_CLOEXEC);
const PROC_ROOT_INODE: u64 = 1;

/// A regular file. It is held open, so that its inode number cannot be reused.
pub struct ProgramFile {
    handle: File,
    id: FileId,
    /// The number of hard links to the file.
    pub links: u64,
    pub mode: u32,
    owner: u32,
    /// The path that the kernel reports, which may be one of another mount namespace.
    pub path: PathBuf,
    /// In the supervisor's own mount namespace, `path` leads to this very file.
    pub is_on_host: bool,
    /// The file is not on the host, but it has the same bytes as the program that was at `path`.
    pub is_a_copy: bool,
    /// The start of the file, padded with zeroes as the kernel pads it.
    pub head: [u8; HEAD_BYTES],
}

impl AsFd for ProgramFile {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.handle.as_fd()
    }
}

impl ProgramFile {
    pub fn executable_of(process: Process) -> io::Result<Self> {
        let mut located =
            Self::new(openat(AT_FDCWD, &process.path("exe"), HANDLE, Mode::empty())?.into())?;
        located.is_on_host = located.open_by_path(HANDLE).is_some();
        Ok(located)
    }

    fn found(handle: OwnedFd) -> Result<Self, ResolveError> {
        Self::new(handle.into()).map_err(ResolveError::cannot_inspect("name the program"))
    }

    pub fn new(handle: File) -> io::Result<Self> {
        let (id, links, mode, owner) = match handle.metadata() {
            Ok(found) => (FileId::from(&found), found.nlink(), found.mode(), found.uid()),
            // Root cannot stat a file on a user's FUSE mount. The lookup has seen that it is
            // regular.
            Err(_) => (FileId::at(proc_fd_path(&handle))?, 1, libc::S_IFREG, u32::MAX),
        };
        let path = fs::read_link(proc_fd_path(&handle))?;
        Ok(Self {
            handle,
            id,
            links,
            mode,
            owner,
            path,
            is_on_host: false,
            is_a_copy: false,
            head: [0; HEAD_BYTES],
        })
    }

    pub fn is_setuid(&self) -> bool {
        self.mode & libc::S_ISUID != 0
    }

    pub fn is_setuid_root(&self) -> bool {
        self.is_setuid() && self.owner == 0 && self.is_on_host
    }

    pub fn id(&self) -> FileId {
        self.id
    }

    /// Opens `path` in the supervisor's own mount namespace, if it leads to this file.
    fn open_by_path(&self, flags: OFlag) -> Option<File> {
        let how = OpenHow::new().flags(flags).resolve(ResolveFlag::RESOLVE_NO_SYMLINKS);
        let file = File::from(openat2(AT_FDCWD, &self.path, how).ok()?);
        (self.path.is_absolute() && FileId::from(&file.metadata().ok()?) == self.id())
            .then_some(file)
    }

    /// The path that the file has, or had before it was deleted.
    pub fn apparent_path(&self) -> &[u8] {
        let path = paths::to_bytes(&self.path);
        path.strip_suffix(b" (deleted)").filter(|_| !self.is_on_host).unwrap_or(path)
    }

    pub fn name(&self) -> Vec<u8> {
        [if self.is_on_host { b"" } else { UNNAMED.as_bytes() }, self.apparent_path()].concat()
    }

    /// Sets `is_on_host` and `head`, using the current thread's permissions. Returns whether the
    /// file is on the host and could be read.
    fn inspect(&mut self) -> bool {
        // Without O_NONBLOCK, a lease on the file would make the open wait.
        let flags = OFlag::O_RDONLY | OFlag::O_NONBLOCK | OFlag::O_NOCTTY | OFlag::O_CLOEXEC;
        let by_path = self.open_by_path(flags);
        self.is_on_host =
            self.is_on_host || by_path.is_some() || self.open_by_path(HANDLE).is_some();
        let file = by_path.or_else(|| {
            Some(openat(AT_FDCWD, &proc_fd_path(&self.handle), flags, Mode::empty()).ok()?.into())
        });
        file.is_some_and(|mut file| file.read(&mut self.head).is_ok()) && self.is_on_host
    }
}

/// `executable` is false for a file that is only mapped, as by the dynamic loader.
pub fn locate(
    caller: &Caller,
    target: &Target,
    executable: bool,
) -> Result<ProgramFile, ResolveError> {
    let start = start_of(caller, target)?;
    match locate_from(&start, caller, target, executable) {
        Err(ResolveError::KernelWouldFail(Errno::EACCES))
            if !target.path.is_empty() && lookup_as_caller::is_worth_trying(caller) =>
        {
            let LookupResult { handle, head, is_on_host } =
                lookup_as_caller::look(caller, &start, target, executable)?;
            Ok(ProgramFile { head, is_on_host, ..ProgramFile::found(handle)? })
        }
        located => located,
    }
}

/// Opens an `O_PATH` handle of a file of any kind.
pub fn handle_of(caller: &Caller, target: &Target) -> Result<OwnedFd, ResolveError> {
    walk_as(caller, &start_of(caller, target)?, target).map(|(handle, _)| handle)
}

fn start_of(caller: &Caller, target: &Target) -> Result<OwnedFd, ResolveError> {
    match target.dirfd {
        _ if target.path.is_empty() && !target.empty_path => Err(Errno::ENOENT.into()),
        _ if target.path.starts_with(b"/") => anchor(caller, "root"),
        None => anchor(caller, "cwd"),
        Some(fd) => anchor(caller, &format!("fd/{fd}")).map_err(|_| Errno::EBADF.into()),
    }
}

/// Whether a word is more likely a file's name than a secret: the caller has a file of that name, or
/// it is a path into a directory that exists. A bare name of a directory is a common password.
pub fn names_a_file(caller: &Caller, word: &[u8]) -> bool {
    let start = anchor(caller, if word.starts_with(b"/") { "root" } else { "cwd" });
    let (Ok(start), Ok(_user)) = (start, caller.impersonate()) else { return false };
    let kind = |path: &[u8]| {
        let relative = [b"./", path].concat();
        let found = fstatat(&start, &relative[..], AtFlags::AT_NO_AUTOMOUNT).ok()?;
        Some(found.st_mode & libc::S_IFMT)
    };
    match word.iter().rposition(|byte| *byte == b'/') {
        None => kind(word) == Some(libc::S_IFREG),
        Some(last) => {
            kind(word).is_some() || (last > 0 && kind(&word[..last]) == Some(libc::S_IFDIR))
        }
    }
}

/// The thread keeps the caller's permissions for as long as the second result exists.
fn walk_as(
    caller: &Caller,
    start: &OwnedFd,
    target: &Target,
) -> Result<(OwnedFd, Option<FileAccessGuard>), ResolveError> {
    let user = caller.impersonate().map_err(|errno| {
        ResolveError::cannot_inspect("take the caller's permissions")(errno.into())
    })?;
    let own_start =
        || start.try_clone().map_err(ResolveError::cannot_inspect("see the caller's directories"));
    let handle = match quick_walk(start, target) {
        _ if target.path.is_empty() => own_start()?,
        Err(Errno::EXDEV | Errno::ELOOP | Errno::EAGAIN) => {
            Walker { caller, user: user.as_ref() }.walk(own_start()?, target)?
        }
        walked => walked?,
    };
    Ok((handle, user))
}

fn locate_from(
    start: &OwnedFd,
    caller: &Caller,
    target: &Target,
    executable: bool,
) -> Result<ProgramFile, ResolveError> {
    let (handle, user) = walk_as(caller, start, target)?;
    let mut located = ProgramFile::found(handle)?;
    match located.mode & libc::S_IFMT {
        libc::S_IFLNK => return Err(Errno::ELOOP.into()),
        libc::S_IFREG if executable => may_execute(&located.handle)?,
        libc::S_IFREG => {}
        _ => return Err(Errno::EACCES.into()),
    }
    // Only root can read an execute-only program, and on NFS only the user can. A script that
    // neither can read fails verification. Root reads no file that the caller cannot execute.
    if !located.inspect() && user.is_some() && executable {
        drop(user);
        located.inspect();
    }
    Ok(located)
}

fn anchor(caller: &Caller, entry: &str) -> Result<OwnedFd, ResolveError> {
    let opened = openat(AT_FDCWD, &caller.thread.path(entry), HANDLE, Mode::empty());
    opened
        .map_err(|errno| ResolveError::cannot_inspect("see the caller's directories")(errno.into()))
}

/// Resolves a path in one call. That works if the path stays on one mount, and so out of /proc.
fn quick_walk(start: &OwnedFd, target: &Target) -> nix::Result<OwnedFd> {
    let scope = if target.path.starts_with(b"/") {
        ResolveFlag::RESOLVE_IN_ROOT
    } else {
        ResolveFlag::RESOLVE_BENEATH
    };
    let flags = if target.follow { HANDLE } else { HANDLE | OFlag::O_NOFOLLOW };
    let how = OpenHow::new()
        .flags(flags)
        .resolve(scope | ResolveFlag::RESOLVE_NO_XDEV | ResolveFlag::RESOLVE_NO_MAGICLINKS);
    match openat2(start, &target.path[..], how) {
        Err(_) if !target.path.starts_with(b"/") && is_proc(start) => Err(Errno::EXDEV),
        walked => walked,
    }
}

fn is_proc(fd: impl AsFd) -> bool {
    fstatfs(fd).is_ok_and(|found| found.filesystem_type() == PROC_SUPER_MAGIC)
}

struct Walker<'a> {
    caller: &'a Caller,
    user: Option<&'a FileAccessGuard>,
}

impl Walker<'_> {
    fn walk(&self, start: OwnedFd, target: &Target) -> Result<OwnedFd, ResolveError> {
        // A trailing slash asks for a directory, as "/." does.
        let parts = |path: &[u8]| -> Vec<Vec<u8>> {
            let end = path.ends_with(b"/").then_some(&b"."[..]);
            path.split(|byte| *byte == b'/')
                .filter(|part| !part.is_empty())
                .chain(end)
                .rev()
                .map(Vec::from)
                .collect()
        };
        let root = || self.as_root(|| anchor(self.caller, "root"));
        let identity = |fd: &OwnedFd| fstat(fd).map(|found| (found.st_dev, found.st_ino));
        let (mut here, mut ahead, mut links) = (start, parts(&target.path), 0);
        // A process may always look into its own directory in /proc, whatever the modes say.
        let mut in_own_proc = false;
        while let Some(part) = ahead.pop() {
            if part == b".." && identity(&here)? == identity(&root()?)? {
                continue;
            }
            if let Some(own) = self.own_proc_directory(&here, &part) {
                here = self.as_root(|| openat(AT_FDCWD, &own, HANDLE, Mode::empty()))?;
                in_own_proc = true;
                continue;
            }
            in_own_proc &= part != b"..";
            let open = |flags| {
                let open = || openat(&here, &part[..], flags, Mode::empty());
                if in_own_proc { self.as_root(open) } else { open() }
            };
            // Only asking for a directory triggers an automount.
            let next = match open(HANDLE | OFlag::O_NOFOLLOW | OFlag::O_DIRECTORY) {
                Err(Errno::ENOTDIR) => open(HANDLE | OFlag::O_NOFOLLOW),
                directory => directory,
            }?;
            if fstat(&next)?.st_mode & libc::S_IFMT != libc::S_IFLNK
                || (ahead.is_empty() && !target.follow)
            {
                here = next;
                continue;
            }
            links += 1;
            if links > paths::MAX_LINKS {
                return Err(Errno::ELOOP.into());
            }
            if is_proc(&here) && identity(&here)?.1 != PROC_ROOT_INODE {
                // These links lead to an open file, not to a name. Only the kernel can follow one.
                here =
                    if in_own_proc { open(HANDLE) } else { self.without_ptrace(|| open(HANDLE)) }?;
                in_own_proc = false;
                continue;
            }
            let link = readlinkat(&next, "")?.into_vec();
            if link.starts_with(b"/") {
                here = root()?;
            }
            ahead.extend(parts(&link));
        }
        Ok(here)
    }

    fn own_proc_directory(&self, here: &OwnedFd, part: &[u8]) -> Option<PathBuf> {
        let process = self.caller.process();
        let own = match part {
            b"self" => process.path(""),
            b"thread-self" => process.path(&format!("task/{}", self.caller.thread.0)),
            _ => return None,
        };
        (is_proc(here) && fstat(here).ok()?.st_ino == PROC_ROOT_INODE).then_some(own)
    }

    fn as_root<T>(&self, access: impl FnOnce() -> T) -> T {
        match self.user {
            Some(user) => user.as_root(access),
            None => access(),
        }
    }

    /// `CAP_SYS_PTRACE` would let the caller follow the /proc links of every process.
    fn without_ptrace(
        &self,
        access: impl FnOnce() -> nix::Result<OwnedFd>,
    ) -> nix::Result<OwnedFd> {
        if self.user.is_none() {
            return access();
        }
        caps::drop(None, CapSet::Effective, Capability::CAP_SYS_PTRACE)
            .map_err(|_| Errno::EACCES)?;
        let result = access();
        caps::raise(None, CapSet::Effective, Capability::CAP_SYS_PTRACE)
            .map_err(|_| Errno::EACCES)?;
        result
    }
}
