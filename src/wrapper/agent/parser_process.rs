//! The reader: a process with no privilege that parses for the supervisor what a user sends to the
//! agent socket. It is nobody's, has no capability, and can open, start and signal nothing.

use crate::{
    base::{
        error::{Context, Result},
        sync::lock,
    },
    host::procfs::Process,
    signing::parser::{ParseReply, ParseRequest, ParsedRequest},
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

/// Room for four `known_hosts` files of the largest size.
const MAX_MESSAGE_BYTES: usize = 128 << 20;

pub struct ParserProcess {
    pub pid: Pid,
    handle: PidFd,
    /// `None` after a fault, when answers might no longer go with their questions.
    line: Mutex<Option<ParserChannel>>,
}

/// A socket for each direction, since reading from one wakes whoever waits at its other end.
/// Pipes could be opened again through /proc, and would count against the user's quota.
struct ParserChannel {
    from: BufReader<File>,
    to: File,
}

impl ParserProcess {
    /// The new process runs `leave_the_login` first. It ends when our end of the line is closed.
    pub fn start(privilege: Privilege, leave_the_login: impl FnOnce()) -> Result<Self> {
        let (ours, mut theirs) = ParserChannel::pair().context("cannot start")?;
        let Some(pid) = sys::process::fork().context("cannot start the agent's reader")? else {
            drop(ours);
            leave_the_login();
            if shut_in(privilege, &theirs).is_ok() {
                while let Ok(question) = theirs.receive::<ParseRequest>()
                    && theirs.send(&question.answer()).is_ok()
                {}
            }
            sys::process::exit_now(0)
        };
        Ok(Self { pid, handle: PidFd::open(pid).context("cannot start")?, line: Some(ours).into() })
    }

    pub fn process(&self) -> Option<Process> {
        self.handle.is_alive().then_some(Process(self.pid))
    }

    /// `Ok(None)` for a malformed request.
    pub fn read(&self, question: &ParseRequest) -> io::Result<Option<ParsedRequest>> {
        let mut slot = lock(&self.line);
        let mut line = slot.take().ok_or(io::ErrorKind::BrokenPipe)?;
        line.send(question)?;
        let answer: ParseReply = line.receive()?;
        *slot = Some(line);
        Ok(answer.reading)
    }
}

fn shut_in(privilege: Privilege, line: &ParserChannel) -> io::Result<()> {
    // The name service may have left a connection open that it made as root.
    let mut others = Process::current().descriptors()?;
    let own = [line.from.get_ref().as_raw_fd(), line.to.as_raw_fd()];
    others.retain(|fd| *fd > 2 && !own.contains(fd));
    sys::descriptor::close_inherited(&others);
    // In a user namespace of its own, root may have no other id to take.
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
        // As files, they are used by `read` and `write` alone.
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
