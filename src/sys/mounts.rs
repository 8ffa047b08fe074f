//! System calls to create a private mount namespace, and to make its mounts read-only.

use super::created;
use nix::errno::Errno;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};

const RECURSIVE: libc::c_uint = libc::AT_RECURSIVE as _;

/// The kernel's `struct mount_attr`.
#[repr(C)]
#[derive(Default)]
struct Attributes {
    set: u64,
    clear: u64,
    propagation: u64,
    user_namespace: u64,
}

/// Enters a new mount namespace, which receives the host's mount changes but exports none.
pub fn unshare_mounts() -> nix::Result<()> {
    // SAFETY: the call takes no pointer.
    Errno::result(unsafe { libc::unshare(libc::CLONE_NEWNS) })?;
    change_all(&Attributes { propagation: libc::MS_SLAVE as _, ..Attributes::default() })
}

pub fn make_all_read_only() -> nix::Result<()> {
    const READ_ONLY: u64 = 1;
    change_all(&Attributes { set: READ_ONLY, ..Attributes::default() })
}

fn change_all(attributes: &Attributes) -> nix::Result<()> {
    let (root, size) = (c"/".as_ptr(), size_of::<Attributes>());
    let attributes = std::ptr::from_ref(attributes);
    // SAFETY: the kernel reads a C string, and a structure of the size that it is told.
    let result = unsafe {
        libc::syscall(libc::SYS_mount_setattr, libc::AT_FDCWD, root, RECURSIVE, attributes, size)
    };
    Errno::result(result).map(drop)
}

/// Makes a detached copy of the mounts at and under `place`.
pub fn copy(place: impl AsFd) -> nix::Result<OwnedFd> {
    const CLONE: libc::c_uint = 1;
    let flags = CLONE | RECURSIVE | (libc::O_CLOEXEC | libc::AT_EMPTY_PATH) as libc::c_uint;
    let place = place.as_fd().as_raw_fd();
    // SAFETY: the kernel reads a C string, and returns a new descriptor.
    unsafe { created(libc::syscall(libc::SYS_open_tree, place, c"".as_ptr(), flags)) }
}

pub fn attach(copy: OwnedFd, place: impl AsFd) -> nix::Result<()> {
    const BOTH_PATHS_EMPTY: libc::c_uint = 0x04 | 0x40;
    let (from, to, empty) = (copy.as_raw_fd(), place.as_fd().as_raw_fd(), c"".as_ptr());
    // SAFETY: the kernel reads two C strings.
    let result =
        unsafe { libc::syscall(libc::SYS_move_mount, from, empty, to, empty, BOTH_PATHS_EMPTY) };
    Errno::result(result).map(drop)
}
