//! Finds and reads the stored recordings. Their format is in `rpc::recording`.

use base::error::{Context, Result};
use rpc::recording::{Frame, MAGIC, RecordingHeader, STREAMS};
use std::{
    io::Read,
    path::{Path, PathBuf},
};

pub const DIRECTORY: &str = "recordings";
pub const EXTENSION: &str = "rec";
const HEAD_BYTES: usize = 13;
const MAX_FRAME_BYTES: usize = 1 << 20;

/// The file of a session's recording. An id that could name any other file is refused.
pub fn path(state_dir: &Path, session: &str) -> Result<PathBuf> {
    if !is_plain_id(session) {
        bail!("`{session}` is not the id of a session");
    }
    Ok(state_dir.join(DIRECTORY).join(session).with_extension(EXTENSION))
}

pub fn is_plain_id(session: &str) -> bool {
    (1..=64).contains(&session.len())
        && session.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
}

/// `None` for a frame that this release does not understand.
fn decode(kind: u8, body: &[u8]) -> Option<Frame<'static>> {
    fn field<const BYTES: usize>(body: &[u8], at: usize) -> Option<[u8; BYTES]> {
        body.get(at..)?.first_chunk().copied()
    }
    let count = |at| field(body, at).map(u64::from_be_bytes);
    let cells = |at| field(body, at).map(u16::from_be_bytes);
    Some(match kind {
        b'B' => Frame::Begin(serde_json::from_slice(body).ok()?),
        b'R' => Frame::Size { columns: cells(0)?, rows: cells(2)? },
        b'H' => Frame::Hidden { bytes: count(0)? },
        b'T' => Frame::Transferred { received: count(0)?, sent: count(8)? },
        b'F' => Frame::File(String::from_utf8_lossy(body).into_owned().into()),
        b'G' => Frame::Gap { bytes: count(0)? },
        b'E' => Frame::End,
        _ => {
            let (_, stream) = STREAMS.iter().find(|(listed, _)| *listed == kind)?;
            Frame::Data(*stream, body.to_vec().into())
        }
    })
}

pub struct RecordingReader<R> {
    source: R,
    /// The bytes of the next frame that have been read so far.
    partial: Vec<u8>,
    latest: i64,
    pub header: RecordingHeader,
    pub began_micros: i64,
}

impl<R: Read> RecordingReader<R> {
    pub fn new(source: R) -> Result<Self> {
        let (partial, header) = Default::default();
        let mut reader = Self { source, partial, latest: 0, header, began_micros: 0 };
        reader.fill(MAGIC.len())?;
        if reader.partial != MAGIC {
            match reader.partial.strip_prefix(&MAGIC[..MAGIC.len() - 2]) {
                Some([_, _]) => {
                    bail!("its format version is unknown; this release reads version 1")
                }
                _ => bail!("it is not a recording"),
            }
        }
        reader.partial.clear();
        let Some((time, Frame::Begin(header))) = reader.next_frame()? else {
            bail!("its beginning is missing")
        };
        (reader.header, reader.began_micros) = (header, time);
        Ok(reader)
    }

    fn fill(&mut self, length: usize) -> Result<bool> {
        let missing = length.saturating_sub(self.partial.len()) as u64;
        (&mut self.source).take(missing).read_to_end(&mut self.partial).context("cannot read")?;
        Ok(self.partial.len() >= length)
    }

    /// Returns the next frame and its time, which never decreases. Returns `None` at the current
    /// end of the file, even in the middle of a frame, and a later call resumes there.
    pub fn next_frame(&mut self) -> Result<Option<(i64, Frame<'static>)>> {
        loop {
            self.fill(HEAD_BYTES)?;
            let Some(&[kind, time @ .., a, b, c, d]) = self.partial.first_chunk::<HEAD_BYTES>()
            else {
                return Ok(None);
            };
            let length = u32::from_be_bytes([a, b, c, d]) as usize;
            // After a crash, a file can end in blocks of zeros.
            if kind == 0 {
                return Ok(None);
            }
            if length > MAX_FRAME_BYTES {
                bail!("it is damaged from here on");
            }
            if !self.fill(HEAD_BYTES + length)? {
                return Ok(None);
            }
            let frame = decode(kind, &self.partial[HEAD_BYTES..]);
            self.partial.clear();
            if let Some(frame) = frame {
                self.latest = self.latest.max(i64::from_be_bytes(time));
                return Ok(Some((self.latest, frame)));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::VecDeque;
    use testing::{bytes_from, for_seeds};

    #[test]
    fn frames_come_back_whole_however_the_file_grows() {
        for_seeds(|rng| {
            let mut frames = vec![
                Frame::Size { columns: rng.u16(..), rows: rng.u16(..) },
                Frame::Hidden { bytes: rng.u64(..) },
                Frame::Transferred { received: rng.u64(..), sent: rng.u64(..) },
                Frame::Gap { bytes: rng.u64(..) },
                Frame::File("file read /é".into()),
                Frame::End,
            ];
            for (_, stream) in STREAMS {
                frames.push(Frame::Data(stream, bytes_from(rng, b"\0sE\xff", 30).into()));
            }
            rng.shuffle(&mut frames);
            let (mut start, mut rest) = (MAGIC.to_vec(), Vec::new());
            Frame::Begin(RecordingHeader::default()).append_to(&mut start, 7);
            // A frame of a later release.
            rest.extend(b"?\0\0\0\0\0\0\0\0\0\0\0\x01x");
            frames.iter().for_each(|frame| frame.append_to(&mut rest, 5));
            let (mut reader, mut found) =
                (RecordingReader::new(VecDeque::from(start)).unwrap(), Vec::new());
            for part in rest.chunks(rng.usize(1..40)) {
                reader.source.extend(part);
                found.extend(std::iter::from_fn(|| reader.next_frame().unwrap()));
            }
            assert_eq!(found, Vec::from_iter(frames.into_iter().map(|frame| (7, frame))));
        });
    }

    #[test]
    fn other_files_and_versions_are_named_as_such() {
        let fault = |text: &str| RecordingReader::new(text.as_bytes()).err().unwrap().message;
        assert!(fault("session-wrapper recording 2\n").contains("version is unknown"));
        assert!(fault("{}").contains("not a recording"));
        assert!(path(Path::new("/d"), "../x").is_err());
    }
}
