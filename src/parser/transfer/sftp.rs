//! Finds the files in version 3 of the SFTP protocol, as OpenSSH's `sftp-server` speaks it.

use super::Malformed;
use rpc::{file_use::Access, parser::Side, proto::FileUse};
use std::collections::VecDeque;

/// `sftp-server` exits when it gets a longer request.
const MAX_PACKET_BYTES: usize = 256 << 10;
/// This much of a packet has room for two paths of the greatest length.
const MAX_HEAD_BYTES: usize = 16 << 10;
/// With more files than this waiting for a reply, the oldest is named without its result.
const MAX_UNANSWERED: usize = 1024;

const INIT: u8 = 1;
const OPEN: u8 = 3;
const SETSTAT: u8 = 9;
const REMOVE: u8 = 13;
const MKDIR: u8 = 14;
const RMDIR: u8 = 15;
const RENAME: u8 = 18;
const SYMLINK: u8 = 20;
const STATUS: u8 = 101;
const EXTENDED: u8 = 200;

const OPEN_READ: u32 = 0x01;
const OPEN_WRITE: u32 = 0x02;
const OPEN_CREATE: u32 = 0x08;
const OPEN_TRUNCATE: u32 = 0x10;

/// The server answers each request once, and in order. Replies are matched by their position, since
/// a client can give all its requests the same id.
#[derive(Default)]
pub struct Sftp {
    requests: Packets,
    replies: Packets,
    /// The files in requests that have no reply yet, each with its request's position.
    unanswered: VecDeque<(u64, FileUse)>,
}

/// Splits a stream into packets, and keeps the start of each.
#[derive(Default)]
struct Packets {
    /// The current packet so far, from its length on.
    head: Vec<u8>,
    read: usize,
    count: u64,
}

impl Packets {
    /// Consumes `bytes` up to the end of the next packet, and returns that packet's start.
    fn next(&mut self, bytes: &mut &[u8]) -> Result<Option<Vec<u8>>, Malformed> {
        loop {
            let length = match self.head.first_chunk().map(|length| u32::from_be_bytes(*length)) {
                None => 4,
                Some(length) if (5..=MAX_PACKET_BYTES).contains(&(length as usize)) => {
                    4 + length as usize
                }
                Some(_) => return Err(Malformed),
            };
            if self.read == length {
                (self.read, self.count) = (0, self.count + 1);
                return Ok(Some(std::mem::take(&mut self.head).split_off(4)));
            }
            if bytes.is_empty() {
                return Ok(None);
            }
            let part;
            (part, *bytes) = bytes.split_at(bytes.len().min(length - self.read));
            self.head.extend(&part[..part.len().min(MAX_HEAD_BYTES - self.head.len())]);
            self.read += part.len();
        }
    }
}

struct Fields<'a>(&'a [u8]);

impl<'a> Fields<'a> {
    fn take(&mut self, count: usize) -> Result<&'a [u8], Malformed> {
        self.0.split_off(..count).ok_or(Malformed)
    }

    fn number(&mut self) -> Result<u32, Malformed> {
        self.take(4)?.try_into().map(u32::from_be_bytes).map_err(|_| Malformed)
    }

    /// The server accepts a NUL at the end of a string, and leaves it out.
    fn string(&mut self) -> Result<&'a [u8], Malformed> {
        let length = self.number()?;
        self.take(length as usize).map(|text| text.strip_suffix(b"\0").unwrap_or(text))
    }

    /// Returns a packet's type, and its fields after the id.
    fn of(packet: &'a [u8]) -> Result<(u8, Self), Malformed> {
        let mut fields = Self(packet);
        Ok((fields.take(5)?[0], fields))
    }
}

impl Sftp {
    pub fn feed(
        &mut self,
        from: Side,
        mut bytes: &[u8],
        files: &mut Vec<FileUse>,
    ) -> Result<(), Malformed> {
        if from == Side::Client {
            while let Some(request) = self.requests.next(&mut bytes)? {
                let position = self.requests.count;
                self.unanswered
                    .extend(files_in(&request)?.into_iter().map(|file| (position, file)));
                let excess = self.unanswered.len().saturating_sub(MAX_UNANSWERED);
                files.extend(self.unanswered.drain(..excess).map(|(_, file)| file));
            }
            return Ok(());
        }
        while let Some(reply) = self.replies.next(&mut bytes)? {
            let (kind, mut fields) = Fields::of(&reply)?;
            let failed = kind == STATUS && fields.number()? != 0;
            if self.replies.count > self.requests.count {
                return Err(Malformed);
            }
            let answered =
                self.unanswered.partition_point(|(position, _)| *position <= self.replies.count);
            files.extend(
                self.unanswered.drain(..answered).map(|(_, file)| FileUse { failed, ..file }),
            );
        }
        Ok(())
    }

    pub fn unanswered(self) -> impl Iterator<Item = FileUse> {
        self.unanswered.into_iter().map(|(_, file)| file)
    }
}

fn files_in(request: &[u8]) -> Result<Vec<FileUse>, Malformed> {
    let (kind, mut fields) = Fields::of(request)?;
    let access = match kind {
        OPEN => {
            let (path, flags) = (fields.string()?, fields.number()?);
            // Without either flag, the server opens the file for reading.
            let reads = flags & OPEN_READ != 0 || flags & OPEN_WRITE == 0;
            let writes = flags & (OPEN_WRITE | OPEN_CREATE | OPEN_TRUNCATE) != 0;
            let accesses = [reads.then_some(Access::Read), writes.then_some(Access::Write)];
            return Ok(accesses.into_iter().flatten().map(|access| access.of(path)).collect());
        }
        SETSTAT => Access::Attributes,
        REMOVE | RMDIR => Access::Remove,
        MKDIR => Access::Mkdir,
        RENAME => Access::Rename,
        SYMLINK => Access::Link,
        EXTENDED => match fields.string()? {
            b"posix-rename@openssh.com" => Access::Rename,
            b"hardlink@openssh.com" => Access::Link,
            b"lsetstat@openssh.com" => Access::Attributes,
            _ => return Ok(Vec::new()),
        },
        // The other requests only list and examine files, or use one that is already open.
        INIT | OPEN..=SYMLINK => return Ok(Vec::new()),
        // The server gives no reply to an unknown request, so later ones could not be matched.
        _ => return Err(Malformed),
    };
    let first = fields.string()?;
    Ok(vec![match access {
        Access::Rename => FileUse { target: fields.string()?.into(), ..access.of(first) },
        Access::Link => FileUse { target: first.into(), ..access.of(fields.string()?) },
        _ => access.of(first),
    }])
}
