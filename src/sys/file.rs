//! File properties that need a raw system call.

use nix::{NixPath, errno::Errno};
use std::{fs::File, os::fd::AsRawFd, path::Path};

/// Whether an access ACL may grant more than the file's modes show.
pub fn has_acl(path: &Path) -> bool {
    let size = path.with_nix_path(|path| {
        // SAFETY: both names are valid C strings, and a size of zero makes the call write nothing.
        unsafe {
            libc::lgetxattr(
                path.as_ptr(),
                c"system.posix_acl_access".as_ptr(),
                std::ptr::null_mut(),
                0,
            )
        }
    });
    size.is_ok_and(|size| size > 0)
}

pub fn device_of(path: &Path) -> nix::Result<u64> {
    location_of(path).map(|found| libc::makedev(found.stx_dev_major, found.stx_dev_minor))
}

/// The id of the mount through which `path` reaches its file.
pub fn mount_of(path: &Path) -> nix::Result<u64> {
    location_of(path).map(|found| found.stx_mnt_id)
}

/// Asks for no property of a file. FUSE answers this even to callers whom it denies all else.
fn location_of(path: &Path) -> nix::Result<libc::statx> {
    // SAFETY: the structure is plain integers.
    let mut found: libc::statx = unsafe { std::mem::zeroed() };
    // SAFETY: the path is a valid C string, and the call fills in one `statx`.
    let result = path.with_nix_path(|path| unsafe {
        libc::syscall(libc::SYS_statx, libc::AT_FDCWD, path.as_ptr(), 0, 0, &raw mut found)
    })?;
    Errno::result(result).map(|_| found)
}

/// Whether any process has the file open for writing, in which case the kernel grants no lease on it.
/// The answer is `false` if this process may not ask, as for another user's file.
pub fn has_writer(file: File) -> bool {
    const F_SETSIG: libc::c_int = 10;
    // SAFETY: both calls take integers. The lease ends when the file is closed, and a writer that
    // comes meanwhile causes `SIGURG`, which is ignored, in place of `SIGIO`.
    let result = unsafe {
        libc::fcntl(file.as_raw_fd(), F_SETSIG, libc::SIGURG);
        libc::fcntl(file.as_raw_fd(), libc::F_SETLEASE, libc::F_RDLCK)
    };
    Errno::result(result) == Err(Errno::EAGAIN)
}
