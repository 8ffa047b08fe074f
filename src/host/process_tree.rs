//! Signals and kills process trees, without hitting a process that has reused a pid.

use super::procfs::Process;
use nix::{
    sys::signal::{Signal, kill as kill_process},
    unistd::Pid,
};
use std::{
    collections::HashSet,
    time::{Duration, Instant},
};
use sys::pidfd::PidFd;

pub fn pinned_descendants(root: Process) -> impl Iterator<Item = PidFd> {
    root.descendants().into_iter().filter_map(|(process, stat)| process.open_pidfd(stat.started))
}

pub fn signal_descendants(root: Process, signals: &[i32]) {
    for process in pinned_descendants(root) {
        signals.iter().for_each(|signal| _ = process.signal(*signal));
    }
}

/// Signals all descendants as a hang-up would, and kills those that are left after `grace`.
pub fn end_descendants(grace: Duration) {
    let (root, deadline) = (Process::current(), Instant::now() + grace);
    signal_descendants(root, &[libc::SIGHUP, libc::SIGTERM, libc::SIGCONT]);
    for process in pinned_descendants(root) {
        process.exits_within(deadline.saturating_duration_since(Instant::now()));
    }
    kill_descendants();
}

/// Kills all descendants in one pass. A job that keeps forking and exiting can need several.
pub fn kill_descendants() {
    // Our own children keep their pids until we reap them, and their list is quick to read.
    let children =
        Process::current().read(&format!("task/{}/children", Pid::this())).unwrap_or_default();
    for child in String::from_utf8_lossy(&children)
        .split_whitespace()
        .flat_map(str::parse)
        .map(Pid::from_raw)
    {
        let _ = kill_process(child, Signal::SIGKILL);
    }
    signal_descendants(Process::current(), &[libc::SIGKILL]);
}

/// Kills those of this process's descendants in a process group that the user `uid` could kill.
pub fn kill_group(group: Pid, uid: u32) {
    let should_kill = |process: Process| {
        nix::unistd::getpgid(Some(process.0)) == Ok(group)
            && (uid == 0 || process.status().is_ok_and(|status| status.real_uid == uid))
    };
    // A process that forks during one pass leaves a child for the next pass.
    let mut killed = HashSet::new();
    for _ in 0..100 {
        let before = killed.len();
        for (process, stat) in Process::current().descendants() {
            if let Some(handle) = process.open_pidfd(stat.started)
                && should_kill(process)
                && killed.insert((process, stat.started))
            {
                let _ = handle.signal(libc::SIGKILL);
            }
        }
        if killed.len() == before {
            return;
        }
    }
}

/// Kills `root` and all of its descendants. `handle` is the pidfd of `root`.
pub fn kill(root: Process, handle: &PidFd) {
    // `root` is not stopped first, since its parent would notice and react. Its descendants are
    // stopped, so that any child that they fork keeps its parent until we have found it.
    let mut new = root.descendants();
    if handle.signal(libc::SIGKILL).is_err() {
        return;
    }
    let mut found = HashSet::new();
    for _ in 0..100 {
        new.retain(|(process, stat)| {
            process
                .open_pidfd(stat.started)
                .is_some_and(|process| process.signal(libc::SIGSTOP).is_ok())
        });
        if new.is_empty() {
            break;
        }
        found.extend(new.iter().map(|(process, stat)| (*process, stat.started)));
        let mut victims: HashSet<_> = found.iter().map(|(process, _)| process.0).collect();
        // Parents come before their children here.
        new = Process::current().descendants();
        new.retain(|(process, stat)| victims.contains(&stat.parent) && victims.insert(process.0));
    }
    for process in found.into_iter().filter_map(|(process, started)| process.open_pidfd(started)) {
        let _ = process.signal(libc::SIGKILL);
    }
}
