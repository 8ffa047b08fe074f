//! The stored format of a terminal recording. The supervisor produces these bytes, the daemon
//! writes them unchanged, and `sessionctl` reads them.
//!
//! After [`MAGIC`] come frames: a kind (one byte), the time (microseconds since the Unix epoch,
//! eight bytes), a length (four bytes), and that many bytes. Numbers are big-endian.

use serde::{Deserialize, Serialize};
use std::borrow::Cow;

pub const MAGIC: &[u8] = b"session-wrapper recording 1\n";

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct RecordingHeader {
    pub session: String,
    pub user: String,
    /// "output" or "all".
    pub mode: String,
    /// `TERM`, which may be empty. Absent for a login without a terminal.
    pub terminal: Option<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum RecordedStream {
    Screen,
    Keys,
    Stdin,
    Stdout,
    Stderr,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Frame<'a> {
    Begin(RecordingHeader),
    Data(RecordedStream, Cow<'a, [u8]>),
    Size {
        columns: u16,
        rows: u16,
    },
    /// Input that may be a password. Its length is kept only where there is no terminal.
    Hidden {
        bytes: u64,
    },
    /// The bytes that a file transfer has moved since the previous such frame.
    Transferred {
        received: u64,
        sent: u64,
    },
    /// Describes what scp or sftp did to one file.
    File(Cow<'a, str>),
    /// This many bytes could not be recorded.
    Gap {
        bytes: u64,
    },
    End,
}

pub const STREAMS: [(u8, RecordedStream); 5] = [
    (b's', RecordedStream::Screen),
    (b'k', RecordedStream::Keys),
    (b'0', RecordedStream::Stdin),
    (b'1', RecordedStream::Stdout),
    (b'2', RecordedStream::Stderr),
];

impl Frame<'_> {
    pub fn append_to(&self, out: &mut Vec<u8>, time_micros: i64) {
        let (kind, body): (u8, Cow<[u8]>) = match self {
            Self::Begin(header) => (b'B', serde_json::to_vec(header).unwrap_or_default().into()),
            Self::Data(stream, bytes) => {
                let kind = STREAMS.iter().find(|(_, listed)| listed == stream);
                (kind.map_or(b's', |(kind, _)| *kind), Cow::Borrowed(bytes))
            }
            Self::Size { columns, rows } => {
                (b'R', [columns.to_be_bytes(), rows.to_be_bytes()].concat().into())
            }
            Self::Hidden { bytes } => (b'H', bytes.to_be_bytes().to_vec().into()),
            Self::Transferred { received, sent } => {
                (b'T', [received.to_be_bytes(), sent.to_be_bytes()].concat().into())
            }
            Self::File(text) => (b'F', text.as_bytes().into()),
            Self::Gap { bytes } => (b'G', bytes.to_be_bytes().to_vec().into()),
            Self::End => (b'E', Cow::Borrowed(&[])),
        };
        out.push(kind);
        out.extend(time_micros.to_be_bytes());
        out.extend((body.len() as u32).to_be_bytes());
        out.extend_from_slice(&body);
    }
}
