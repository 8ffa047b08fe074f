//! Keeping a child's exit from failing an exec of its parent shell.
//!
//! Until the supervisor has received a notification, any signal interrupts the caller's wait, and
//! the call fails with `EINTR` unless the handler has `SA_RESTART`. A shell meets that with `SIGCHLD`
//! in a line such as `true & exec x`. So the filter reports every new handler for that signal, and a
//! shell's handler is given the flag, which bash sets by itself.
//!
//! Other programs may count on `SIGCHLD` to interrupt a `read`, so their handlers are left alone.

use host::{
    filter::NotifyingCall,
    paths::{self, naming},
    procfs::Process,
    programs,
};
use nix::sys::uio::{RemoteIoVec, process_vm_writev};
use std::io::IoSlice;
use sys::seccomp::Notification;

/// Answers `rt_sigaction(SIGCHLD, action, …)`. The call always goes ahead.
pub fn on_sigaction(call: Notification, abi: &NotifyingCall) {
    let (thread, size) = (Process(call.thread()), abi.pointer_size);
    let address = abi.arguments(call.arguments())[1];
    // The structure begins with the handler and the flags, each little-endian and of a pointer's size.
    let mut action = [0; 16];
    let is_read = thread.read_memory(address, &mut action[..2 * size]).is_ok();
    let word = |index: usize| {
        action[index * size..][..size]
            .iter()
            .rev()
            .fold(0, |word, byte| word << 8 | u64::from(*byte))
    };
    let (has_handler, flags) = (word(0) > libc::SIG_IGN as u64, word(1) as u32);
    let lacks_restart = flags & libc::SA_RESTART as u32 == 0;
    if is_read && has_handler && lacks_restart && is_shell(thread) && call.is_pending() {
        // The C library passes a copy of the program's structure, so the program sees no change.
        let flags = (flags | libc::SA_RESTART as u32).to_le_bytes();
        let target = RemoteIoVec { base: address as usize + size, len: flags.len() };
        let _ = process_vm_writev(thread.0, &[IoSlice::new(&flags)], &[target]);
    }
    call.proceed();
}

fn is_shell(process: Process) -> bool {
    let executable = process.link("exe").unwrap_or_default();
    let executable = executable.strip_suffix(b" (deleted)").unwrap_or(&executable);
    if !naming::is_toolbox(paths::from_bytes(executable)) {
        return programs::is_shell(executable);
    }
    let argv = process.command_line().unwrap_or_default();
    let tool = argv
        .iter()
        .map(|word| naming::called(word))
        .find(|word| !naming::is_toolbox(paths::from_bytes(word)));
    tool.is_some_and(programs::is_shell)
}
