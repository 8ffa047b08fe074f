//! The start of a parser process, and its channel to the supervisor.

use super::{agent, streams};
use caps::CapSet;
use host::procfs::Process;
use rpc::parser::{ARGUMENT, AS_NOBODY, BUILD, ParserChannel, ParserKind};
use std::{convert::Infallible, io, os::fd::AsFd};
use sys::credentials::{Credentials, NOBODY};

/// Serves a supervisor and exits, if this process was started as a parser. Call it first in `main`.
pub fn run_if_asked() {
    let arguments = Vec::from_iter(std::env::args_os().skip(1).take(5));
    let [first, kind, build, user] = &arguments[..] else { return };
    if first != ARGUMENT {
        return;
    }
    if let Some(Ok(kind)) = kind.to_str().map(str::parse).filter(|_| build == BUILD) {
        // It ends when the supervisor closes the channel.
        let Err(_) = serve(kind, user == AS_NOBODY);
    }
    sys::process::exit_now(0)
}

fn serve(kind: ParserKind, must_switch: bool) -> io::Result<Infallible> {
    let channel = enter_sandbox(must_switch)?;
    match kind {
        ParserKind::Agent => agent::serve(channel),
        ParserKind::Streams => streams::serve(channel),
    }
}

fn enter_sandbox(must_switch: bool) -> io::Result<ParserChannel> {
    // The name service may have left a connection open that it made as root.
    let mut others = Process::current().descriptors()?;
    others.retain(|fd| *fd > 2);
    sys::descriptor::close_inherited(&others);
    let (from, to) = (io::stdin(), io::stdout());
    let channel =
        ParserChannel::new(from.as_fd().try_clone_to_owned()?, to.as_fd().try_clone_to_owned()?);

    // It belongs to a login, and `pkill sessionctl` is not meant for it.
    nix::sys::prctl::set_name(c"session-wrapper")?;
    let nobody = Credentials { uid: NOBODY, gid: NOBODY, groups: Vec::new() };
    nobody.switch_permanently().or_else(|errno| if must_switch { Err(errno) } else { Ok(()) })?;
    for set in [CapSet::Effective, CapSet::Permitted] {
        caps::clear(None, set).map_err(io::Error::other)?;
    }
    nix::sys::prctl::set_dumpable(false)?;
    sys::sandbox::enter()?;
    Ok(channel)
}
