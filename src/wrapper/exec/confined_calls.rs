//! The calls of a confined command that its seccomp filter cannot decide.
//!
//! A filter cannot tell a directory from a file, nor a command's own thread from another process.
//! So the login's filter reports these calls, whoever makes them. A path can change after it has been
//! checked, so the supervisor makes such a call itself, on the files that it has checked.

use super::{confined_open, pipeline::Pipeline};
use crate::caller_memory::Memory;
use caps::Capability;
use command::{caller::Caller, lookup, target::Target};
use host::{procfs::proc_fd_path, root_files};
use libc::{AT_FDCWD, AT_SYMLINK_FOLLOW, c_long};
use nix::{
    errno::Errno,
    sys::statvfs::{FsFlags, fstatvfs},
};
use rpc::proto::Confinement;
use std::{fs::File, os::unix::fs::MetadataExt};
use sys::{credentials::Credentials, file::mount_of, seccomp::Notification};

/// A path and the descriptor from which it starts, as a call's arguments.
type PathArgument = (u64, u64);
const FROM_CWD: u64 = AT_FDCWD as u64;

enum Answer {
    /// The kernel makes the call, with all of its checks.
    Proceed,
    Done(nix::Result<()>),
}

struct ConfinedCaller<'a> {
    pipeline: &'a Pipeline,
    call: &'a Notification<'a>,
    caller: &'a Caller,
    /// This is empty if the caller has hidden which program it runs.
    confinements: Vec<Confinement>,
}

impl Pipeline {
    pub(super) fn answer_for_confinement(&self, call: Notification) {
        let Ok(caller) = Caller::of(call.thread()) else { return };
        let Some(confinements) = self.confinements_of(&caller) else {
            call.proceed();
            return;
        };
        let confined =
            ConfinedCaller { pipeline: self, call: &call, caller: &caller, confinements };
        let answer = match (c_long::from(call.call().1), call.arguments()) {
            (libc::SYS_openat2, _) if confined.is_another_user() => {
                return confined_open::answer(&self.tracer, &caller, call);
            }
            (libc::SYS_openat2, _) => Answer::Proceed,
            #[cfg(target_arch = "x86_64")]
            (libc::SYS_chmod, [path, mode, ..]) => {
                confined.set_mode(confined.target((FROM_CWD, path)), mode)
            }
            (libc::SYS_fchmodat, [dir, path, mode, ..]) => {
                confined.set_mode(confined.target((dir, path)), mode)
            }
            (libc::SYS_fchmod, [fd, mode, ..]) => {
                confined.set_mode(Ok(Target::descriptor(fd as i32)), mode)
            }
            #[cfg(target_arch = "x86_64")]
            (libc::SYS_link, [old, new, ..]) => confined.link((FROM_CWD, old), (FROM_CWD, new), 0),
            (libc::SYS_linkat, [from, old, to, new, flags, _]) => {
                confined.link((from, old), (to, new), flags)
            }
            // The id of another thread could pass to any new process before the call is made. The kernel
            // keeps the calls below, but not this one, from a process with more capabilities.
            (libc::SYS_prlimit64, [id, ..]) => permit_if(
                [0, caller.process().0.as_raw(), call.thread().as_raw()].contains(&(id as i32)),
            ),
            (libc::SYS_setpriority | libc::SYS_ioprio_set, [_, id, ..]) | (_, [id, ..]) => {
                permit_if(
                    id as i32 == 0
                        || caller.process().path(&format!("task/{}", id as i32)).exists(),
                )
            }
        };
        match answer {
            Answer::Proceed => _ = call.proceed(),
            Answer::Done(result) => call.finish(result),
        }
    }

    /// Returns `None` if the caller is not confined.
    fn confinements_of(&self, caller: &Caller) -> Option<Vec<Confinement>> {
        if !caller.status.no_new_privs {
            return None;
        }
        match self.running.confinements_of(caller.thread) {
            Some(known) if known.is_empty() => None,
            found => Some(found.unwrap_or_default()),
        }
    }
}

fn permit_if(is_own_id: bool) -> Answer {
    if is_own_id { Answer::Proceed } else { Answer::Done(Err(Errno::EPERM)) }
}

impl ConfinedCaller<'_> {
    /// The login user gains nothing by a file that is setuid or setgid to their own ids.
    fn is_another_user(&self) -> bool {
        self.pipeline.confiner.user.is_exceeded_by(&self.caller.status)
    }

    fn has(&self, capability: Capability) -> bool {
        self.caller.status.capabilities & capability.bitmask() != 0
    }

    fn target(&self, (dir, path): PathArgument) -> nix::Result<Target> {
        let path = Memory::of(self.caller.thread).path(path)?;
        Ok(Target { dirfd: Some(dir as i32).filter(|dir| *dir != AT_FDCWD), ..Target::path(&path) })
    }

    fn open(&self, target: &Target) -> nix::Result<File> {
        let handle = lookup::handle_of(self.caller, target)?;
        // If the caller no longer waits, its id may have been reused.
        if self.call.is_pending() { Ok(handle.into()) } else { Err(Errno::ESRCH) }
    }

    /// Returns a handle of the file on the supervisor's mounts, if the caller may change it.
    fn find_writable(&self, file: &File) -> Option<File> {
        fstatvfs(file).ok().filter(|found| !found.flags().contains(FsFlags::ST_RDONLY))?;
        let find = |confinement| self.pipeline.confiner.writable_places(confinement).find(file);
        self.confinements.iter().map(find).collect::<Option<Vec<_>>>()?.pop()
    }

    /// Sets a mode that has a setuid or setgid bit. Those give nobody a right on a directory.
    fn set_mode(&self, target: nix::Result<Target>, mode: u64) -> Answer {
        if !self.is_another_user() {
            return Answer::Proceed;
        }
        let set = || {
            let file = self.open(&target?)?;
            let found = file.metadata().ok().filter(|found| found.is_dir()).ok_or(Errno::EPERM)?;
            let directory = self.find_writable(&file).ok_or(Errno::EROFS)?;
            // The kernel drops the setgid bit for a caller who is not in the directory's group.
            let owner = Credentials { uid: found.uid(), gid: found.gid(), groups: Vec::new() };
            let is_root = self.has(Capability::CAP_FOWNER);
            let user = if is_root { &owner } else { &self.caller.status.access };
            root_files::set_mode_as(user, &directory, mode as u32)
        };
        Answer::Done(set())
    }

    /// Each `write` directory is a mount of its own, and the kernel links only within one mount.
    fn link(&self, old: PathArgument, new: PathArgument, flags: u64) -> Answer {
        let entry = |argument| {
            let (directory, name) = self.target(argument).ok()?.split_off_name()?;
            Some((self.open(&directory).ok()?, name))
        };
        let across_mounts = || {
            let ((from, old), (to, new)) = (entry(old)?, entry(new)?);
            let is_link = proc_fd_path(&from).join(&old).is_symlink();
            if mount_of(&proc_fd_path(&from)) == mount_of(&proc_fd_path(&to))
                || !(flags == 0 || flags == AT_SYMLINK_FOLLOW as u64 && !is_link)
            {
                return None;
            }
            let (from, to) = (self.find_writable(&from)?, self.find_writable(&to)?);
            Some(root_files::link_as(&self.caller.status.access, (&from, &old), (&to, &new)))
        };
        across_mounts().map_or(Answer::Proceed, Answer::Done)
    }
}
