//! Opens a login's recording, and reads its audit records.

use crate::{
    base::error::{Context, Result},
    ctl::{files::Files, live::sessions, log::reader::LogReader},
    record::{
        Record,
        recording::{self, Frame, RecordingReader},
    },
};
use std::{
    fs::File,
    io::{BufReader, ErrorKind},
    path::PathBuf,
};

pub struct RecordingSource {
    path: PathBuf,
    pub reader: RecordingReader<BufReader<File>>,
    /// Whether the `End` frame has been read.
    pub is_complete: bool,
}

impl RecordingSource {
    /// `None` if the login has no recording.
    pub fn open(id: &str, files: &Files) -> Result<Option<Self>> {
        let path = recording::path(files.audit_log()?.parent().unwrap_or("/".as_ref()), id)?;
        let file = match File::open(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            file => file.context(format_args!("cannot open {}", path.display()))?,
        };
        let reader =
            RecordingReader::new(BufReader::new(file)).map_err(|error| error.in_file(&path))?;
        Ok(Some(Self { path, reader, is_complete: false }))
    }

    /// Returns `None` at the current end of the file, which may still grow.
    pub fn next_frame(&mut self) -> Result<Option<(i64, Frame<'static>)>> {
        let next = self.reader.next_frame().map_err(|error| error.in_file(&self.path))?;
        self.is_complete |= matches!(next, Some((_, Frame::End)));
        Ok(next)
    }

    pub fn is_live(&self) -> bool {
        sessions::all().iter().any(|(_, entry)| entry.id == self.reader.header.session)
    }

    /// The login's records, one by one. With a recording, the log is read only from shortly before
    /// that began.
    pub fn records_as_logged(
        source: Option<&Self>,
        id: &str,
        files: &Files,
    ) -> Result<impl Iterator<Item = Record> + use<>> {
        const BEFORE_MICROS: i64 = 3_600_000_000;
        let mut reader = LogReader::open(&files.audit_log()?)?;
        if let Some(source) = source {
            reader.skip_to(source.reader.began_micros.saturating_sub(BEFORE_MICROS));
        }
        reader.only_session(id);
        let session = Some(id.to_owned());
        Ok(reader.map(|(record, _)| record).filter(move |record| record.session == session))
    }

    /// The login's records, in the order in which they happened.
    pub fn records(source: Option<&Self>, id: &str, files: &Files) -> Result<Vec<Record>> {
        let mut records = Vec::from_iter(Self::records_as_logged(source, id, files)?);
        records.sort_by_key(|record| (record.seq.is_none(), record.seq));
        // After a crash a record can be there twice.
        records.dedup_by(|a, b| a.seq.is_some() && a.seq == b.seq);
        Ok(records)
    }
}

/// Returns the note to display for a frame that stands for omitted data.
pub fn annotation(frame: &Frame) -> Option<String> {
    match frame {
        Frame::Gap { bytes } => Some(format!("[gap: {bytes} bytes were not recorded]")),
        Frame::Hidden { bytes: bytes @ 1.. } => {
            Some(format!("[{bytes} bytes of input may be a password, and were not stored]"))
        }
        Frame::Transferred { received, sent } => {
            Some(format!("[file transfer: {received} bytes received, {sent} sent]"))
        }
        Frame::File(text) => Some(format!("[{}]", crate::base::text::sanitized(&**text))),
        _ => None,
    }
}
