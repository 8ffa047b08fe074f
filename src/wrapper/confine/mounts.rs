//! Gives a confined command mounts of its own, which are read-only outside `write`.

use super::allowance::Allowance;
use base::error::{Context, Result};
use host::{
    paths::{self, FileId},
    procfs::Process,
    root_files::RootPath,
};
use nix::errno::Errno;
use std::{
    fs::{self, File},
    os::{fd::RawFd, unix::fs::MetadataExt},
    path::Path,
    process::Command,
};
use sys::{
    file::mount_of,
    inject::{
        Arg::{self, Int, Text, Words},
        Injector,
    },
    ptrace::Stopped,
};

/// Where an editor, a pager or a console finds an empty directory that ends with it.
pub const SCRATCH: &str = "/run/session-wrapper/scratch";
pub const SHARED_MEMORY: &str = "/dev/shm";
const SCRATCH_VARIABLES: [&str; 3] = ["HOME=", "XDG_DATA_HOME=", "TMPDIR="];

const OPEN_TREE_CLONE: i32 = 1;
const MOVE_MOUNT_BOTH_EMPTY_PATHS: i32 = 0x04 | 0x40;
const MOUNT_ATTR_RDONLY: u64 = 1;
const MOUNT_ATTR_NODEV: u64 = 4;

#[derive(Clone, Copy)]
pub struct PrivateMounts {
    /// Whether /proc has none of the kernel's private files. Unless `list` includes it, it shows no
    /// other process either.
    pub has_own_proc: bool,
    pub has_own_shared_memory: bool,
    pub has_scratch: bool,
}

impl PrivateMounts {
    /// Returns `None`, and changes nothing, if this host lets no mount namespace be made.
    pub fn enter(
        injector: &mut Injector,
        allowance: &Allowance,
        login_has_landlock: bool,
    ) -> Result<Option<Self>> {
        let process = Process(injector.pid());
        let directory = WorkingDirectory::of(process).context("cannot read its directory")?;
        RootPath::fixed(SCRATCH).make_directory(0o755)?;
        let mounts = match login_has_landlock {
            true => Self::build_elsewhere(injector, allowance, paths::from_bytes(&directory.path)),
            false => Self::build(injector, allowance, paths::from_bytes(&directory.path)),
        };
        let Some(mounts) = mounts.context("cannot make its mounts")? else { return Ok(None) };
        directory.enter_again(injector, allowance).map(|()| Some(mounts))
    }

    fn build(
        injector: &mut Injector,
        allowance: &Allowance,
        directory: &Path,
    ) -> nix::Result<Option<Self>> {
        if injector.call(libc::SYS_unshare, &[Arg::int(libc::CLONE_NEWNS)]).is_err() {
            return Ok(None);
        }
        let is_limited = !allowance.write.contain("/");
        let mut copies = Vec::new();
        for allowed in allowance.write.iter().filter(|_| is_limited) {
            let id = FileId::from(&allowed.handle.metadata().map_err(|_| Errno::EIO)?);
            let place = open_known_file(injector, &allowed.path, libc::O_PATH, id)?;
            let flags =
                OPEN_TREE_CLONE | libc::AT_RECURSIVE | libc::AT_EMPTY_PATH | libc::O_CLOEXEC;
            let arguments = [Arg::int(place), Text(b""), Arg::int(flags)];
            copies.push((injector.open(libc::SYS_open_tree, &arguments)?, place));
        }
        restrict(injector, (libc::AT_FDCWD, b"/"), if is_limited { MOUNT_ATTR_RDONLY } else { 0 })?;
        for (copy, place) in copies {
            restrict(injector, (copy, b""), MOUNT_ATTR_NODEV)?;
            let flags = Arg::int(MOVE_MOUNT_BOTH_EMPTY_PATHS);
            let arguments = [Arg::int(copy), Text(b""), Arg::int(place), Text(b""), flags];
            injector.call(libc::SYS_move_mount, &arguments)?;
        }
        let lists_proc = allowance.list.contain("/proc");
        let own = Self {
            has_own_proc: !allowance.permits_reading("/proc")
                && (lists_proc || !allowance.reach_into("/proc")),
            has_own_shared_memory: !allowance.write.contain(SHARED_MEMORY)
                && !allowance.list.contain(SHARED_MEMORY)
                && !allowance.reach_into(SHARED_MEMORY)
                && !directory.starts_with(SHARED_MEMORY)
                && Path::new(SHARED_MEMORY).is_dir(),
            has_scratch: allowance.needs_scratch,
        };
        if own.has_own_proc {
            let options = if lists_proc { "" } else { "hidepid=ptraceable" };
            mount(injector, "proc", "/proc", libc::MS_RDONLY, options)?;
        }
        if own.has_own_proc && allowance.is_privileged() {
            hide_private_files_of_the_kernel(injector, "/proc".as_ref(), lists_proc)?;
            restrict(injector, (libc::AT_FDCWD, b"/proc"), MOUNT_ATTR_RDONLY | MOUNT_ATTR_NODEV)?;
        }
        if own.has_own_shared_memory {
            mount(injector, "tmpfs", SHARED_MEMORY, 0, "")?;
        }
        if own.has_scratch {
            mount(injector, "tmpfs", SCRATCH, 0, "mode=0777,size=64m,nr_inodes=4096")?;
        }
        Ok(Some(own))
    }

    /// Landlock forbids mounting, but not entering a namespace. So a child of the supervisor, which
    /// is outside the login's Landlock, makes the mounts. It runs none of its program's code.
    fn build_elsewhere(
        injector: &mut Injector,
        allowance: &Allowance,
        directory: &Path,
    ) -> nix::Result<Option<Self>> {
        let namespace_of =
            |injector: &Injector| Process(injector.pid()).open("ns/mnt").map_err(|_| Errno::ESRCH);
        let mut program = Command::new("/proc/self/exe");
        program.arg("--version");
        let Ok(mut child) = Stopped::spawn(program) else { return Ok(None) };
        let built = Injector::begin(&mut child).and_then(|mut builder| {
            if enter_namespace(&mut builder, namespace_of(injector)?).is_err() {
                return Ok(None);
            }
            let Some(mounts) = Self::build(&mut builder, allowance, directory)? else {
                return Ok(None);
            };
            enter_namespace(injector, namespace_of(&builder)?).map(|()| Some(mounts))
        });
        child.kill();
        built
    }
}

fn enter_namespace(injector: &mut Injector, namespace: File) -> nix::Result<()> {
    let fd = injector.pass(namespace)?;
    injector.call(libc::SYS_setns, &[fd, libc::CLONE_NEWNS].map(Arg::int))?;
    injector.call(libc::SYS_close, &[Arg::int(fd)]).map(drop)
}

/// Sets flags on the mounts at and under a place, and makes them private: a mount that the host makes
/// later would arrive writable.
fn restrict(injector: &mut Injector, (dir, path): (RawFd, &[u8]), set: u64) -> nix::Result<()> {
    let attributes = [set, 0, libc::MS_PRIVATE as _, 0];
    let flags = Arg::int(libc::AT_RECURSIVE | libc::AT_EMPTY_PATH);
    let arguments = [Arg::int(dir), Text(path), flags, Words(&attributes), Int(32)];
    injector.call(libc::SYS_mount_setattr, &arguments).map(drop)
}

fn mount(
    injector: &mut Injector,
    kind: &str,
    at: &str,
    flags: libc::c_ulong,
    options: &str,
) -> nix::Result<()> {
    let [kind, at, options] = [kind, at, options].map(|text| Text(text.as_bytes()));
    let flags = Int((flags | libc::MS_NOSUID | libc::MS_NODEV | libc::MS_NOEXEC) as i64);
    injector.call(libc::SYS_mount, &[kind, at, kind, flags, options]).map(drop)
}

/// Landlock can allow the directories of future processes only with all of /proc. So each directory
/// there is covered by an empty one, and each private file by a device that cannot be opened. With
/// `shows_settings`, /proc/sys and /proc/pressure only have their private files covered.
fn hide_private_files_of_the_kernel(
    injector: &mut Injector,
    dir: &Path,
    shows_settings: bool,
) -> nix::Result<()> {
    let is_top = dir == Path::new("/proc");
    for entry in fs::read_dir(dir).map_err(|_| Errno::EIO)? {
        let entry = entry.map_err(|_| Errno::EIO)?;
        if is_top && entry.file_name().as_encoded_bytes().iter().all(u8::is_ascii_digit) {
            continue;
        }
        let path = entry.path();
        // The settings of each network interface are many, and come and go.
        let is_shown = shows_settings
            && ["/proc/sys", "/proc/pressure"].iter().any(|top| path.starts_with(top))
            && !["conf", "neigh"].iter().any(|name| path.ends_with(name));
        let cover = match entry.metadata().map_err(|_| Errno::EIO)? {
            // The host has another file system there, which the command's /proc lacks.
            _ if path.ends_with("binfmt_misc") => continue,
            found if found.is_dir() && is_shown => {
                hide_private_files_of_the_kernel(injector, &path, true)?;
                continue;
            }
            found if found.is_dir() => SCRATCH,
            found if found.mode() & libc::S_IROTH == 0 => "/dev/null",
            _ => continue,
        };
        let bind = Int(libc::MS_BIND as i64);
        injector
            .call(libc::SYS_mount, &[Text(cover.as_bytes()), Arg::path(&path), Int(0), bind])?;
    }
    Ok(())
}

/// Makes the process open `path` through its current mounts. Fails unless that leads to the file
/// `id`, by no link.
pub fn open_known_file(
    injector: &mut Injector,
    path: &Path,
    flags: i32,
    id: FileId,
) -> nix::Result<RawFd> {
    let how = Words(&[(flags | libc::O_CLOEXEC) as u64, 0, libc::RESOLVE_NO_SYMLINKS]);
    let arguments = [Arg::int(libc::AT_FDCWD), Arg::path(path), how, Int(24)];
    let fd = injector.open(libc::SYS_openat2, &arguments)?;
    let is_it = path.is_absolute() && id.is_at(Process(injector.pid()).path(&format!("fd/{fd}")));
    if is_it { Ok(fd) } else { Err(Errno::ESTALE) }
}

struct WorkingDirectory {
    path: Vec<u8>,
    id: FileId,
    mount: u64,
}

impl WorkingDirectory {
    fn of(process: Process) -> std::io::Result<Self> {
        let mount = mount_of(&process.path("cwd"))?;
        Ok(Self { path: process.link("cwd")?, id: process.directory_id()?, mount })
    }

    /// `unshare` moves a process to the copy of its mount, but not onto one that is made over it.
    fn enter_again(&self, injector: &mut Injector, allowance: &Allowance) -> Result<()> {
        let (process, path) = (Process(injector.pid()), paths::from_bytes(&self.path));
        let has_moved =
            || Self::of(process).is_ok_and(|now| now.id == self.id && now.mount != self.mount);
        let is_covered = allowance.write.contain(path);
        if !is_covered && has_moved() {
            return Ok(());
        }
        // This can fail, as for root on NFS.
        if let Ok(fd) = open_known_file(injector, path, libc::O_PATH, self.id) {
            let _ = injector.call(libc::SYS_fchdir, &[Arg::int(fd)]);
        }
        if !has_moved() {
            bail!("its working directory cannot be reached by a path; change to another");
        }
        Ok(())
    }
}

/// Makes the scratch directory the command's home, unless it can write to its real one.
pub fn point_to_scratch(environment: &mut Vec<Vec<u8>>, allowance: &Allowance) {
    let home = environment.iter().find_map(|entry| entry.strip_prefix(b"HOME="));
    let keeps_home = home.is_some_and(|home| allowance.write.contain(paths::from_bytes(home)));
    for name in SCRATCH_VARIABLES.into_iter().filter(|name| !keeps_home || *name == "TMPDIR=") {
        environment.retain(|entry| !entry.starts_with(name.as_bytes()));
        environment.push([name, SCRATCH].concat().into());
    }
}

/// Whether `entry` is one that `point_to_scratch` makes.
pub fn is_scratch_variable(entry: &[u8]) -> bool {
    let name = entry.strip_suffix(SCRATCH.as_bytes());
    name.is_some_and(|name| SCRATCH_VARIABLES.map(str::as_bytes).contains(&name))
}
