//! The forwarded agents behind the guard: locks the user out of sshd's socket, and connects to it.

use super::frame;
use crate::privilege::{Identity, Privilege};
use base::error::{Context, Result};
use host::{
    paths::{self, FileId},
    procfs::{Process, proc_fd_path},
    registry::ForwardedAgent,
    root_files::{SocketFile, handle_of_known_file, open_as},
};
use nix::sys::socket::{self, UnixAddr, sockopt};
use std::{
    fs::File,
    io::{self, BufReader},
    os::{
        fd::AsRawFd,
        unix::{fs::FileTypeExt, net::UnixStream},
    },
    path::Path,
    time::Duration,
};
use sys::{credentials::Credentials, descriptor::connect_within, pidfd::PidFd};

/// This login's forwarded agent.
pub struct Upstream {
    _file: File,
    pub listing: ForwardedAgent,
}

/// Takes over the agent that `SSH_AUTH_SOCK` names. `None` if it names no socket. An error says why
/// the agent cannot be guarded.
pub fn claim(
    named: &[u8],
    privilege: Privilege,
    sshd: Option<Process>,
) -> Result<Option<Upstream>> {
    let named = paths::from_bytes(named);
    let proven = match sshd.filter(|_| privilege != Privilege::None) {
        Some(sshd) => listened_on_by(sshd, |path| path == named)
            .context("cannot inspect sshd's socket")?
            .pop(),
        None => None,
    };
    let file = match proven {
        Some(file) => {
            if let Err(why) = file.take_for_root() {
                tracing::warn!(
                    "a program that connects to {} itself gets round the agent's rules and records, since its file system does not let root take it over ({why})",
                    named.display()
                );
            }
            file.into_handle()
        }
        // The user controls the path, so root must neither change nor connect to what it names.
        None if privilege == Privilege::Setuid => {
            bail!("SSH_AUTH_SOCK is not a socket that sshd made for this login")
        }
        // The caller is root, or the wrapper has no more rights than its caller.
        None => match open_as(&Credentials::default(), named, nix::fcntl::OFlag::O_PATH) {
            Ok(file) if file.metadata().is_ok_and(|found| found.file_type().is_socket()) => file,
            _ => return Ok(None),
        },
    };
    // Other supervisors reach the socket through this descriptor, which the user cannot redirect.
    let path = match privilege {
        Privilege::None => std::path::absolute(named).context(named.display())?,
        _ => Process::current().path(&format!("fd/{}", file.as_raw_fd())),
    };
    let id = FileId::from(&file.metadata().context(named.display())?);
    Ok(Some(Upstream { _file: file, listing: ForwardedAgent { path, file: id } }))
}

/// Makes root the owner of all agent sockets of `sshd` that it can, whatever `SSH_AUTH_SOCK` says.
pub fn lock_agent_sockets(sshd: Process) {
    // These are the names used by OpenSSH before 10.1, by OpenSSH since 10.1, and by Dropbear.
    let is_agent = |path: &Path| {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        name.starts_with("agent.") || name.contains(".sshd.") || name.starts_with("auth-")
    };
    for file in listened_on_by(sshd, is_agent).unwrap_or_default() {
        let _ = file.take_for_root();
    }
}

/// Returns the files of the sockets on which `sshd` listens under a `wanted` name. They are found
/// through sshd's own descriptors, since the user may have replaced what the name points to.
fn listened_on_by(sshd: Process, wanted: impl Fn(&Path) -> bool) -> io::Result<Vec<SocketFile>> {
    let (handle, mut files) = (PidFd::open(sshd.0)?, Vec::new());
    for fd in sshd.descriptors()? {
        let socket = match handle.duplicate(fd) {
            Err(nix::Error::EBADF) => continue,
            socket => socket?,
        };
        if socket::getsockopt(&socket, sockopt::AcceptConn) == Ok(true)
            && socket::getsockname::<UnixAddr>(socket.as_raw_fd())
                .is_ok_and(|bound| bound.path().is_some_and(&wanted))
        {
            files.push(SocketFile::of(&socket)?);
        }
    }
    Ok(files)
}

/// A connection to an agent. Each client has its own, since session bindings are per connection.
pub struct AgentConnection {
    stream: BufReader<UnixStream>,
    timeout: Duration,
    /// Replies to the preamble that have yet to be read.
    unread_replies: usize,
}

impl AgentConnection {
    /// Connects and sends the `preamble` requests, whose replies are read and discarded later.
    pub fn open(
        agent: &ForwardedAgent,
        user: &Identity,
        preamble: &[&[u8]],
        timeout: Duration,
    ) -> io::Result<Self> {
        let file = handle_of_known_file(&agent.path, agent.file)?;
        let connect = || connect_within(&proc_fd_path(&file), timeout);
        let stream = match connect() {
            // On NFS with root squashing, root may be denied where the user is not.
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                user.access(connect).ok_or(error)??
            }
            stream => stream?,
        };
        preamble.iter().try_for_each(|request| frame::write(&stream, request))?;
        Ok(Self { stream: BufReader::new(stream), timeout, unread_replies: preamble.len() })
    }

    /// Discards the replies to the preamble. Fails if the agent does not send them in time.
    pub fn skip_preamble_replies(&mut self) -> io::Result<()> {
        for _ in 0..std::mem::take(&mut self.unread_replies) {
            self.receive(self.timeout)?;
        }
        Ok(())
    }

    pub fn exchange(&mut self, request: &[u8], long_wait: Option<Duration>) -> io::Result<Vec<u8>> {
        frame::write(self.stream.get_ref(), request)?;
        self.receive(long_wait.unwrap_or(self.timeout))
    }

    fn receive(&mut self, timeout: Duration) -> io::Result<Vec<u8>> {
        self.stream.get_ref().set_read_timeout(Some(timeout))?;
        frame::read(&mut self.stream)
    }
}
