//! The system calls that a confined command may make. Every other call fails with `ENOSYS`.
//!
//! Left out are, among others: mounts and namespaces, tracing, System V and POSIX IPC, keys, BPF,
//! io_uring, fanotify and file handles. So are newer calls whose arguments a filter cannot read,
//! such as `clone3`. The C library then uses the older ones.

use libc::*;

/// Landlock checks the paths of these calls, and the others act on open descriptors.
#[rustfmt::skip]
const FILES: &[c_long] = &[
    SYS_read, SYS_write, SYS_readv, SYS_writev, SYS_pread64, SYS_pwrite64, SYS_preadv, SYS_pwritev,
    SYS_preadv2, SYS_pwritev2, SYS_lseek, SYS_openat, SYS_close, SYS_close_range, SYS_dup, SYS_dup3,
    SYS_pipe2, SYS_fcntl, SYS_flock, SYS_ioctl, SYS_fstat, SYS_statx, SYS_statfs, SYS_fstatfs,
    SYS_faccessat, SYS_faccessat2, SYS_readlinkat, SYS_getdents64, SYS_getcwd, SYS_chdir,
    SYS_fchdir, SYS_umask, SYS_mkdirat, SYS_mknodat, SYS_unlinkat, SYS_renameat2, SYS_linkat,
    SYS_symlinkat, SYS_ftruncate, SYS_fallocate, SYS_fsync, SYS_fdatasync, SYS_sync, SYS_syncfs,
    SYS_readahead, SYS_splice, SYS_tee, SYS_vmsplice, SYS_copy_file_range, SYS_getxattr,
    SYS_lgetxattr, SYS_fgetxattr, SYS_listxattr, SYS_llistxattr, SYS_flistxattr, SYS_inotify_init1,
    SYS_inotify_add_watch, SYS_inotify_rm_watch, SYS_memfd_create, SYS_io_setup, SYS_io_destroy,
    SYS_io_submit, SYS_io_cancel, SYS_io_getevents, SYS_openat2,
];

/// Landlock does not check these calls, or only in newer kernels.
#[rustfmt::skip]
const METADATA: &[c_long] = &[
    SYS_fchmod, SYS_fchmodat, SYS_fchown, SYS_fchownat, SYS_utimensat, SYS_truncate,
    SYS_removexattr, SYS_lremovexattr, SYS_fremovexattr,
];

/// The fourth argument of each is the size of the value.
pub const SETTING_ATTRIBUTES: [c_long; 3] = [SYS_setxattr, SYS_lsetxattr, SYS_fsetxattr];

#[rustfmt::skip]
const SOCKETS: &[c_long] = &[
    SYS_socket, SYS_socketpair, SYS_bind, SYS_listen, SYS_accept4, SYS_connect, SYS_shutdown,
    SYS_getsockname, SYS_getpeername, SYS_getsockopt, SYS_setsockopt, SYS_sendto, SYS_sendmsg,
    SYS_sendmmsg, SYS_recvfrom, SYS_recvmsg, SYS_recvmmsg,
];

#[rustfmt::skip]
const MEMORY: &[c_long] = &[
    SYS_brk, SYS_munmap, SYS_mremap, SYS_mprotect, SYS_madvise, SYS_msync, SYS_mincore, SYS_mlock,
    SYS_mlock2, SYS_munlock, SYS_mlockall, SYS_munlockall, SYS_membarrier, SYS_mbind,
    SYS_get_mempolicy, SYS_set_mempolicy, SYS_pkey_alloc, SYS_pkey_free, SYS_pkey_mprotect,
];

#[rustfmt::skip]
const PROCESSES: &[c_long] = &[
    SYS_clone, SYS_execve, SYS_execveat, SYS_exit, SYS_exit_group, SYS_wait4, SYS_waitid,
    SYS_pidfd_open, SYS_set_tid_address, SYS_set_robust_list, SYS_rseq, SYS_futex, SYS_prctl,
    SYS_seccomp, SYS_personality, SYS_getpid, SYS_getppid, SYS_gettid, SYS_getpgid, SYS_setpgid,
    SYS_getsid, SYS_setsid, SYS_getuid, SYS_geteuid, SYS_getgid, SYS_getegid, SYS_getresuid,
    SYS_getresgid, SYS_getgroups, SYS_setuid, SYS_setgid, SYS_setreuid, SYS_setregid, SYS_setresuid,
    SYS_setresgid, SYS_setfsuid, SYS_setfsgid, SYS_setgroups, SYS_capget, SYS_capset, SYS_getrusage,
    SYS_times, SYS_getpriority, SYS_ioprio_get, SYS_sched_yield,
    SYS_sched_getaffinity, SYS_sched_getparam, SYS_sched_getscheduler, SYS_sched_getattr,
    SYS_sched_get_priority_max, SYS_sched_get_priority_min, SYS_sched_rr_get_interval,
    SYS_getcpu, SYS_uname, SYS_sysinfo, SYS_getrandom,
    SYS_landlock_create_ruleset, SYS_landlock_add_rule, SYS_landlock_restrict_self,
];

#[rustfmt::skip]
const SIGNALS_AND_TIME: &[c_long] = &[
    SYS_rt_sigaction, SYS_rt_sigprocmask, SYS_rt_sigreturn, SYS_rt_sigpending, SYS_rt_sigsuspend,
    SYS_rt_sigtimedwait, SYS_sigaltstack, SYS_restart_syscall, SYS_kill, SYS_tkill, SYS_tgkill,
    SYS_rt_sigqueueinfo, SYS_rt_tgsigqueueinfo, SYS_pidfd_send_signal, SYS_signalfd4, SYS_eventfd2,
    SYS_ppoll, SYS_pselect6, SYS_epoll_create1, SYS_epoll_ctl, SYS_epoll_pwait, SYS_epoll_pwait2,
    SYS_nanosleep, SYS_clock_nanosleep, SYS_clock_gettime, SYS_clock_getres, SYS_gettimeofday,
    SYS_getitimer, SYS_setitimer, SYS_timer_create, SYS_timer_settime, SYS_timer_gettime,
    SYS_timer_getoverrun, SYS_timer_delete, SYS_timerfd_create, SYS_timerfd_settime,
    SYS_timerfd_gettime,
];

/// The kernel refuses these calls unless the rule lists their capability.
#[rustfmt::skip]
const NEED_A_CAPABILITY: &[c_long] = &[
    SYS_syslog, SYS_settimeofday, SYS_clock_settime, SYS_clock_adjtime, SYS_adjtimex,
    SYS_sethostname, SYS_setdomainname, SYS_reboot, SYS_init_module, SYS_finit_module,
    SYS_delete_module,
];

/// The calls that not every processor has.
#[cfg(target_arch = "x86_64")]
#[rustfmt::skip]
const OF_THIS_PROCESSOR: &[c_long] = &[
    SYS_mmap, SYS_newfstatat, SYS_accept, SYS_sync_file_range, SYS_open, SYS_creat, SYS_stat,
    SYS_lstat, SYS_access, SYS_readlink, SYS_getdents, SYS_mkdir, SYS_mknod, SYS_rmdir, SYS_unlink,
    SYS_rename, SYS_renameat, SYS_link, SYS_symlink, SYS_dup2, SYS_pipe, SYS_sendfile,
    SYS_fadvise64, SYS_inotify_init, SYS_fork, SYS_vfork, SYS_arch_prctl, SYS_getpgrp,
    SYS_getrlimit, SYS_setrlimit, SYS_poll, SYS_select, SYS_epoll_create, SYS_epoll_wait,
    SYS_eventfd, SYS_signalfd, SYS_pause, SYS_alarm, SYS_time,
];

/// arm64's numbers of `renameat`, `sendfile`, `newfstatat`, `sync_file_range`, `getrlimit`,
/// `setrlimit`, `accept`, `mmap` and `fadvise64`. Other processors confine nothing.
#[cfg(not(target_arch = "x86_64"))]
const OF_THIS_PROCESSOR: &[c_long] = &[38, 71, 79, 84, 163, 164, 202, 222, 223];

#[cfg(target_arch = "x86_64")]
const OLDER_METADATA: &[c_long] =
    &[SYS_chmod, SYS_chown, SYS_lchown, SYS_utime, SYS_utimes, SYS_futimesat];
#[cfg(not(target_arch = "x86_64"))]
const OLDER_METADATA: &[c_long] = &[];

/// Each call that sets limits or priorities, and the position of its process id.
pub const TAKING_AN_ID: [(c_long, usize); 7] = [
    (SYS_prlimit64, 0),
    (SYS_sched_setaffinity, 0),
    (SYS_sched_setparam, 0),
    (SYS_sched_setscheduler, 0),
    (SYS_sched_setattr, 0),
    (SYS_setpriority, 1),
    (SYS_ioprio_set, 1),
];

pub fn permitted() -> Vec<c_long> {
    [
        FILES,
        &changing_metadata(),
        SOCKETS,
        MEMORY,
        PROCESSES,
        &TAKING_AN_ID.map(|(call, _)| call),
        SIGNALS_AND_TIME,
        NEED_A_CAPABILITY,
        OF_THIS_PROCESSOR,
    ]
    .concat()
}

pub fn changing_metadata() -> Vec<c_long> {
    [METADATA, OLDER_METADATA, &SETTING_ATTRIBUTES].concat()
}

pub fn changing_owners() -> Vec<c_long> {
    vec![
        SYS_fchown,
        SYS_fchownat,
        #[cfg(target_arch = "x86_64")]
        SYS_chown,
    ]
}

/// Each call that changes a file's mode, and the position of that.
pub fn changing_modes() -> Vec<(c_long, usize)> {
    vec![
        (SYS_fchmod, 1),
        (SYS_fchmodat, 2),
        #[cfg(target_arch = "x86_64")]
        (SYS_chmod, 1),
    ]
}

/// Each call that always creates a file, and the position of its mode.
pub fn creating() -> Vec<(c_long, usize)> {
    vec![
        (SYS_mknodat, 2),
        #[cfg(target_arch = "x86_64")]
        (SYS_creat, 1),
        #[cfg(target_arch = "x86_64")]
        (SYS_mknod, 1),
    ]
}

/// Its flags and its mode are in memory, where a filter cannot read them.
pub const OPENING_WITH_HIDDEN_MODE: c_long = SYS_openat2;

/// Each call that opens a file, and the position of its flags. The mode follows them.
pub fn opening() -> Vec<(c_long, usize)> {
    vec![
        (SYS_openat, 2),
        #[cfg(target_arch = "x86_64")]
        (SYS_open, 1),
    ]
}
