//! The Unix socket between a login and the daemon.
//!
//! Tokio asks the kernel to say whenever a socket gains room, and a Unix socket gains some each time
//! its peer reads. That wakes both ends for nothing, once for every verdict. So this socket asks for
//! that only once it has been full.

use nix::{
    errno::Errno,
    sys::socket::{Shutdown, shutdown},
};
use std::{
    io::{self, IoSlice},
    os::fd::AsRawFd,
    pin::Pin,
    task::{Context, Poll},
};
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::{UnixStream, unix::pipe::Receiver},
};

/// One task must do both the reading and the writing.
pub struct Socket(State);

enum State {
    /// A pipe's end is the type that tokio watches for input alone.
    Roomy(Receiver),
    HasBeenFull(UnixStream),
    Failed,
}

impl Socket {
    pub fn new(stream: UnixStream) -> io::Result<Self> {
        Ok(Self(State::Roomy(Receiver::from_owned_fd_unchecked(stream.into_std()?.into())?)))
    }

    fn watch_for_room(&mut self) -> io::Result<()> {
        if let State::Roomy(socket) = std::mem::replace(&mut self.0, State::Failed) {
            self.0 =
                State::HasBeenFull(UnixStream::from_std(socket.into_nonblocking_fd()?.into())?);
        }
        Ok(())
    }
}

fn failed<T>() -> Poll<io::Result<T>> {
    Poll::Ready(Err(io::ErrorKind::NotConnected.into()))
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        task: &mut Context,
        into: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        match &mut self.0 {
            State::Roomy(socket) => Pin::new(socket).poll_read(task, into),
            State::HasBeenFull(socket) => Pin::new(socket).poll_read(task, into),
            State::Failed => failed(),
        }
    }
}

impl AsyncWrite for Socket {
    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        task: &mut Context,
        parts: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        match &mut self.0 {
            State::Roomy(socket) => match nix::sys::uio::writev(socket, parts) {
                Err(Errno::EAGAIN) => {
                    self.watch_for_room()?;
                    // A read that was pending has to be asked for again, too.
                    task.waker().wake_by_ref();
                    Poll::Pending
                }
                written => Poll::Ready(Ok(written?)),
            },
            State::HasBeenFull(socket) => Pin::new(socket).poll_write_vectored(task, parts),
            State::Failed => failed(),
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_write(
        self: Pin<&mut Self>,
        task: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(task, &[IoSlice::new(bytes)])
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, task: &mut Context) -> Poll<io::Result<()>> {
        match &mut self.0 {
            State::Roomy(socket) => Poll::Ready(Ok(shutdown(socket.as_raw_fd(), Shutdown::Write)?)),
            State::HasBeenFull(socket) => Pin::new(socket).poll_shutdown(task),
            State::Failed => failed(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    #[test]
    fn bytes_pass_both_ways_before_and_after_it_has_been_full() {
        crate::base::sync::runtime().unwrap().block_on(async {
            for length in [10, 8 << 20] {
                let (near, far) = UnixStream::pair().unwrap();
                tokio::spawn(async move {
                    let (mut from, mut to) = tokio::io::split(Socket::new(far).unwrap());
                    tokio::io::copy(&mut from, &mut to).await.unwrap();
                });
                let (mut from, mut to) = tokio::io::split(Socket::new(near).unwrap());
                let sent: Vec<u8> = (0..length).map(|at| (at % 251) as u8).collect();
                let mut echoed = Vec::new();
                let send = async { to.write_all(&sent).await.and(to.shutdown().await) };
                tokio::try_join!(from.read_to_end(&mut echoed), send).unwrap();
                assert!(echoed == sent);
                assert_eq!(matches!(from.unsplit(to).0, State::HasBeenFull(_)), length > 10);
            }
        });
    }
}
