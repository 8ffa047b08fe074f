//! The messages between a supervisor and its parser processes, and the channel that carries them.
#![allow(clippy::large_enum_variant)]

use host::paths::{self, PathWalk, naming};
use prost::Message;
use std::{
    fs::File,
    io::{self, BufReader, Read, Write},
    os::fd::OwnedFd,
    path::Path,
};

tonic::include_proto!("sessionwrapper.parser");

/// A parser is `sessionctl` with this argument, a [`ParserKind`], [`BUILD`], and [`AS_NOBODY`] or "".
pub const ARGUMENT: &str = "parser";
/// A parser of another release exits. A login can meet one in the middle of an upgrade.
pub const BUILD: &str = env!("CARGO_PKG_VERSION");
/// With this, a parser exits unless it can become `nobody`.
pub const AS_NOBODY: &str = "nobody";
/// This is enough for four `known_hosts` files of the largest size.
const MAX_MESSAGE_BYTES: usize = 128 << 20;

keywords! {
    ParserKind {
        Agent = "agent",
        Streams = "streams",
    }
}

/// A `File` uses only `read` and `write`, which is all that a parser's seccomp filter allows.
pub struct ParserChannel {
    from: BufReader<File>,
    to: File,
}

impl ParserChannel {
    pub fn new(from: OwnedFd, to: OwnedFd) -> Self {
        Self { from: BufReader::new(from.into()), to: to.into() }
    }

    pub fn send(&mut self, message: &impl Message) -> io::Result<()> {
        let mut bytes = (message.encoded_len() as u32).to_be_bytes().to_vec();
        message.encode(&mut bytes)?;
        self.to.write_all(&bytes)
    }

    pub fn receive<M: Message + Default>(&mut self) -> io::Result<M> {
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

impl RulePath {
    /// `walk` is that of `path`.
    pub fn of(path: &Path, walk: &PathWalk) -> Self {
        let is_trusted = paths::is_root_or_self;
        Self {
            resolved: paths::to_bytes(&walk.resolved).into(),
            command: naming::command_at(path, walk),
            identity: naming::identity_at(path, walk),
            is_link: path.is_symlink(),
            is_fixed_directory: walk.metadata().is_some_and(|found| found.is_dir())
                && walk.check_only_changeable_by(is_trusted).is_ok(),
            redirectable_because: walk
                .check_links(is_trusted)
                .map_or_else(|why| why.to_string(), |()| String::new()),
        }
    }
}
