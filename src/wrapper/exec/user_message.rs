//! Writing a message for the user to the standard error of one of their processes.

use super::completion::{self, is_completing};
use base::{
    sync,
    text::{sanitized, truncated},
};
use command::caller::Caller;
use host::programs;
use nix::{
    poll::PollFlags,
    sys::statfs::{PROC_SUPER_MAGIC, fstatfs},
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
    // This is the same open file, so the message lands where the caller's next write would.
    let shared =
        PidFd::open(caller.process().0).and_then(|process| process.duplicate(libc::STDERR_FILENO));
    let Ok(mut stderr) = shared.map(File::from) else { return };
    let Ok(_user) = caller.impersonate() else { return };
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
        let line = format!("session-wrapper: {}\n", truncated(&sanitized(message), MAX_BYTES));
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
    let hint = match denial.is_from(Source::Local) && !has_advice {
        // The wrapper is on the built-in allowlist, so it can list the rules where sessionctl may not.
        true if programs::is_named(name, "sessionctl") => " (see `session-wrapper --list`)",
        true => " (see `sessionctl list`)",
        false => "",
    };
    format!("{}: {}{hint}", sanitized(name), denial.reason())
}
