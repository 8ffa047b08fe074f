//! Passing on "core dumped". sshd tells the client what the kernel says of the front, and the
//! kernel sets that flag only for a process that did dump. So the front dumps one page, which holds
//! none of its memory, into a directory that is removed at once.

use crate::sys::process::{exit_now, fork};
use nix::{
    sys::{
        prctl,
        resource::{Resource, setrlimit},
    },
    unistd::{self, SysconfVar, getresgid},
};
use std::{fs, os::fd::OwnedFd};

/// Makes this process dump core when a signal ends it. What is returned has to be kept until then.
pub fn arrange() -> Option<OwnedFd> {
    // A crash reporter would be told of a second crash, and a fixed path could lose the real core.
    let pattern = fs::read("/proc/sys/kernel/core_pattern").ok()?;
    if pattern.starts_with(b"|") || pattern.starts_with(b"@") || pattern.contains(&b'/') {
        return None;
    }
    // A dumpable front that the user could write to would be a process of theirs with no filter.
    let gids = getresgid().ok()?;
    if gids.saved == gids.real && !unistd::getuid().is_root() {
        return None;
    }
    let page = unistd::sysconf(SysconfVar::PAGE_SIZE).ok()?? as libc::rlim_t;
    setrlimit(Resource::RLIMIT_CORE, page, page).ok()?;
    let (ended, alive) = unistd::pipe().ok()?;
    let directory = unistd::mkdtemp("/tmp/session-wrapper.XXXXXX").ok()?;
    match fork() {
        Ok(Some(_)) => {}
        Ok(None) => {
            drop(alive);
            let _ = unistd::read(&ended, &mut [0]);
            let _ = fs::remove_dir_all(&directory);
            exit_now(0)
        }
        Err(_) => {
            let _ = fs::remove_dir(&directory);
            return None;
        }
    }
    unistd::chdir(&directory).ok()?;
    prctl::set_dumpable(true).ok()?;
    let _ = fs::write("/proc/self/coredump_filter", "0");
    Some(alive)
}
