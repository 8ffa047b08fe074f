//! The inner terminal and pipes, each with the outer end that it stands for.

use super::{Terms, lock};
use crate::{
    base::error::{Context, Result},
    host::paths::FileId,
    record::recording::Stream,
    sys::window,
    wrapper::privilege::Identity,
};
use nix::{
    fcntl::{FcntlArg, OFlag, fcntl},
    pty,
    sys::{
        socket::{SockType, UnixAddr, getsockname, getsockopt, sockopt},
        statfs::fstatfs,
        termios::{SetArg, tcgetattr, tcsetattr},
    },
    unistd,
};
use std::{
    fs::{File, OpenOptions},
    io::{self, IsTerminal},
    os::{
        fd::{AsFd, AsRawFd, OwnedFd},
        unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt, fchown},
    },
    path::PathBuf,
};

pub struct Terminal {
    pub outer: File,
    pub master: File,
    pub slave: File,
    pub path: PathBuf,
}

pub struct Pipe {
    pub stream: Stream,
    pub outer: File,
    /// The supervisor's end.
    pub inner: File,
}

pub struct Ends {
    pub(super) terms: Terms,
    pub(super) terminal: Option<Terminal>,
    pub(super) pipes: Vec<Pipe>,
    /// The shell's standard input, output and error.
    standard: Vec<File>,
}

impl Ends {
    /// For a supervisor that still has all of root's capabilities, and is still in the login's session.
    pub fn make(terms: &Terms, user: &Identity) -> Result<Self> {
        let ends = Self::open(terms, user.credentials.uid).context("cannot record this login")?;
        if terms.is_exclusive && unistd::geteuid().is_root() && user.credentials.uid != 0 {
            let terminal = ends.terminal.iter().map(|terminal| &terminal.outer);
            for outer in terminal.chain(ends.pipes.iter().map(|pipe| &pipe.outer)) {
                lock::against(outer, user.credentials.uid).context("cannot record this login")?;
            }
        }
        Ok(ends)
    }

    fn open(terms: &Terms, uid: u32) -> io::Result<Self> {
        let mut ends =
            Self { terms: terms.clone(), terminal: None, pipes: Vec::new(), standard: Vec::new() };
        let (stdin, stdout, stderr) = (io::stdin(), io::stdout(), io::stderr());
        let (mut terminal_id, mut stdout_id) = (None, None);
        for (fd, stream) in [
            (stdin.as_fd(), Stream::Stdin),
            (stdout.as_fd(), Stream::Stdout),
            (stderr.as_fd(), Stream::Stderr),
        ] {
            let outer = File::from(fd.try_clone_to_owned()?);
            let found = outer.metadata()?;
            let id = Some(FileId::from(&found));
            if stream == Stream::Stdin && terms.bell.is_some() {
                (ends.terminal, terminal_id) = (Some(Terminal::like(&outer, uid)?), id);
            }
            let for_shell = match &ends.terminal {
                Some(terminal) if id == terminal_id => terminal.slave.try_clone()?,
                _ if found.file_type().is_char_device() && found.rdev() == libc::makedev(1, 3) => {
                    // Nothing comes from /dev/null, and nobody sees what goes there.
                    outer
                }
                // After `2>&1`, two pipes would mix up the order.
                _ if stream == Stream::Stderr && id == stdout_id => ends.standard[1].try_clone()?,
                _ => {
                    check_plain(&outer)?;
                    let (reading, writing) = unistd::pipe2(OFlag::O_CLOEXEC)?;
                    let (inner, for_shell) = if stream == Stream::Stdin {
                        (writing, reading)
                    } else {
                        (reading, writing)
                    };
                    fcntl(&inner, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
                    // Or opening /dev/stdout would fail.
                    fchown(&for_shell, Some(uid), None)?;
                    ends.pipes.push(Pipe { stream, outer, inner: inner.into() });
                    for_shell.into()
                }
            };
            if stream == Stream::Stdout {
                stdout_id = id;
            }
            ends.standard.push(for_shell);
        }
        Ok(ends)
    }

    /// The inner terminal, and its name.
    pub fn terminal(&self) -> Option<(&File, &PathBuf)> {
        self.terminal.as_ref().map(|terminal| (&terminal.slave, &terminal.path))
    }

    /// For the process that becomes the shell. All else that it has of this closes at its exec.
    pub fn install(&self) -> nix::Result<()> {
        unistd::dup2_stdin(&self.standard[0])?;
        unistd::dup2_stdout(&self.standard[1])?;
        unistd::dup2_stderr(&self.standard[2])
    }
}

impl Terminal {
    fn like(outer: &File, uid: u32) -> io::Result<Self> {
        let flags = OFlag::O_RDWR | OFlag::O_NOCTTY | OFlag::O_CLOEXEC | OFlag::O_NONBLOCK;
        let master = pty::posix_openpt(flags)?;
        pty::unlockpt(&master)?;
        let path = PathBuf::from(pty::ptsname_r(&master)?);
        let slave =
            OpenOptions::new().read(true).write(true).custom_flags(libc::O_NOCTTY).open(&path)?;
        let found = outer.metadata()?;
        if unistd::geteuid().is_root() {
            fchown(&slave, Some(uid), Some(found.gid()))?;
        }
        slave
            .set_permissions(std::os::unix::fs::PermissionsExt::from_mode(found.mode() & 0o620))?;
        tcsetattr(&slave, SetArg::TCSANOW, &tcgetattr(outer)?)?;
        window::resize(&slave, &window::size(outer)?)?;
        Ok(Self { outer: outer.try_clone()?, master: OwnedFd::from(master).into(), slave, path })
    }
}

/// Root is going to copy the user's bytes here, and the user may have chosen the descriptor. The
/// kernel's own files, most devices and most sockets act on who reads or writes them.
fn check_plain(outer: &File) -> io::Result<()> {
    let kind = outer.metadata()?.file_type();
    let is_plain = if kind.is_file() {
        fstatfs(outer)?.blocks() > 0
    } else if kind.is_socket() {
        getsockopt(outer, sockopt::SockType) == Ok(SockType::Stream)
            && getsockname::<UnixAddr>(outer.as_raw_fd()).is_ok()
    } else {
        kind.is_fifo() || outer.is_terminal()
    };
    if !is_plain {
        let cause =
            "a standard stream is not a terminal, a pipe, a Unix socket or a file on a disk";
        return Err(io::Error::other(cause));
    }
    Ok(())
}
