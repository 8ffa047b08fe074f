//! A parser process, which parses for the supervisor what a user sends to the agent socket, or in a
//! file transfer. It runs as `nobody` without capabilities, and cannot open files, start programs or
//! send signals.

use crate::{
    base::{
        error::{Context, Result},
        sync::lock,
    },
    host::procfs::Process,
    sys::{
        self,
        credentials::{Credentials, NOBODY},
        pidfd::PidFd,
    },
    wrapper::privilege::Privilege,
};
use caps::CapSet;
use nix::unistd::Pid;
use prost::Message;
use std::{
    fs::File,
    io::{self, BufReader, Read, Write},
    os::{
        fd::{AsRawFd, OwnedFd},
        unix::net::UnixStream,
    },
    sync::Mutex,
};

/// This is enough for four `known_hosts` files of the largest size.
const MAX_MESSAGE_BYTES: usize = 128 << 20;

pub struct ParserProcess {
    pub pid: Pid,
    handle: PidFd,
    /// `None` after an I/O error, since replies might then no longer match their requests.
    channel: Mutex<Option<ParserChannel>>,
}

/// One socket pair per direction, since reading from a socket wakes a reader at its other end.
/// Pipes could be reopened through /proc, and would count against the user's quota.
struct ParserChannel {
    from: BufReader<File>,
    to: File,
}

impl ParserProcess {
    /// Forks the parser process, which runs `leave_the_login` first and exits when the supervisor
    /// closes the channel.
    pub fn start<Question: Message + Default, Answer: Message>(
        privilege: Privilege,
        leave_the_login: impl FnOnce(),
        mut answer: impl FnMut(&Question) -> Answer,
    ) -> Result<Self> {
        let (ours, mut theirs) = ParserChannel::pair().context("cannot start")?;
        let Some(pid) = sys::process::fork().context("cannot start a parser")? else {
            drop(ours);
            leave_the_login();
            if enter_sandbox(privilege, &theirs).is_ok() {
                while let Ok(question) = theirs.receive()
                    && theirs.send(&answer(&question)).is_ok()
                {}
            }
            sys::process::exit_now(0)
        };
        Ok(Self {
            pid,
            handle: PidFd::open(pid).context("cannot start")?,
            channel: Some(ours).into(),
        })
    }

    pub fn process(&self) -> Option<Process> {
        self.handle.is_alive().then_some(Process(self.pid))
    }

    pub fn ask<Answer: Message + Default>(&self, question: &impl Message) -> io::Result<Answer> {
        let mut slot = lock(&self.channel);
        let mut channel = slot.take().ok_or(io::ErrorKind::BrokenPipe)?;
        channel.send(question)?;
        let answer = channel.receive()?;
        *slot = Some(channel);
        Ok(answer)
    }
}

fn enter_sandbox(privilege: Privilege, channel: &ParserChannel) -> io::Result<()> {
    // The name service may have left a connection open that it made as root.
    let mut others = Process::current().descriptors()?;
    let own = [channel.from.get_ref().as_raw_fd(), channel.to.as_raw_fd()];
    others.retain(|fd| *fd > 2 && !own.contains(fd));
    sys::descriptor::close_inherited(&others);
    // Inside a user namespace, `nobody` may be unmapped, so only a setuid wrapper insists.
    let nobody = Credentials { uid: NOBODY, gid: NOBODY, groups: Vec::new() };
    if let Err(errno) = nobody.switch_permanently()
        && privilege == Privilege::Setuid
    {
        return Err(errno.into());
    }
    for set in [CapSet::Effective, CapSet::Permitted] {
        caps::clear(None, set).map_err(io::Error::other)?;
    }
    nix::sys::prctl::set_dumpable(false)?;
    Ok(sys::sandbox::enter()?)
}

impl ParserChannel {
    fn pair() -> io::Result<(Self, Self)> {
        // A `File` uses only `read` and `write`, which the sandbox's seccomp filter allows.
        let file = |socket| File::from(OwnedFd::from(socket));
        let pipe = || UnixStream::pair().map(|(one, other)| (file(one), file(other)));
        let ((questions, ask), (answers, answer)) = (pipe()?, pipe()?);
        Ok((
            Self { from: BufReader::new(answers), to: ask },
            Self { from: BufReader::new(questions), to: answer },
        ))
    }

    fn send(&mut self, message: &impl Message) -> io::Result<()> {
        let mut bytes = (message.encoded_len() as u32).to_be_bytes().to_vec();
        message.encode(&mut bytes)?;
        self.to.write_all(&bytes)
    }

    fn receive<M: Message + Default>(&mut self) -> io::Result<M> {
        let mut length = [0; 4];
        self.from.read_exact(&mut length)?;
        let length @ ..=MAX_MESSAGE_BYTES = u32::from_be_bytes(length) as usize else {
            return Err(io::ErrorKind::InvalidData.into());
        };
        let mut bytes = vec![0; length];
        self.from.read_exact(&mut bytes)?;
        Ok(M::decode(&bytes[..])?)
    }
}
