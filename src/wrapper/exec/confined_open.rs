//! `openat2` for a command that is confined as another user.
//!
//! The call's flags and mode are in memory, where a filter cannot read them, and where another thread
//! can change them after a check. So the caller is made to clone a process that shares its
//! descriptors and its confinement but not its memory. That process makes the call with the checked
//! values, and runs no code of its own.

use super::verify::Tracer;
use command::caller::Caller;
use host::procfs::Process;
use libc::*;
use nix::{
    errno::Errno,
    sys::statfs::{PROC_SUPER_MAGIC, statfs},
    unistd::Pid,
};
use std::os::unix::fs::FileTypeExt;
use sys::{
    inject::{Arg, Injector},
    ptrace::Stopped,
    seccomp::{self, Notification},
};

/// The kernel's `struct open_how`: the flags, the mode, and how the path is resolved.
type OpenHow = [u64; 3];

pub fn answer(tracer: &Tracer, caller: &Caller, call: Notification) {
    let [dir, path, address, size, ..] = call.arguments();
    let how = match read(caller, address, size).and_then(check) {
        // Before Linux 5.19, stopping the caller would also take its call back.
        _ if !seccomp::has_killable_wait() => return call.fail(Errno::ENOSYS),
        Ok(how) => how,
        Err(errno) => return call.fail(errno),
    };
    tracer.replace_call(caller.process(), call, |caller| {
        let flags = Arg::int(CLONE_FILES | CLONE_FS | CLONE_PTRACE);
        let pid = caller.call(SYS_clone, &[flags])? as i32;
        let mut copy = Stopped::cloned(Pid::from_raw(pid))?;
        let result = tracer.injecting(copy.pid, || open(&mut copy, [dir, path], how));
        copy.kill();
        let _ = caller.call(SYS_wait4, &[pid, 0, __WALL | WNOHANG].map(Arg::int));
        result
    });
}

/// A later version of the structure is longer, and means the same if its other members are zero.
fn read(caller: &Caller, address: u64, size: u64) -> nix::Result<OpenHow> {
    const MAX_BYTES: u64 = 4096;
    let mut bytes =
        vec![0; if size <= MAX_BYTES { size as usize } else { return Err(Errno::E2BIG) }];
    caller.thread.read_memory(address, &mut bytes)?;
    let (known, rest) = bytes.split_at_checked(size_of::<OpenHow>()).ok_or(Errno::EINVAL)?;
    if rest.iter().any(|byte| *byte != 0) {
        return Err(Errno::E2BIG);
    }
    Ok(std::array::from_fn(|index| u64::from_ne_bytes(known.as_chunks().0[index])))
}

/// Refuses what the command's filter refuses of `openat`.
fn check(how: OpenHow) -> nix::Result<OpenHow> {
    let (flags, mode) = (c_int::try_from(how[0]).map_err(|_| Errno::EINVAL)?, how[1]);
    let is_refused = mode & u64::from(S_ISUID | S_ISGID) != 0
        || flags & O_ACCMODE == O_ACCMODE
        || flags & (O_ACCMODE | O_TRUNC) == O_RDONLY | O_TRUNC;
    if is_refused { Err(Errno::EPERM) } else { Ok(how) }
}

fn open(copy: &mut Stopped, [dir, path]: [u64; 2], how: OpenHow) -> nix::Result<i64> {
    let mut injector = Injector::after_call(copy)?;
    let open = |injector: &mut Injector, how: OpenHow| {
        let [dir, path, size] =
            [dir, path, size_of::<OpenHow>() as u64].map(|word| Arg::Int(word as i64));
        injector.call(SYS_openat2, &[dir, path, Arg::Words(&how), size])
    };
    // In /proc, `self` would be the copy. For a named pipe, the caller could wait without being
    // interruptible. With this error, programs use `openat` if they can.
    let [flags, _, resolve] = how;
    let only_find = (O_PATH | O_CLOEXEC) as u64 | flags & O_NOFOLLOW as u64;
    if let Ok(handle) = open(&mut injector, [only_find, 0, resolve]) {
        let found = Process(injector.pid()).path(&format!("fd/{handle}"));
        let may_wait = flags & (O_PATH | O_NONBLOCK) as u64 == 0;
        let is_unfit = statfs(&found).is_ok_and(|of| of.filesystem_type() == PROC_SUPER_MAGIC)
            || (may_wait && found.metadata().is_ok_and(|found| found.file_type().is_fifo()));
        injector.call(SYS_close, &[Arg::Int(handle)])?;
        if is_unfit {
            return Err(Errno::ENOSYS);
        }
    }
    open(&mut injector, how)
}
