//! The frames of the SSH agent protocol (RFC 9987). A supervisor reads a frame's length and its
//! first byte, and leaves the rest to the parser process.

use std::io::{self, Read, Write};

/// OpenSSH's limit.
const MAX_BYTES: usize = 256 << 10;
pub const FAILURE: &[u8] = &[5];
/// The reply for an extension that is supported but has failed.
pub const EXTENSION_FAILURE: &[u8] = &[28];
pub const LIST: &[u8] = &[11];

/// Reads one frame, without its length.
pub fn read(mut from: impl Read) -> io::Result<Vec<u8>> {
    let mut length = [0; 4];
    from.read_exact(&mut length)?;
    let length @ 1..=MAX_BYTES = u32::from_be_bytes(length) as usize else {
        return Err(io::ErrorKind::InvalidData.into());
    };
    let mut frame = vec![0; length];
    from.read_exact(&mut frame).map(|()| frame)
}

pub fn write(mut to: impl Write, frame: &[u8]) -> io::Result<()> {
    to.write_all(&[&(frame.len() as u32).to_be_bytes(), frame].concat())
}

/// The kind of a request, from its first byte.
#[derive(Debug, PartialEq)]
pub enum RequestKind {
    List,
    Sign,
    Extension,
    /// A request that changes the agent, with the operation's name for the audit log.
    Manage(&'static str),
    Unknown,
}

impl RequestKind {
    /// `None` if it is malformed.
    pub fn of(frame: &[u8]) -> Option<Self> {
        Some(match frame.first()? {
            11 if frame == LIST => Self::List,
            11 => return None,
            13 => Self::Sign,
            27 => Self::Extension,
            17 | 20 | 25 | 26 => Self::Manage("add"),
            9 | 18 | 19 | 21 => Self::Manage("remove"),
            22 => Self::Manage("lock"),
            23 => Self::Manage("unlock"),
            _ => Self::Unknown,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frame_is_read_whole_or_not_at_all() {
        for (length, is_valid) in [(0, false), (1, true), (MAX_BYTES, true), (MAX_BYTES + 1, false)]
        {
            let (frame, mut bytes) = (vec![13; length], Vec::new());
            write(&mut bytes, &frame).unwrap();
            assert_eq!(read(&bytes[..]).ok(), is_valid.then_some(frame));
            assert!(read(&bytes[..bytes.len() - 1]).is_err());
        }
    }

    #[test]
    fn only_a_bare_request_for_the_list_passes_unjudged() {
        let listing =
            (0..=u8::MAX).filter(|kind| RequestKind::of(&[*kind]) == Some(RequestKind::List));
        assert_eq!(Vec::from_iter(listing), LIST);
        assert_eq!(RequestKind::of(&[11, 13]), None);
    }
}
