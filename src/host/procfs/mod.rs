//! Reading what the kernel says about a process in /proc.
//!
//! A process id can be reused between two reads. Code that acts on the result first rules that out,
//! by a pidfd, a ptrace stop or a pending notification.
#![allow(
    clippy::disallowed_methods,
    reason = "it opens fixed entries of /proc, by a process's number"
)]

pub mod parse;

use super::paths::FileId;
use base::sync::lock;
use nix::{
    errno::Errno,
    fcntl::{OFlag, OpenHow, ResolveFlag, openat2},
    sys::{
        stat::Mode,
        uio::{RemoteIoVec, process_vm_readv},
    },
    unistd::Pid,
};
pub use parse::{Stat, Status};
use std::{
    collections::{BTreeMap, HashMap},
    fs::{self, File},
    io::{self, IoSliceMut, Read},
    os::{
        fd::RawFd,
        unix::{ffi::OsStringExt, fs::FileExt},
    },
    path::{Path, PathBuf},
    sync::Mutex,
};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Process(pub Pid);

impl Process {
    pub fn current() -> Self {
        Self(Pid::this())
    }

    pub fn path(self, entry: &str) -> PathBuf {
        format!("/proc/{}/{entry}", self.0).into()
    }

    pub fn open(self, entry: &str) -> io::Result<File> {
        File::open(self.path(entry))
    }

    pub fn read(self, entry: &str) -> io::Result<Vec<u8>> {
        read_all(&self.open(entry)?)
    }

    pub fn link(self, entry: &str) -> io::Result<Vec<u8>> {
        Ok(fs::read_link(self.path(entry))?.into_os_string().into_vec())
    }

    pub fn status(self) -> io::Result<Status> {
        Status::parse(&self.read("status")?).ok_or(io::ErrorKind::InvalidData.into())
    }

    /// Whether the mount with this id is in the process's mount namespace.
    pub fn has_mount(self, id: u64) -> bool {
        let start = format!("{id} ");
        // Unlike most files of /proc, this one is read a page at a time.
        let table = fs::read(self.path("mountinfo")).unwrap_or_default();
        table.split(|byte| *byte == b'\n').any(|line| line.starts_with(start.as_bytes()))
    }

    pub fn seccomp_filters(self) -> io::Result<usize> {
        let status = String::from_utf8_lossy(&self.read("status")?).into_owned();
        let count = status.lines().find_map(|line| line.strip_prefix("Seccomp_filters:"));
        count.and_then(|count| count.trim().parse().ok()).ok_or(io::ErrorKind::InvalidData.into())
    }

    /// Opens an `O_PATH` handle of an absolute path, as the process's own mounts show it.
    pub fn handle_in_root(self, path: &Path) -> io::Result<File> {
        let how = OpenHow::new().flags(OFlag::O_PATH | OFlag::O_CLOEXEC);
        let how = how.resolve(ResolveFlag::RESOLVE_IN_ROOT | ResolveFlag::RESOLVE_NO_SYMLINKS);
        Ok(openat2(self.open("root")?, path, how)?.into())
    }

    pub fn stat(self) -> io::Result<Stat> {
        Stat::parse(&self.read("stat")?).ok_or(io::ErrorKind::InvalidData.into())
    }

    /// The arguments as they stand in the process's memory, where the process can change them.
    pub fn command_line(self) -> io::Result<Vec<Vec<u8>>> {
        Ok(parse::strings(&self.read("cmdline")?))
    }

    pub fn executable_id(self) -> io::Result<FileId> {
        FileId::at(self.path("exe"))
    }

    pub fn directory_id(self) -> io::Result<FileId> {
        FileId::at(self.path("cwd"))
    }

    pub fn descriptors(self) -> io::Result<Vec<RawFd>> {
        let names = fs::read_dir(self.path("fd"))?.flatten().map(|entry| entry.file_name());
        let listed: Vec<RawFd> = names.filter_map(|name| name.to_str()?.parse().ok()).collect();
        // A process that lists its own descriptors sees the one that the listing used.
        Ok(listed.into_iter().filter(|fd| self.link(&format!("fd/{fd}")).is_ok()).collect())
    }

    pub fn shares_namespace(self, kind: &'static str) -> io::Result<bool> {
        static OWN: Mutex<BTreeMap<&str, Vec<u8>>> = Mutex::new(BTreeMap::new());
        let entry = format!("ns/{kind}");
        let theirs = self.link(&entry)?;
        Ok(theirs
            == *lock(&OWN)
                .entry(kind)
                .or_insert_with(|| Self::current().link(&entry).unwrap_or_default()))
    }

    /// Reads up to the end of `buffer`, or fails with `EFAULT`.
    pub fn read_memory(self, address: u64, buffer: &mut [u8]) -> nix::Result<()> {
        let range =
            RemoteIoVec { base: address.try_into().map_err(|_| Errno::EFAULT)?, len: buffer.len() };
        match process_vm_readv(self.0, &mut [IoSliceMut::new(buffer)], &[range]) {
            Ok(count) if count == range.len => Ok(()),
            Ok(_) | Err(Errno::EFAULT) => Err(Errno::EFAULT),
            // `process_vm_readv` is faster, but some kernels and containers lack it.
            Err(_) => {
                let memory = nix::fcntl::open(
                    &self.path("mem"),
                    OFlag::O_RDONLY | OFlag::O_CLOEXEC,
                    Mode::empty(),
                )?;
                File::from(memory).read_exact_at(buffer, address).map_err(|_| Errno::EFAULT)
            }
        }
    }

    /// The process itself, then its parent, and so on upwards.
    pub fn self_and_ancestors(self) -> impl Iterator<Item = (Process, Stat)> {
        let with_stat = |process: Process| Some((process, process.stat().ok()?));
        std::iter::successors(with_stat(self), move |(_, child)| {
            // A "parent" that is younger than its child has only reused the parent's id.
            with_stat(Process(child.parent)).filter(|(_, parent)| parent.started <= child.started)
        })
        .take(4096)
    }

    /// Everything below this process that has not exited, parents first.
    pub fn descendants(self) -> Vec<(Process, Stat)> {
        let mut children: HashMap<Pid, Vec<(Process, Stat)>> = HashMap::new();
        for process in all_processes().into_iter().flatten() {
            if let Ok(stat) = process.stat() {
                children.entry(stat.parent).or_default().push((process, stat));
            }
        }
        let mut found = children.remove(&self.0).unwrap_or_default();
        let mut next = 0;
        while let Some((parent, _)) = found.get(next) {
            found.extend(children.remove(&parent.0).unwrap_or_default());
            next += 1;
        }
        found.retain(|(_, stat)| !stat.has_exited());
        found
    }

    /// Opens a pidfd, if this is still the process that began at `started`.
    pub fn open_pidfd(self, started: u64) -> Option<sys::pidfd::PidFd> {
        let handle = sys::pidfd::PidFd::open(self.0).ok()?;
        (self.stat().ok()?.started == started && handle.is_alive()).then_some(handle)
    }
}

pub fn all_processes() -> io::Result<impl Iterator<Item = Process>> {
    let names = fs::read_dir("/proc")?.flatten().map(|entry| entry.file_name());
    Ok(names.filter_map(|name| name.to_str()?.parse().ok()).map(Pid::from_raw).map(Process))
}

/// The name under which an open file can be opened again.
pub fn proc_fd_path(fd: impl std::os::fd::AsFd) -> PathBuf {
    format!("/proc/self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(&fd.as_fd())).into()
}

/// Converts a status from `waitpid` to the number that `$?` would show.
pub fn shell_status(raw: i32) -> u32 {
    (if libc::WIFSIGNALED(raw) { 128 + libc::WTERMSIG(raw) } else { libc::WEXITSTATUS(raw) }) as u32
}

/// Reads a file of /proc. The kernel fills the buffer if it can, so a short read is the last one.
pub fn read_all(mut file: &File) -> io::Result<Vec<u8>> {
    let mut content = Vec::new();
    loop {
        let filled = content.len();
        content.resize((2 * filled).max(2048), 0);
        let length = filled + file.read(&mut content[filled..])?;
        if length < content.len() {
            content.truncate(length);
            return Ok(content);
        }
    }
}
