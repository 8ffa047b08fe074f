//! Polling and passing descriptors, and the ioctls of terminals and sockets.

use super::{created, retry};
use nix::{
    errno::Errno,
    poll::{PollFd, PollFlags, PollTimeout, poll},
    sys::{
        socket::{
            self, AddressFamily, ControlMessageOwned, MsgFlags, SockFlag, SockType, UnixAddr,
            recvmsg, sockopt,
        },
        time::TimeVal,
    },
};
use std::{
    io::{self, IoSliceMut},
    os::{
        fd::{AsFd, AsRawFd, FromRawFd, OwnedFd, RawFd},
        unix::net::UnixStream,
    },
    path::Path,
    time::Duration,
};

const SIOCUNIXFILE: libc::Ioctl = 0x89e0;

pub fn poll_timeout(timeout: Option<Duration>) -> PollTimeout {
    timeout.map_or(PollTimeout::NONE, |time| time.try_into().unwrap_or(PollTimeout::MAX))
}

/// Waits for `events`, an error or a hang-up. The result is empty after a timeout.
pub fn ready(fd: impl AsFd, events: PollFlags, timeout: Option<Duration>) -> PollFlags {
    let mut fds = [PollFd::new(fd.as_fd(), events)];
    match retry(|| poll(&mut fds, poll_timeout(timeout))) {
        Ok(_) => fds[0].revents().unwrap_or(PollFlags::POLLERR),
        Err(_) => PollFlags::POLLERR,
    }
}

/// How many bytes are waiting in a pipe. Either end will do.
pub fn unread_bytes(pipe: impl AsFd) -> nix::Result<u64> {
    let mut count: libc::c_int = 0;
    // SAFETY: the request fills in one `int`.
    Errno::result(unsafe {
        libc::ioctl(pipe.as_fd().as_raw_fd(), libc::FIONREAD, &raw mut count)
    })?;
    Ok(count as u64)
}

/// Sends one byte with a descriptor attached. Allocates nothing, so a forked child may call it.
pub fn send(socket: impl AsFd, byte: u8, fd: impl AsFd) -> nix::Result<()> {
    #[repr(C)]
    struct Rights {
        header: libc::cmsghdr,
        fd: RawFd,
    }
    // SAFETY: both structures are plain integers and null pointers.
    let (mut rights, mut message): (Rights, libc::msghdr) = unsafe { std::mem::zeroed() };
    rights.header.cmsg_len = (size_of::<libc::cmsghdr>() + size_of::<RawFd>()) as _;
    rights.header.cmsg_level = libc::SOL_SOCKET;
    rights.header.cmsg_type = libc::SCM_RIGHTS;
    rights.fd = fd.as_fd().as_raw_fd();
    let mut data = libc::iovec { iov_base: (&raw const byte).cast_mut().cast(), iov_len: 1 };
    message.msg_iov = &raw mut data;
    message.msg_iovlen = 1;
    message.msg_control = (&raw mut rights).cast();
    message.msg_controllen = size_of::<Rights>() as _;
    let socket = socket.as_fd().as_raw_fd();
    retry(|| {
        // SAFETY: the message points to locals that outlive the call, which only reads them.
        Errno::result(unsafe { libc::sendmsg(socket, &raw const message, libc::MSG_NOSIGNAL) })
    })
    .map(drop)
}

/// Receives one byte and the descriptor that came with it. `None` at the end of the stream.
pub fn receive(socket: impl AsFd) -> nix::Result<Option<(u8, Option<OwnedFd>)>> {
    let mut byte = [0];
    // The buffer fits the kernel's maximum, so that every received descriptor gets closed.
    let mut space = nix::cmsg_space!([RawFd; 253]);
    let mut data = [IoSliceMut::new(&mut byte)];
    let (socket, flags) = (socket.as_fd().as_raw_fd(), MsgFlags::MSG_CMSG_CLOEXEC);
    let message = recvmsg::<()>(socket, &mut data, Some(&mut space), flags)?;
    let mut fds = Vec::new();
    for control in message.cmsgs()? {
        if let ControlMessageOwned::ScmRights(raw) = control {
            // SAFETY: the kernel has just made these descriptors for this process.
            fds.extend(raw.into_iter().map(|fd| unsafe { OwnedFd::from_raw_fd(fd) }));
        }
    }
    Ok((message.bytes == 1).then(|| (byte[0], fds.pop())))
}

/// Reads from a socket that has `SO_PASSCRED` set, and returns the byte count and the sender's pid.
/// The kernel never joins the bytes of two senders in one read.
pub fn read_with_sender(socket: impl AsFd, buffer: &mut [u8]) -> nix::Result<(usize, Option<i32>)> {
    #[repr(C)]
    struct Sender {
        header: libc::cmsghdr,
        credentials: libc::ucred,
    }
    // SAFETY: both structures are plain integers and null pointers.
    let (mut sender, mut message): (Sender, libc::msghdr) = unsafe { std::mem::zeroed() };
    let mut data = libc::iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len: buffer.len() };
    message.msg_iov = &raw mut data;
    message.msg_iovlen = 1;
    message.msg_control = (&raw mut sender).cast();
    // The buffer has no space for descriptors, so the kernel discards any that the peer attaches.
    message.msg_controllen = size_of::<Sender>() as _;
    let socket = socket.as_fd().as_raw_fd();
    // SAFETY: the message points to buffers of the stated sizes that outlive the call.
    let count = retry(|| Errno::result(unsafe { libc::recvmsg(socket, &raw mut message, 0) }))?;
    let known = sender.header.cmsg_type == libc::SCM_CREDENTIALS;
    Ok((count as usize, known.then_some(sender.credentials.pid)))
}

/// The file that a Unix socket is bound to, opened with `O_PATH`. Needs `CAP_NET_ADMIN`.
pub fn socket_file(socket: impl AsFd) -> nix::Result<OwnedFd> {
    // SAFETY: the request takes no argument and returns a new descriptor.
    unsafe { created(libc::ioctl(socket.as_fd().as_raw_fd(), SIOCUNIXFILE).into()) }
}

/// Closes descriptors that were open before `main` began.
pub fn close_inherited(fds: &[RawFd]) {
    for fd in fds {
        // SAFETY: nothing in this program owns or uses an inherited descriptor above 2.
        unsafe { libc::close(*fd) };
    }
}

/// Gives up the controlling terminal, so that another session can take it.
pub fn release_terminal(terminal: impl AsFd) -> nix::Result<()> {
    // SAFETY: the request takes no argument.
    Errno::result(unsafe { libc::ioctl(terminal.as_fd().as_raw_fd(), libc::TIOCNOTTY) }).map(drop)
}

/// Makes a terminal the controlling terminal of this session. No other session may have it.
pub fn take_terminal(terminal: impl AsFd) -> nix::Result<()> {
    // SAFETY: the request takes its argument by value.
    Errno::result(unsafe { libc::ioctl(terminal.as_fd().as_raw_fd(), libc::TIOCSCTTY, 0) })
        .map(drop)
}

/// Whether the calling thread may execute an open file, by its modes and its mount.
pub fn may_execute(file: impl AsFd) -> nix::Result<()> {
    let (fd, flags) = (file.as_fd().as_raw_fd(), libc::AT_EMPTY_PATH | libc::AT_EACCESS);
    // The C library may emulate `faccessat` with the process's ids instead of the thread's.
    // SAFETY: the path is a valid C string.
    let result =
        unsafe { libc::syscall(libc::SYS_faccessat2, fd, c"".as_ptr(), libc::X_OK, flags) };
    Errno::result(result).map(drop)
}

/// Applies a Landlock ruleset to the calling thread. Allocates nothing.
pub fn enter_landlock(ruleset: impl AsFd) -> nix::Result<()> {
    let ruleset = ruleset.as_fd().as_raw_fd();
    // SAFETY: no argument is a pointer.
    Errno::result(unsafe { libc::syscall(libc::SYS_landlock_restrict_self, ruleset, 0) }).map(drop)
}

/// Adds a Landlock rule. Unlike the `landlock` crate, this does not ask again what kind of file it is.
pub fn add_landlock_rule(ruleset: impl AsFd, place: impl AsFd, access: u64) -> nix::Result<()> {
    const PATH_BENEATH: libc::c_int = 1;
    #[repr(C, packed)]
    struct Rule(u64, RawFd);
    let (ruleset, rule) = (ruleset.as_fd().as_raw_fd(), Rule(access, place.as_fd().as_raw_fd()));
    // SAFETY: the kernel reads one rule.
    let result = unsafe {
        libc::syscall(libc::SYS_landlock_add_rule, ruleset, PATH_BENEATH, &raw const rule, 0)
    };
    Errno::result(result).map(drop)
}

/// Connects within `timeout`, which then also limits each write.
pub fn connect_within(path: &Path, timeout: Duration) -> io::Result<UnixStream> {
    let stream =
        socket::socket(AddressFamily::Unix, SockType::Stream, SockFlag::SOCK_CLOEXEC, None)?;
    socket::setsockopt(
        &stream,
        sockopt::SendTimeout,
        &TimeVal::new(timeout.as_secs() as _, timeout.subsec_micros() as _),
    )?;
    socket::connect(stream.as_raw_fd(), &UnixAddr::new(path)?)?;
    Ok(stream.into())
}
