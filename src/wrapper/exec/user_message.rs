//! Writing a message for the user to the standard error of one of their processes.

use super::completion::{self, is_completing};
use base::{
    sync,
    text::{sanitized, truncated},
};
use command::caller::Caller;
use host::procfs::Process;
use nix::{
    poll::PollFlags,
    sys::{
        statfs::{PROC_SUPER_MAGIC, fstatfs},
        termios::{OutputFlags, tcgetattr},
    },
};
use rpc::{DEFAULT_RULE, Source, proto::Verdict};
use std::{
    fs::File,
    io::{IsTerminal, Write},
    os::unix::fs::FileTypeExt,
    time::Duration,
};
use sys::{descriptor::ready, pidfd::PidFd, seccomp::Notification};

/// A pipe takes a write of this size in one piece.
const MAX_BYTES: usize = 2048;

pub fn tell(caller: &Caller, message: &str) {
    tell_within(caller, message, Duration::from_secs(1));
}

pub fn tell_within(caller: &Caller, message: &str, timeout: Duration) {
    if is_completing(caller) {
        return;
    }
    if let (Some(stderr), Ok(_user)) = (stderr_of(caller.process()), caller.impersonate()) {
        write(stderr, message, timeout);
    }
}

/// This is the same open file, so a message lands where the process's next write would.
pub(super) fn stderr_of(process: Process) -> Option<File> {
    PidFd::open(process.0)
        .and_then(|handle| handle.duplicate(libc::STDERR_FILENO))
        .ok()
        .map(File::from)
}

/// The thread must have the user's permissions.
pub(super) fn write(mut stderr: File, message: &str, timeout: Duration) {
    // The user chose this descriptor, and some files and sockets act on who writes to them.
    let is_plain = match stderr.metadata().map(|found| found.file_type()) {
        Ok(kind) if kind.is_file() => {
            fstatfs(&stderr).is_ok_and(|found| found.filesystem_type() != PROC_SUPER_MAGIC)
        }
        Ok(kind) if kind.is_socket() => is_unix_stream(&stderr),
        Ok(kind) => kind.is_fifo() || stderr.is_terminal(),
        Err(_) => false,
    };
    if is_plain && ready(&stderr, PollFlags::POLLOUT, Some(timeout)) == PollFlags::POLLOUT {
        // The write can still block, and the descriptor's flags belong to the caller.
        let is_raw =
            tcgetattr(&stderr).is_ok_and(|mode| !mode.output_flags.contains(OutputFlags::OPOST));
        let end = if is_raw { "\r\n" } else { "\n" };
        let line = format!("session-wrapper: {}{end}", truncated(&sanitized(message), MAX_BYTES));
        sync::run_for_at_most("notice", timeout, move || _ = stderr.write(line.as_bytes()));
    }
}

fn is_unix_stream(socket: &File) -> bool {
    use nix::sys::socket::{SockType, UnixAddr, getsockname, getsockopt, sockopt};
    getsockopt(socket, sockopt::SockType) == Ok(SockType::Stream)
        && getsockname::<UnixAddr>(std::os::fd::AsRawFd::as_raw_fd(socket)).is_ok()
}

/// Tells a caller that still waits why its exec is denied.
pub(super) fn explain(call: &Notification, caller: &Caller, name: &[u8], denial: &Verdict) {
    if call.is_pending() {
        tell(caller, &denial_line(name, denial));
        completion::silence(call, caller);
    }
}

pub(super) fn denial_line(name: &[u8], denial: &Verdict) -> String {
    // A rule with a `message` says by itself what the user should do.
    let has_advice = denial.rule != DEFAULT_RULE && !denial.message.is_empty();
    let hint =
        if denial.is_from(Source::Local) && !has_advice { " (see `sessionctl list`)" } else { "" };
    format!("{}: {}{hint}", sanitized(name), denial.reason())
}
