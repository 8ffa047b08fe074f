//! Finds the files in the protocol of `scp -O`. One side sends lines that announce directories and
//! files, and each file's content. The other answers each with a zero byte, or with an error line.

use super::Malformed;
use host::paths::basename;
use rpc::{
    file_use::{Access, joined},
    parser::{Protocol, Side, TransferServer},
    proto::FileUse,
};
use std::collections::VecDeque;

const MAX_LINE_BYTES: usize = 16 << 10;
/// A client that does not wait for the server can be ahead by as much as the pipes hold.
const MAX_AHEAD_BYTES: usize = 4 << 20;
/// The kernel refuses a path of this length, so no scp gets deeper.
const MAX_DIRECTORY_BYTES: usize = 8192;
const WARNING: u8 = 1;
const FATAL: u8 = 2;

pub struct Scp {
    top: TopLevel,
    sent: VecDeque<u8>,
    replies: VecDeque<u8>,
    directories: Vec<Vec<u8>>,
    expected: Expected,
}

/// Where the names outside any announced directory lead.
enum TopLevel {
    /// The arguments of `scp -f` that have not been sent yet.
    Sources(VecDeque<Vec<u8>>),
    Target {
        path: Vec<u8>,
        is_directory: bool,
    },
}

enum Expected {
    Line,
    Reply(Announced),
    Content {
        bytes: u64,
    },
    /// The sender says whether it could read the whole file.
    EndOfContent,
}

enum Announced {
    File { path: Vec<u8>, bytes: u64 },
    Directory(Vec<u8>),
    Times,
    Nothing,
}

/// Takes one whole line, without its end.
fn take_line(bytes: &mut VecDeque<u8>) -> Result<Option<Vec<u8>>, Malformed> {
    match bytes.iter().take(MAX_LINE_BYTES).position(|byte| *byte == b'\n') {
        Some(end) => Ok(Some(bytes.drain(..=end).take(end).collect())),
        None if bytes.len() >= MAX_LINE_BYTES => Err(Malformed),
        None => Ok(None),
    }
}

/// Takes one whole reply, and returns whether it reports success.
fn take_reply(bytes: &mut VecDeque<u8>) -> Result<Option<bool>, Malformed> {
    match bytes.front() {
        None => Ok(None),
        Some(0) => Ok(bytes.pop_front().map(|_| true)),
        Some(&(WARNING | FATAL)) => Ok(take_line(bytes)?.map(|_| false)),
        Some(_) => Err(Malformed),
    }
}

impl Scp {
    pub fn new(server: &TransferServer) -> Self {
        let top = match server.protocol() {
            Protocol::ScpSink => TopLevel::Target {
                path: server.args.last().cloned().unwrap_or_default(),
                is_directory: server.target_is_directory,
            },
            _ => {
                let is_option = |arg: &&Vec<u8>| arg.starts_with(b"-") && *arg != b"--";
                let mut operands = server.args.iter().skip_while(is_option).peekable();
                operands.next_if(|arg| *arg == b"--");
                TopLevel::Sources(operands.cloned().collect())
            }
        };
        let (sent, replies, directories) = Default::default();
        Self { top, sent, replies, directories, expected: Expected::Reply(Announced::Nothing) }
    }

    fn access(&self) -> Access {
        if matches!(self.top, TopLevel::Sources(_)) { Access::Read } else { Access::Write }
    }

    pub fn feed(
        &mut self,
        from: Side,
        bytes: &[u8],
        files: &mut Vec<FileUse>,
    ) -> Result<(), Malformed> {
        let is_sender = (from == Side::Client) == (self.access() == Access::Write);
        if is_sender { &mut self.sent } else { &mut self.replies }.extend(bytes);
        while let Some(next) = self.step(files)? {
            self.expected = next;
        }
        // A server that sends without waiting for the client gets its replies from elsewhere.
        let is_ahead = self.access() == Access::Read
            && matches!(self.expected, Expected::Reply(_))
            && !self.sent.is_empty();
        if is_ahead || self.sent.len() + self.replies.len() > MAX_AHEAD_BYTES {
            return Err(Malformed);
        }
        Ok(())
    }

    pub fn unanswered(self) -> Option<FileUse> {
        let Expected::Reply(Announced::File { path, .. }) = &self.expected else { return None };
        Some(self.access().of(path))
    }

    /// Returns what comes next, or `None` if more bytes are needed.
    fn step(&mut self, files: &mut Vec<FileUse>) -> Result<Option<Expected>, Malformed> {
        Ok(match &self.expected {
            Expected::Line => {
                take_line(&mut self.sent)?.map(|line| self.read(&line)).transpose()?
            }
            Expected::Reply(announced) => {
                let Some(accepted) = take_reply(&mut self.replies)? else { return Ok(None) };
                match announced {
                    Announced::File { path, bytes } => {
                        files.push(FileUse { failed: !accepted, ..self.access().of(path) });
                        if accepted {
                            return Ok(Some(Expected::Content { bytes: *bytes }));
                        }
                    }
                    Announced::Directory(path) if accepted => self.directories.push(path.clone()),
                    Announced::Times if !accepted => self.skip_source(),
                    _ => {}
                }
                Some(Expected::Line)
            }
            Expected::Content { bytes: 0 } => Some(Expected::EndOfContent),
            Expected::Content { bytes } => {
                let count = self.sent.drain(..(self.sent.len() as u64).min(*bytes) as usize).len();
                (count > 0).then_some(Expected::Content { bytes: bytes - count as u64 })
            }
            Expected::EndOfContent => {
                take_reply(&mut self.sent)?.map(|_| Expected::Reply(Announced::Nothing))
            }
        })
    }

    fn read(&mut self, line: &[u8]) -> Result<Expected, Malformed> {
        let announced = match line {
            [WARNING | FATAL, ..] => {
                self.skip_source();
                return Ok(Expected::Line);
            }
            [b'T', ..] => Announced::Times,
            [b'E', ..] => {
                self.directories.pop();
                Announced::Nothing
            }
            [kind @ (b'C' | b'D'), rest @ ..] => {
                let fields = Vec::from_iter(rest.splitn(3, |byte| *byte == b' '));
                let [_mode, size, name] = fields[..] else { return Err(Malformed) };
                let bytes = str::from_utf8(size).ok().and_then(|size| size.parse().ok());
                // The receiver reads the name as a C string.
                let path = self.path_of(name.split(|byte| *byte == 0).next().unwrap_or_default());
                match kind {
                    b'C' => Announced::File { path, bytes: bytes.ok_or(Malformed)? },
                    _ if path.len() > MAX_DIRECTORY_BYTES => return Err(Malformed),
                    _ => Announced::Directory(path),
                }
            }
            _ => return Err(Malformed),
        };
        Ok(Expected::Reply(announced))
    }

    /// Notes that one argument of `scp -f` could not be sent.
    fn skip_source(&mut self) {
        if let (TopLevel::Sources(sources), true) = (&mut self.top, self.directories.is_empty()) {
            sources.pop_front();
        }
    }

    fn path_of(&mut self, name: &[u8]) -> Vec<u8> {
        match (self.directories.last(), &mut self.top) {
            (Some(directory), _) => joined(directory, name),
            (None, TopLevel::Target { path, is_directory: true }) => joined(path, name),
            (None, TopLevel::Target { path, .. }) => path.clone(),
            (None, TopLevel::Sources(sources)) => {
                let has_name = |source: &Vec<u8>| {
                    let end =
                        source.iter().rposition(|byte| *byte != b'/').map_or(0, |last| last + 1);
                    basename(&source[..end]) == name
                };
                // The value of an option can be among the arguments. A name with a line break is
                // sent in another spelling, and matches none.
                let position = sources.iter().position(has_name).unwrap_or(0);
                sources.drain(..position);
                sources.pop_front().unwrap_or(name.into())
            }
        }
    }
}
