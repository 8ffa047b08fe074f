//! Starts a parser process, and asks it. It is `sessionctl parser`, which gives up all privilege
//! before it reads its first question.

use crate::privilege::Privilege;
use base::{
    error::{Context, Result},
    sync::lock,
};
use host::{
    kernel_layer,
    paths::{self, naming},
    procfs::Process,
    root_files::RootPath,
};
use nix::unistd::{self, Pid};
use prost::Message;
use rpc::parser::{ARGUMENT, AS_NOBODY, BUILD, ParserChannel, ParserKind};
use std::{
    convert::Infallible,
    ffi::{CStr, CString},
    io,
    os::unix::net::UnixStream,
    path::Path,
    sync::Mutex,
};
use sys::{credentials::Credentials, pidfd::PidFd};

pub struct ParserProcess {
    pub pid: Pid,
    handle: PidFd,
    /// `None` after an I/O error, since replies might then no longer match their requests.
    channel: Mutex<Option<ParserChannel>>,
}

impl ParserProcess {
    /// The new process runs `leave_the_login` first, and exits when the channel is closed. If it
    /// cannot become a parser, every question fails.
    pub fn start(
        kind: ParserKind,
        privilege: Privilege,
        leave_the_login: impl FnOnce(),
    ) -> Result<Self> {
        // One socket pair per direction, since reading from a socket wakes a reader at its other
        // end. Pipes could be reopened through /proc, and would count against the user's quota.
        let pair = || UnixStream::pair().context("cannot start a parser");
        let ((ask, questions), (answers, answer)) = (pair()?, pair()?);
        let Some(pid) = sys::process::fork().context("cannot start a parser")? else {
            leave_the_login();
            let _ = unistd::dup2_stdin(questions)
                .and(unistd::dup2_stdout(answer))
                .map(|()| exec(kind, privilege));
            sys::process::exit_now(0)
        };
        let channel = Some(ParserChannel::new(answers.into(), ask.into())).into();
        Ok(Self { pid, handle: PidFd::open(pid).context("cannot start a parser")?, channel })
    }

    pub fn process(&self) -> Option<Process> {
        self.handle.is_alive().then_some(Process(self.pid))
    }

    pub fn ask<Answer: Message + Default>(&self, question: &impl Message) -> io::Result<Answer> {
        self.converse(|channel| channel.send(question).and_then(|()| channel.receive()))
    }

    /// No other thread asks anything while `talk` runs.
    pub fn converse<T>(
        &self,
        talk: impl FnOnce(&mut ParserChannel) -> io::Result<T>,
    ) -> io::Result<T> {
        let mut slot = lock(&self.channel);
        let mut channel = slot.take().ok_or(io::ErrorKind::BrokenPipe)?;
        let outcome = talk(&mut channel)?;
        *slot = Some(channel);
        Ok(outcome)
    }
}

fn exec(kind: ParserKind, privilege: Privilege) -> Result<Infallible> {
    let beside = std::env::current_exe().context("/proc")?.with_file_name("sessionctl");
    let mut programs = [beside].into_iter().chain(naming::system_paths(b"sessionctl"));
    let program = programs.find(|program| match privilege {
        Privilege::Setuid => is_roots_choice(program),
        Privilege::Root | Privilege::None => program.exists(),
    });
    let Some(program) = program else { bail!("sessionctl is not installed") };
    if privilege == Privilege::Setuid {
        Credentials::default().switch_permanently().context("cannot become root")?;
    }
    // The kernel layer would take this for an exec of the user's outside a login.
    kernel_layer::unmark_this_process();
    // Only a setuid wrapper insists, since a user namespace may lack `nobody`.
    let demand = if privilege == Privilege::Setuid { AS_NOBODY } else { "" };
    let words = [
        paths::to_bytes(&program),
        ARGUMENT.as_ref(),
        kind.word().as_ref(),
        BUILD.as_ref(),
        demand.as_ref(),
    ];
    let argv = Vec::from_iter(words.into_iter().flat_map(CString::new));
    unistd::execve::<_, &CStr>(&argv[0], &argv, &[]).context(program.display())
}

/// The directory is checked by itself too. In a sticky one, a user could have made hard links to
/// this program and to any other of root's.
fn is_roots_choice(program: &Path) -> bool {
    program.exists() && program.ancestors().take(2).all(|path| RootPath::checked(path).is_ok())
}
