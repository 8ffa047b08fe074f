//! Creates the inner terminal and pipes that the shell gets in place of sshd's outer ones.

use super::{RecordingOptions, lock_out};
use crate::{parser_process::ParserProcess, privilege::Identity};
use base::error::{Context, Result};
use host::{paths::FileId, root_files};
use nix::{
    fcntl::{FcntlArg, OFlag, fcntl},
    sys::{
        socket::{SockType, UnixAddr, getsockname, getsockopt, sockopt},
        statfs::fstatfs,
        termios::{SetArg, tcgetattr, tcsetattr},
    },
    unistd,
};
use rpc::recording::RecordedStream;
use std::{
    fs::File,
    io::{self, IsTerminal},
    os::{
        fd::{AsFd, AsRawFd},
        unix::fs::{FileTypeExt, MetadataExt},
    },
    path::PathBuf,
};
use sys::window;

pub struct Terminal {
    pub outer: File,
    pub master: File,
    pub slave: File,
    pub path: PathBuf,
    /// Whether the outer terminal was made for this login, so that its utmp entry is this login's.
    pub is_login_terminal: bool,
}

pub struct Pipe {
    pub stream: RecordedStream,
    pub outer: File,
    /// The supervisor's end.
    pub inner: File,
}

pub struct Endpoints {
    pub(super) options: RecordingOptions,
    pub(super) terminal: Option<Terminal>,
    pub(super) pipes: Vec<Pipe>,
    pub(super) stream_parser: Option<ParserProcess>,
    /// The shell's standard input, output and error.
    standard: Vec<File>,
}

impl Endpoints {
    /// Creates the endpoints. The supervisor must still have all of root's capabilities, and must
    /// not have left the login's session yet.
    pub fn make(
        options: &RecordingOptions,
        user: &Identity,
        stream_parser: Option<ParserProcess>,
    ) -> Result<Self> {
        let uid = user.credentials.uid;
        let mut endpoints = Self::open(options, uid).context("cannot record this login")?;
        let locks = options.is_exclusive && unistd::geteuid().is_root() && uid != 0;
        let lock = |outer: &File| lock_out::against(outer, uid).context("cannot record this login");
        if let Some(terminal) = &mut endpoints.terminal {
            terminal.is_login_terminal =
                if locks { lock(&terminal.outer)? } else { options.is_exclusive };
        }
        for pipe in endpoints.pipes.iter().filter(|_| locks) {
            lock(&pipe.outer)?;
        }
        Ok(Self { stream_parser, ..endpoints })
    }

    fn open(options: &RecordingOptions, uid: u32) -> io::Result<Self> {
        let mut endpoints = Self {
            options: options.clone(),
            terminal: None,
            pipes: Vec::new(),
            stream_parser: None,
            standard: Vec::new(),
        };
        let (stdin, stdout, stderr) = (io::stdin(), io::stdout(), io::stderr());
        let (mut terminal_id, mut stdout_id) = (None, None);
        for (fd, stream) in [
            (stdin.as_fd(), RecordedStream::Stdin),
            (stdout.as_fd(), RecordedStream::Stdout),
            (stderr.as_fd(), RecordedStream::Stderr),
        ] {
            let outer = File::from(fd.try_clone_to_owned()?);
            let found = outer.metadata()?;
            let id = Some(FileId::from(&found));
            if stream == RecordedStream::Stdin && options.wakeup.is_some() {
                (endpoints.terminal, terminal_id) = (Some(Terminal::like(&outer, uid)?), id);
            }
            let for_shell = match &endpoints.terminal {
                Some(terminal) if id == terminal_id => terminal.slave.try_clone()?,
                _ if found.file_type().is_char_device() && found.rdev() == libc::makedev(1, 3) => {
                    // Nothing comes from /dev/null, and nobody sees what goes there.
                    outer
                }
                // After `2>&1` both streams share one pipe, since two would lose their order.
                _ if stream == RecordedStream::Stderr && id == stdout_id => {
                    endpoints.standard[1].try_clone()?
                }
                _ => {
                    check_plain(&outer)?;
                    let (reading, writing) = root_files::new_pipe(uid)?;
                    let (inner, for_shell) = if stream == RecordedStream::Stdin {
                        (writing, reading)
                    } else {
                        (reading, writing)
                    };
                    fcntl(&inner, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
                    endpoints.pipes.push(Pipe { stream, outer, inner: inner.into() });
                    for_shell.into()
                }
            };
            if stream == RecordedStream::Stdout {
                stdout_id = id;
            }
            endpoints.standard.push(for_shell);
        }
        Ok(endpoints)
    }

    /// The inner terminal, and its name.
    pub fn terminal(&self) -> Option<(&File, &PathBuf)> {
        self.terminal.as_ref().map(|terminal| (&terminal.slave, &terminal.path))
    }

    /// Makes the inner endpoints the standard streams of the process that becomes the shell. The
    /// other descriptors close at its exec.
    pub fn install(&self) -> nix::Result<()> {
        unistd::dup2_stdin(&self.standard[0])?;
        unistd::dup2_stdout(&self.standard[1])?;
        unistd::dup2_stderr(&self.standard[2])
    }
}

impl Terminal {
    fn like(outer: &File, uid: u32) -> io::Result<Self> {
        let found = outer.metadata()?;
        let (master, slave, path) =
            root_files::new_terminal(uid, found.gid(), found.mode() & 0o620)?;
        tcsetattr(&slave, SetArg::TCSANOW, &tcgetattr(outer)?)?;
        window::resize(&slave, &window::size(outer)?)?;
        Ok(Self { outer: outer.try_clone()?, master, slave, path, is_login_terminal: false })
    }
}

/// Checks that root can safely copy the user's bytes through a descriptor that the user may have
/// chosen. Kernel pseudo-files, most devices and most sockets act on the credentials of the process
/// that reads or writes them.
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
