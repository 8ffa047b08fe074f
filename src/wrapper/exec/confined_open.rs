//! `openat2` for a command that is confined as another user.
//!
//! The call's flags and mode are in memory, where a filter cannot read them, and where another thread
//! can change them after a check. So the caller is made to clone a process that shares its
//! descriptors and its confinement but not its memory. That process makes the call with the checked
//! values, and runs no code of its own.

use super::verify::Tracer;
use crate::{
    command::caller::Caller,
    sys::{
        inject::{Arg, Injector},
        ptrace::Stopped,
        seccomp::{self, Notification},
    },
};
use libc::*;
use nix::{errno::Errno, unistd::Pid};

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
    let arguments =
        [Arg::Int(dir as i64), Arg::Int(path as i64), Arg::Words(&how), Arg::Int(size as i64)];
    tracer.replace_call(caller.process(), call, |caller| {
        let flags = Arg::int(CLONE_FILES | CLONE_FS | CLONE_PTRACE);
        let pid = caller.call(SYS_clone, &[flags])? as i32;
        let mut copy = Stopped::cloned(Pid::from_raw(pid))?;
        let result = tracer.injecting(copy.pid, || open(&mut copy, &arguments));
        copy.kill();
        let _ = caller.call(SYS_wait4, &[pid, 0, __WALL | WNOHANG].map(Arg::int));
        result
    });
}

fn read(caller: &Caller, address: u64, size: u64) -> nix::Result<OpenHow> {
    let mut words = [[0; 8]; 3];
    if size != size_of::<OpenHow>() as u64 {
        return Err(Errno::EINVAL);
    }
    caller.thread.read_memory(address, words.as_flattened_mut())?;
    Ok(words.map(u64::from_ne_bytes))
}

/// Refuses what the command's filter refuses of `openat`.
fn check(how: OpenHow) -> nix::Result<OpenHow> {
    let (flags, mode) = (c_int::try_from(how[0]).map_err(|_| Errno::EINVAL)?, how[1]);
    let is_refused = mode & u64::from(S_ISUID | S_ISGID) != 0
        || flags & O_ACCMODE == O_ACCMODE
        || flags & (O_ACCMODE | O_TRUNC) == O_RDONLY | O_TRUNC;
    if is_refused { Err(Errno::EPERM) } else { Ok(how) }
}

fn open(copy: &mut Stopped, arguments: &[Arg]) -> nix::Result<i64> {
    let mut injector = Injector::after_call(copy)?;
    // Opening a named pipe can wait for ever, so the copy has to end with its caller.
    injector.call(SYS_prctl, &[PR_SET_PDEATHSIG, SIGKILL].map(Arg::int))?;
    let ending = [SIGHUP, SIGINT, SIGQUIT, SIGTERM].map(|signal| 1 << (signal - 1));
    injector.block_signals(!ending.iter().sum::<u64>())?;
    injector.call(SYS_openat2, arguments)
}
