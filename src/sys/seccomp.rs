//! Loading a seccomp filter, and receiving and answering its notifications.

use super::{created, retry};
use nix::{errno::Errno, unistd::Pid};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

const SET_FLAGS: libc::Ioctl = libc::_IOW::<u64>(b'!' as u32, 4);
const SYNC_WAKE_UP: libc::c_ulong = 1;
/// The kernel's private "restart this call, whatever the signal handler's flags".
const ERESTARTNOINTR: i32 = 513;

/// Puts the calling thread under `program` and returns the listener. Allocates nothing.
pub fn install(program: &'static [u8]) -> nix::Result<OwnedFd> {
    let description = libc::sock_fprog {
        len: (program.len() / size_of::<libc::sock_filter>()) as u16,
        filter: program.as_ptr().cast_mut().cast(),
    };
    let load = |flags: libc::c_ulong| {
        // SAFETY: the kernel copies the `len` instructions, and returns a new descriptor.
        unsafe {
            created(libc::syscall(
                libc::SYS_seccomp,
                libc::SECCOMP_SET_MODE_FILTER,
                flags,
                &raw const description,
            ))
        }
    };
    // Without SPEC_ALLOW, kernels before 5.16 slow the whole session with mitigations that a
    // plain login does not get.
    let flags = libc::SECCOMP_FILTER_FLAG_NEW_LISTENER | libc::SECCOMP_FILTER_FLAG_SPEC_ALLOW;
    match load(flags | libc::SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV) {
        // Kernels before 5.19 lack the flag. A signal can then fail an exec that awaits its
        // verdict.
        Err(Errno::EINVAL) => load(flags),
        result => result,
    }
}

/// Whether the kernel can hold an exec's signals back while it waits for a verdict.
pub fn has_killable_wait() -> bool {
    let flags =
        libc::SECCOMP_FILTER_FLAG_NEW_LISTENER | libc::SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV;
    // SAFETY: the kernel checks the flags and then fails on the null program.
    let result = unsafe {
        libc::syscall(
            libc::SYS_seccomp,
            libc::SECCOMP_SET_MODE_FILTER,
            flags,
            std::ptr::null::<u8>(),
        )
    };
    Errno::result(result) == Err(Errno::EFAULT)
}

/// The errno with which a `prctl` option unknown to the kernel fails.
pub fn unknown_prctl_errno(option: i32) -> i32 {
    // SAFETY: no argument is a pointer.
    unsafe { libc::syscall(libc::SYS_prctl, libc::c_long::from(option), 0, 0, 0, 0) };
    Errno::last_raw()
}

pub struct Listener(pub OwnedFd);

impl Listener {
    /// Makes the caller and the supervisor wake each other on the same processor. Kernels before
    /// 6.6 refuse this, which does no harm.
    pub fn enable_same_cpu_wakeup(&self) {
        self.set_flags(SYNC_WAKE_UP);
    }

    fn set_flags(&self, flags: libc::c_ulong) {
        // SAFETY: this request takes its argument by value.
        unsafe { libc::ioctl(self.0.as_raw_fd(), SET_FLAGS, flags) };
    }

    /// Waits for a call. `ENOENT` means that its caller gave up, or that no caller is left.
    pub fn receive(&self) -> nix::Result<Notification<'_>> {
        retry(|| {
            // SAFETY: the structure is plain integers, and the kernel wants it zeroed.
            let mut raw: libc::seccomp_notif = unsafe { std::mem::zeroed() };
            // SAFETY: the request fills in one `seccomp_notif`.
            let result = unsafe {
                libc::ioctl(self.0.as_raw_fd(), libc::SECCOMP_IOCTL_NOTIF_RECV, &raw mut raw)
            };
            Errno::result(result).map(|_| Notification { listener: self, raw })
        })
    }
}

/// A call that has been received, and that waits until it is taken up again.
pub struct DeferredCall(libc::seccomp_notif);

impl DeferredCall {
    pub fn resume(self, listener: &Listener) -> Notification<'_> {
        Notification { listener, raw: self.0 }
    }
}

impl AsFd for Listener {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// A system call that waits for its answer. Dropping it refuses the call.
pub struct Notification<'a> {
    listener: &'a Listener,
    raw: libc::seccomp_notif,
}

impl Notification<'_> {
    pub fn thread(&self) -> Pid {
        Pid::from_raw(self.raw.pid as i32)
    }

    /// The `AUDIT_ARCH_*` value and the number of the call.
    pub fn call(&self) -> (u32, i32) {
        (self.raw.data.arch, self.raw.data.nr)
    }

    pub fn arguments(&self) -> [u64; 6] {
        self.raw.data.args
    }

    /// Whether the caller still waits. If it does, its id has not been reused so far.
    pub fn is_pending(&self) -> bool {
        let (fd, request) = (self.listener.0.as_raw_fd(), libc::SECCOMP_IOCTL_NOTIF_ID_VALID);
        // SAFETY: the request reads one `u64`.
        retry(|| Errno::result(unsafe { libc::ioctl(fd, request, &raw const self.raw.id) })).is_ok()
    }

    /// Makes `file` the caller's standard error, unless the caller no longer waits.
    pub fn replace_stderr(&self, file: BorrowedFd) {
        let addition = libc::seccomp_notif_addfd {
            id: self.raw.id,
            flags: libc::SECCOMP_ADDFD_FLAG_SETFD as u32,
            srcfd: file.as_raw_fd() as u32,
            newfd: libc::STDERR_FILENO as u32,
            newfd_flags: 0,
        };
        let (fd, request) = (self.listener.0.as_raw_fd(), libc::SECCOMP_IOCTL_NOTIF_ADDFD);
        // SAFETY: the request reads one `seccomp_notif_addfd`.
        _ = retry(|| Errno::result(unsafe { libc::ioctl(fd, request, &raw const addition) }));
    }

    /// Lets the call go ahead. Returns false if the caller no longer waited.
    pub fn proceed(self) -> bool {
        self.answer(0, libc::SECCOMP_USER_NOTIF_FLAG_CONTINUE as u32)
    }

    /// The same for a thread that has more to do, so that the caller should take another processor.
    pub fn proceed_on_another_cpu(self) {
        let listener = self.listener;
        listener.set_flags(0);
        self.proceed();
        listener.enable_same_cpu_wakeup();
    }

    pub fn defer(self) -> DeferredCall {
        DeferredCall(std::mem::ManuallyDrop::new(self).raw)
    }

    pub fn fail(self, errno: Errno) {
        self.answer(errno as i32, 0);
    }

    /// Answers a call that the supervisor has made in the caller's place.
    pub fn finish(self, result: nix::Result<()>) {
        self.answer(result.err().map_or(0, |errno| errno as i32), 0);
    }

    /// Makes the caller repeat the call. The kernel does that only while it handles signals, so the
    /// caller must have a signal or a ptrace interrupt pending.
    pub fn restart(self) {
        self.answer(ERESTARTNOINTR, 0);
    }

    fn answer(self, errno: i32, flags: u32) -> bool {
        std::mem::ManuallyDrop::new(self).send(errno, flags)
    }

    fn send(&self, errno: i32, flags: u32) -> bool {
        let response = libc::seccomp_notif_resp { id: self.raw.id, val: 0, error: -errno, flags };
        let (fd, request) = (self.listener.0.as_raw_fd(), libc::SECCOMP_IOCTL_NOTIF_SEND);
        // SAFETY: the request reads one `seccomp_notif_resp`.
        retry(|| Errno::result(unsafe { libc::ioctl(fd, request, &raw const response) })).is_ok()
    }
}

impl Drop for Notification<'_> {
    fn drop(&mut self) {
        self.send(libc::EPERM, 0);
    }
}
