//! Taking a user's ids and groups, either permanently or for one thread's file access.

use nix::{
    errno::Errno,
    unistd::{Gid, Uid, setfsgid, setfsuid, setresgid, setresuid},
};
use std::{cell::RefCell, marker::PhantomData};

#[cfg(any(target_arch = "arm", target_arch = "x86"))]
const SETGROUPS: libc::c_long = libc::SYS_setgroups32;
#[cfg(not(any(target_arch = "arm", target_arch = "x86")))]
const SETGROUPS: libc::c_long = libc::SYS_setgroups;

/// The id of the user and the group that own nothing.
pub const NOBODY: u32 = 65_534;

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Credentials {
    pub uid: u32,
    pub gid: u32,
    pub groups: Vec<u32>,
}

thread_local! {
    /// The groups that this thread last took. Root needs none, so they stay until others are
    /// needed.
    static TAKEN: RefCell<Option<Credentials>> = const { RefCell::new(None) };
}

impl Credentials {
    /// The primary group, and then the others.
    pub fn all_groups(&self) -> Vec<u32> {
        let others = self.groups.iter().copied().filter(|gid| *gid != self.gid);
        [self.gid].into_iter().chain(others).collect()
    }

    /// The C library's `setgroups` would change every thread.
    fn set_thread_groups(&self) -> nix::Result<()> {
        // SAFETY: the kernel reads as many ids as the vector holds.
        let result = unsafe { libc::syscall(SETGROUPS, self.groups.len(), self.groups.as_ptr()) };
        Errno::result(result).map(drop)
    }

    /// Makes a single-threaded process this user, with no way back. It allocates nothing.
    pub fn switch_permanently(&self) -> nix::Result<()> {
        let (uid, gid) = (Uid::from_raw(self.uid), Gid::from_raw(self.gid));
        self.set_thread_groups()?;
        setresgid(gid, gid, gid)?;
        setresuid(uid, uid, uid)
    }

    /// Like `switch_permanently`, but leaves a saved group id that has no rights. The kernel then
    /// lets none of the user's processes trace or read this one, whatever `fs.suid_dumpable` is.
    pub fn switch_keeping_saved_gid(&self) -> nix::Result<()> {
        let (uid, gid) = (Uid::from_raw(self.uid), Gid::from_raw(self.gid));
        let apart = Gid::from_raw(if self.gid == NOBODY { NOBODY - 1 } else { NOBODY });
        self.set_thread_groups()?;
        setresgid(gid, gid, apart)?;
        setresuid(uid, uid, uid)
    }

    /// Gives a thread of a root process this user's access to files, and no more. Its real and
    /// effective ids stay, so the user still cannot signal it.
    pub fn use_for_file_access(&self) -> nix::Result<FileAccessGuard> {
        TAKEN.with_borrow_mut(|taken| {
            if taken.as_ref() != Some(self) {
                *taken = None;
                self.set_thread_groups()?;
                setfsgid(Gid::from_raw(self.gid));
                *taken = Some(self.clone());
            }
            Ok::<_, Errno>(())
        })?;
        let uid = Uid::from_raw(self.uid);
        setfsuid(uid);
        let borrowed = FileAccessGuard { uid, _same_thread: PhantomData };
        // The call reports no error, only the previous id.
        if setfsuid(uid) == uid { Ok(borrowed) } else { Err(Errno::EPERM) }
    }
}

/// While this value exists, the thread accesses files as a user.
#[must_use]
pub struct FileAccessGuard {
    uid: Uid,
    _same_thread: PhantomData<*const ()>,
}

impl FileAccessGuard {
    pub fn as_root<T>(&self, access: impl FnOnce() -> T) -> T {
        setfsuid(Uid::from_raw(0));
        let result = access();
        setfsuid(self.uid);
        result
    }
}

impl Drop for FileAccessGuard {
    fn drop(&mut self) {
        setfsuid(Uid::from_raw(0));
    }
}
