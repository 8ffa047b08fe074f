//! The agents behind the guard: taking sshd's socket away from the user, and talking to one.

use crate::{
    base::error::{Context, Result},
    host::{
        paths::{self, FileId},
        procfs::{Process, reopening},
        registry::ForwardedAgent,
    },
    signing::frame,
    sys::{
        descriptor::{connect_within, socket_file},
        pidfd::PidFd,
    },
    wrapper::privilege::Privilege,
};
use nix::sys::socket::{self, UnixAddr, sockopt};
use std::{
    fs::{self, File, OpenOptions, Permissions},
    io,
    os::{
        fd::AsRawFd,
        unix::{
            fs::{FileTypeExt, OpenOptionsExt, PermissionsExt, chown},
            net::UnixStream,
        },
    },
    path::Path,
    time::Duration,
};

/// This login's forwarded agent.
pub struct Upstream {
    _file: File,
    pub listing: ForwardedAgent,
}

fn open_handle(path: &Path) -> io::Result<File> {
    OpenOptions::new().read(true).custom_flags(libc::O_PATH).open(path)
}

/// Takes over the agent that `SSH_AUTH_SOCK` names. `None` if that is none of our business.
pub fn claim(
    named: &[u8],
    privilege: Privilege,
    sshd: Option<Process>,
) -> Result<Option<Upstream>> {
    let named = paths::from_bytes(named);
    let proven = match sshd.filter(|_| privilege != Privilege::None) {
        Some(sshd) => listened_on_by(sshd, named).context("cannot inspect sshd's agent socket")?,
        None => None,
    };
    let file = match proven {
        Some(file) => {
            // sshd can still remove it, since the directory stays the user's.
            let path = reopening(&file);
            let locked = chown(&path, Some(0), Some(0))
                .and_then(|()| fs::set_permissions(&path, Permissions::from_mode(0o600)));
            locked
                .context(format_args!("cannot take {} out of the user's reach", named.display()))?;
            file
        }
        // The path is the user's word, and root must neither change nor reach anything on that.
        None if privilege == Privilege::Setuid => {
            sshd.inspect(|_| {
                tracing::warn!(
                    "SSH_AUTH_SOCK is not this login's forwarded agent, and is not guarded"
                )
            });
            return Ok(None);
        }
        None => match open_handle(named) {
            Ok(file) if file.metadata().is_ok_and(|found| found.file_type().is_socket()) => file,
            _ => return Ok(None),
        },
    };
    // Other supervisors come to the socket through our descriptor, which the user cannot redirect.
    let path = match privilege {
        Privilege::None => std::path::absolute(named).context(named.display())?,
        _ => Process::current().path(&format!("fd/{}", file.as_raw_fd())),
    };
    let id = FileId::from(&file.metadata().context(named.display())?);
    Ok(Some(Upstream { _file: file, listing: ForwardedAgent { path, file: id } }))
}

/// The file of the socket on which `sshd` listens under the name `named`. It comes from sshd's own
/// descriptor: whatever that name leads to by now is never touched.
fn listened_on_by(sshd: Process, named: &Path) -> io::Result<Option<File>> {
    let handle = PidFd::open(sshd.0)?;
    for fd in sshd.descriptors()? {
        let socket = match handle.duplicate(fd) {
            Err(nix::Error::EBADF) => continue,
            socket => socket?,
        };
        if socket::getsockopt(&socket, sockopt::AcceptConn) == Ok(true)
            && socket::getsockname::<UnixAddr>(socket.as_raw_fd())
                .is_ok_and(|bound| bound.path() == Some(named))
        {
            return Ok(Some(socket_file(&socket)?.into()));
        }
    }
    Ok(None)
}

/// One client's own connection to an agent, so that its bindings are its own there too.
pub struct Connection {
    stream: UnixStream,
    patience: Duration,
    /// Replies to the preamble that have yet to be read.
    owed: usize,
}

impl Connection {
    /// Sends `preamble` without waiting for the replies, which nobody wants.
    pub fn open(
        agent: &ForwardedAgent,
        preamble: &[&[u8]],
        patience: Duration,
    ) -> io::Result<Self> {
        let file = open_handle(&agent.path)?;
        if FileId::from(&file.metadata()?) != agent.file {
            return Err(io::ErrorKind::NotFound.into());
        }
        let stream = connect_within(&reopening(&file), patience)?;
        preamble.iter().try_for_each(|request| frame::write(&stream, request))?;
        Ok(Self { stream, patience, owed: preamble.len() })
    }

    /// Fails if the agent does not answer the preamble in time.
    pub fn catch_up(&mut self) -> io::Result<()> {
        self.stream.set_read_timeout(Some(self.patience))?;
        (0..std::mem::take(&mut self.owed)).try_for_each(|_| frame::read(&self.stream).map(drop))
    }

    pub fn exchange(&mut self, request: &[u8], long_wait: Option<Duration>) -> io::Result<Vec<u8>> {
        self.stream.set_read_timeout(long_wait.or(Some(self.patience)))?;
        frame::write(&self.stream, request)?;
        frame::read(&self.stream)
    }
}
