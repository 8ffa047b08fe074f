//! Looks up a program in a child process with the caller's ids, where root is denied access and the
//! caller is not. That happens on a FUSE mount, which serves only processes with all of its user's
//! ids, and in a directory that only capabilities in the caller's user namespace can open.
#![allow(clippy::disallowed_methods, reason = "it runs in a process that has become the caller")]

use super::{
    binfmt::HEAD_BYTES,
    caller::Caller,
    target::{ResolveError, Target},
};
use nix::{
    errno::Errno,
    fcntl::{AT_FDCWD, OFlag, OpenHow, ResolveFlag, openat2},
    sys::{
        prctl,
        stat::{FileStat, fstat},
    },
    unistd,
};
use std::{
    ffi::{CStr, CString},
    fs::File,
    io::{self, Read, Write},
    os::{
        fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd},
        unix::net::UnixStream,
    },
};
use sys::{credentials::Credentials, descriptor, forked_child};

/// The file that the child found.
pub struct LookupResult {
    pub handle: OwnedFd,
    pub head: [u8; HEAD_BYTES],
    /// Whether the host has this same file at the path that the kernel reports for it.
    pub is_on_host: bool,
}

/// Whether a lookup that was denied to us could succeed for the caller.
pub fn is_worth_trying(caller: &Caller) -> bool {
    let has_fuse = || {
        std::fs::read(caller.thread.path("mountinfo"))
            .is_ok_and(|mounts| mounts.windows(7).any(|part| part == b" - fuse"))
    };
    unistd::geteuid().is_root()
        && (!caller.thread.shares_namespace("user").unwrap_or(true) || has_fuse())
}

pub fn look(
    caller: &Caller,
    start: &OwnedFd,
    target: &Target,
    executable: bool,
) -> Result<LookupResult, ResolveError> {
    let failed = &ResolveError::cannot_inspect("look for it as the caller");
    let namespace = File::open(caller.thread.path("ns/user")).map_err(failed)?;
    let is_foreign = !caller.thread.shares_namespace("user").map_err(failed)?;
    let mut user = caller.status.access.clone();
    if is_foreign {
        user.uid =
            forked_child::owner_of(namespace.as_fd()).map_err(|errno| failed(errno.into()))?;
    }
    let path = CString::new(&target.path[..]).map_err(|_| Errno::ENOENT)?;
    let (mut ours, theirs) = UnixStream::pair().map_err(failed)?;
    let search = ChildLookup {
        user: &user,
        namespace: is_foreign.then(|| namespace.as_fd()),
        start,
        path: &path,
        follow: target.follow,
        executable,
    };
    let work = || search.report_to(&theirs).err().map_or(0, |errno| errno as u8);
    match forked_child::run([namespace.as_fd(), start.as_fd(), theirs.as_fd()], work)
        .map_err(|errno| failed(errno.into()))?
    {
        Some(0) => drop(theirs),
        Some(errno) => return Err(Errno::from_raw(errno).into()),
        None => return Err(failed(io::Error::other("the process that does so was killed"))),
    }
    let Ok(Some((is_on_host, Some(handle)))) = descriptor::receive(&ours) else {
        return Err(failed(io::ErrorKind::UnexpectedEof.into()));
    };
    let mut head = [0; HEAD_BYTES];
    ours.read_exact(&mut head).map_err(failed)?;
    Ok(LookupResult { handle, head, is_on_host: is_on_host == 1 })
}

/// The lookup that the forked child performs. It must not allocate.
struct ChildLookup<'a> {
    user: &'a Credentials,
    namespace: Option<BorrowedFd<'a>>,
    start: &'a OwnedFd,
    path: &'a CStr,
    follow: bool,
    executable: bool,
}

impl ChildLookup<'_> {
    fn report_to(&self, mut parent: &UnixStream) -> nix::Result<()> {
        self.user.switch_permanently()?;
        if let Some(namespace) = self.namespace {
            forked_child::enter(namespace).map_err(|_| Errno::EACCES)?;
        }
        // The child has a copy of the supervisor's memory, which the user must not read.
        prctl::set_dumpable(false)?;
        let scope = if self.path.to_bytes().starts_with(b"/") {
            ResolveFlag::RESOLVE_IN_ROOT
        } else {
            ResolveFlag::RESOLVE_NO_MAGICLINKS
        };
        let last_link = if self.follow { OFlag::empty() } else { OFlag::O_NOFOLLOW };
        let open = |flags: OFlag| {
            openat2(self.start, self.path, OpenHow::new().flags(flags | last_link).resolve(scope))
        };
        let handle = open(OFlag::O_PATH)?;
        let found = fstat(&handle)?;
        if found.st_mode & libc::S_IFMT != libc::S_IFREG {
            return Err(Errno::EACCES);
        }
        if self.executable {
            descriptor::may_execute(&handle)?;
        }
        // If the path leads to another file by now, the exec will fail its verification.
        let mut head = [0; HEAD_BYTES];
        if let Ok(file) = open(OFlag::O_RDONLY | OFlag::O_NONBLOCK | OFlag::O_NOCTTY) {
            unistd::read(file, &mut head)?;
        }
        descriptor::send(parent, is_on_the_host(&handle, &found).unwrap_or(false).into(), &handle)?;
        parent.write_all(&head).map_err(|_| Errno::EIO)
    }
}

fn is_on_the_host(handle: &OwnedFd, found: &FileStat) -> Option<bool> {
    let (mut link, mut path) = ([0; 32], [0; 4097]);
    write!(&mut link[..], "/proc/self/fd/{}", handle.as_raw_fd()).ok()?;
    forked_child::read_link_into(CStr::from_bytes_until_nul(&link).ok()?, &mut path[..4096])
        .ok()?;
    let how = OpenHow::new().flags(OFlag::O_PATH).resolve(ResolveFlag::RESOLVE_NO_SYMLINKS);
    let there =
        fstat(openat2(AT_FDCWD, CStr::from_bytes_until_nul(&path).ok()?, how).ok()?).ok()?;
    Some((there.st_dev, there.st_ino) == (found.st_dev, found.st_ino))
}
