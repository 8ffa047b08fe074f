//! The size of a terminal's window.

use nix::errno::Errno;
use std::os::fd::{AsFd, AsRawFd};

pub fn size(terminal: impl AsFd) -> nix::Result<libc::winsize> {
    let mut size = libc::winsize { ws_row: 0, ws_col: 0, ws_xpixel: 0, ws_ypixel: 0 };
    let fd = terminal.as_fd().as_raw_fd();
    // SAFETY: the request fills in one `winsize`.
    Errno::result(unsafe { libc::ioctl(fd, libc::TIOCGWINSZ, &raw mut size) })?;
    Ok(size)
}

/// Sets the window size. If it changes, the kernel signals the terminal's foreground job.
pub fn resize(terminal: impl AsFd, size: &libc::winsize) -> nix::Result<()> {
    let fd = terminal.as_fd().as_raw_fd();
    // SAFETY: the request reads one `winsize`.
    Errno::result(unsafe { libc::ioctl(fd, libc::TIOCSWINSZ, std::ptr::from_ref(size)) }).map(drop)
}
