//! Recognizes what a shell runs while the user is still typing, as for tab completion.
//!
//! A shell restores the terminal's mode before it runs a typed line. So a foreground process that
//! finds the line editor's mode was not typed. The user can fake that, and only loses a message.

use command::caller::Caller;
use host::{procfs::Process, root_files::RootPath};
use nix::sys::termios::{
    InputFlags, LocalFlags, SpecialCharacterIndices::VLNEXT, Termios, tcgetattr,
};
use std::os::fd::AsFd;
use sys::{pidfd::PidFd, seccomp::Notification};

/// In a pipeline of a subshell, the shell itself may be the nearest process that reads the terminal.
const MAX_ANCESTORS: usize = 8;

pub fn is_completing(caller: &Caller) -> bool {
    let Ok(own) = caller.process().stat() else { return false };
    let (_, foreground) = own.terminal;
    let relatives = caller.process().self_and_ancestors().take(MAX_ANCESTORS);
    let mut relatives = relatives.take_while(|(_, stat)| stat.terminal == own.terminal);
    own.group == foreground
        && own.is_a_fork()
        && relatives.find_map(|(process, _)| input_mode(process, caller)).is_some_and(edits_a_line)
}

/// After a denial the shell prints an error of its own. If that would land in the line that is being
/// typed, this gives the process /dev/null for it.
pub fn silence(call: &Notification, caller: &Caller) {
    if is_completing(caller)
        && let Ok(null) = RootPath::fixed("/dev/null").open_to_read_and_write()
    {
        call.replace_stderr(null.as_fd());
    }
}

fn input_mode(process: Process, caller: &Caller) -> Option<Termios> {
    let input = PidFd::open(process.0).ok()?.duplicate(libc::STDIN_FILENO).ok()?;
    let _user = caller.impersonate().ok()?;
    tcgetattr(input).ok()
}

/// A typed pipeline can change the mode too, but not to this one: an editor, ssh and sudo turn
/// signals off, and a pager leaves Enter as it is. readline and zsh each change what Enter sends.
fn edits_a_line(mode: Termios) -> bool {
    let of_interest = LocalFlags::ICANON | LocalFlags::ECHO | LocalFlags::ISIG;
    mode.local_flags & of_interest == LocalFlags::ISIG
        && mode.input_flags & (InputFlags::ICRNL | InputFlags::INLCR) != InputFlags::ICRNL
        && mode.control_chars[VLNEXT as usize] == libc::_POSIX_VDISABLE
}
