//! Forking, waiting, and the dispositions of signals.

use super::retry;
use nix::{
    errno::Errno,
    sys::resource::{Resource, getrlimit, setrlimit},
    unistd::{ForkResult, Pid},
};
use std::{
    io,
    os::unix::process::{CommandExt, ExitStatusExt},
    process::{Command, ExitStatus},
};

/// The core-dump flag of a wait status.
const CORE_DUMPED: i32 = 0x80;

/// Forks a process that has one thread, and returns the child's id to the parent.
pub fn fork() -> io::Result<Option<Pid>> {
    // This directory's link count is two plus the number of threads.
    if nix::sys::stat::stat("/proc/self/task")?.st_nlink != 3 {
        return Err(io::Error::other("the process has more than one thread"));
    }
    // SAFETY: no other thread exists that could hold a lock, so the child may do anything.
    Ok(match unsafe { nix::unistd::fork() }? {
        ForkResult::Parent { child } => Some(child),
        ForkResult::Child => None,
    })
}

/// Exits a forked process without running its parent's destructors and exit handlers.
pub fn exit_now(code: u8) -> ! {
    // SAFETY: `_exit` has no precondition.
    unsafe { libc::_exit(code.into()) }
}

/// Clears the environment, so that it cannot affect any library. Call it at the start of `main`.
pub fn clear_environment() {
    // SAFETY: no other thread has been started that could read the environment.
    unsafe { libc::clearenv() };
}

/// Configures the C library's allocator and name service. Call it at the start of `main`.
pub fn prepare_c_library() {
    // All threads share one heap, since each further heap would cost an idle login more memory.
    #[cfg(target_env = "gnu")]
    // SAFETY: this sets a number inside the allocator.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1)
    };
    // A static program would load the host's NSS modules, built for another C library, and crash.
    #[cfg(all(target_env = "gnu", target_feature = "crt-static"))]
    for (database, sources) in [
        (c"passwd", c"files"),
        (c"group", c"files"),
        (c"initgroups", c"files"),
        (c"hosts", c"files dns"),
    ] {
        unsafe extern "C" {
            fn __nss_configure_lookup(
                database: *const libc::c_char,
                sources: *const libc::c_char,
            ) -> libc::c_int;
        }
        // SAFETY: both are valid C strings, and no other thread is making a lookup yet.
        unsafe { __nss_configure_lookup(database.as_ptr(), sources.as_ptr()) };
    }
}

/// The limits with which a user could make a privileged process fail, and what it needs of each.
pub const LIFTED: [(Resource, libc::rlim_t); 6] = [
    (Resource::RLIMIT_NOFILE, 1 << 16),
    (Resource::RLIMIT_STACK, 8 << 20),
    (Resource::RLIMIT_CPU, libc::RLIM_INFINITY),
    (Resource::RLIMIT_FSIZE, libc::RLIM_INFINITY),
    (Resource::RLIMIT_AS, libc::RLIM_INFINITY),
    (Resource::RLIMIT_DATA, libc::RLIM_INFINITY),
];

/// Lifts the resource limits that a privileged process has inherited from a user.
pub fn raise_limits() {
    for (resource, needed) in LIFTED {
        let hard = getrlimit(resource).map_or(needed, |(_, hard)| hard);
        // Raising the hard limit takes a capability that not every root has.
        let _ = setrlimit(resource, needed, needed.max(hard))
            .or_else(|_| setrlimit(resource, hard, hard));
    }
}

/// How many descriptors this process may have open.
pub fn descriptor_limit() -> usize {
    getrlimit(Resource::RLIMIT_NOFILE).map_or(1024, |(soft, _)| soft.min(1 << 20) as usize)
}

/// Requests the shortest time slice, so that the calling thread runs soon after it is woken. Its
/// share of the processor stays the same. Kernels before 6.12 ignore the request.
pub fn prefer_low_latency() {
    // SAFETY: the structure is plain integers.
    let mut attributes: libc::sched_attr = unsafe { std::mem::zeroed() };
    // SAFETY: the first call fills in at most that many bytes, and the second only reads them.
    unsafe {
        if libc::syscall(
            libc::SYS_sched_getattr,
            0,
            &raw mut attributes,
            size_of::<libc::sched_attr>(),
            0,
        ) == 0
        {
            attributes.sched_runtime = 100_000;
            libc::syscall(libc::SYS_sched_setattr, 0, &raw const attributes, 0);
        }
    }
}

/// Makes `command` run `confine` between fork and exec. `confine` must not allocate or lock.
pub fn before_exec(
    command: &mut Command,
    confine: impl FnMut() -> io::Result<()> + Send + Sync + 'static,
) {
    // SAFETY: the callers, `wrapper::agent::helper` and `ctl::setup::enable`, make only system
    // calls in `confine`.
    unsafe { command.pre_exec(confine) };
}

pub enum WaitEvent {
    Exited(ExitStatus),
    /// A ptrace stop. The low byte is the signal, and the higher bits are the ptrace event.
    Trapped(i32),
}

/// Waits for a child or tracee of the calling thread alone. `flags` are those of `waitid`.
pub fn wait(pid: Option<Pid>, flags: i32) -> nix::Result<Option<(Pid, WaitEvent)>> {
    let (kind, id) = pid.map_or((libc::P_ALL, 0), |pid| (libc::P_PID, pid.as_raw() as libc::id_t));
    let flags = flags | libc::WEXITED | libc::__WALL | libc::__WNOTHREAD;
    // SAFETY: the structure is plain integers.
    let mut info: libc::siginfo_t = unsafe { std::mem::zeroed() };
    // SAFETY: the call fills in one `siginfo_t`.
    retry(|| Errno::result(unsafe { libc::waitid(kind, id, &raw mut info, flags) }))?;
    // SAFETY: `waitid` sets these two members, or leaves them zero.
    let (pid, status) = unsafe { (info.si_pid(), info.si_status()) };
    let change = match info.si_code {
        libc::CLD_EXITED => WaitEvent::Exited(ExitStatus::from_raw(status << 8)),
        libc::CLD_KILLED => WaitEvent::Exited(ExitStatus::from_raw(status)),
        libc::CLD_DUMPED => WaitEvent::Exited(ExitStatus::from_raw(status | CORE_DUMPED)),
        _ => WaitEvent::Trapped(status),
    };
    Ok((pid != 0).then_some((Pid::from_raw(pid), change)))
}

/// Sends a signal by number, real-time ones included. A negative `pid` is a process group.
pub fn signal(pid: Pid, number: i32) -> nix::Result<()> {
    // SAFETY: no argument is a pointer.
    Errno::result(unsafe { libc::kill(pid.as_raw(), number) }).map(drop)
}

#[derive(Clone, Copy, PartialEq)]
pub enum Disposition {
    Default,
    Ignore,
    /// For `SIGCHLD`: the default, but not sent when a child or tracee merely stops.
    ExitsOnly,
}

/// Sets a signal's disposition. Returns `Ignore` if it was ignored before, and else `Default`.
pub fn set_disposition(number: i32, disposition: Disposition) -> Disposition {
    // SAFETY: all zeroes is the default action, with no flags and an empty mask.
    let (mut new, mut old): (libc::sigaction, libc::sigaction) = unsafe { std::mem::zeroed() };
    match disposition {
        Disposition::Default => {}
        Disposition::Ignore => new.sa_sigaction = libc::SIG_IGN,
        Disposition::ExitsOnly => new.sa_flags = libc::SA_NOCLDSTOP,
    }
    // SAFETY: both structures are valid, and no handler is installed.
    unsafe { libc::sigaction(number, &raw const new, &raw mut old) };
    if old.sa_sigaction == libc::SIG_IGN { Disposition::Ignore } else { Disposition::Default }
}
