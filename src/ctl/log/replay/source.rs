//! Finds one login's recording and audit records, on this host or in an archive.

use crate::{
    archive::{
        object::StoreError,
        reader::{Archive, ObjectError, THREADS},
        recording_parts::{self, ArchivedRecording},
    },
    live::sessions,
    log::{
        evidence::{Evidence, LogFile, Selection},
        reader::LogReader,
    },
};
use base::{
    error::{Context, Error, Result},
    sync::lock,
};
use record::{
    Record,
    recording::{self, RecordingReader},
};
use rpc::recording::Frame;
use std::{
    cell::OnceCell,
    collections::BTreeSet,
    fs::File,
    io::{BufReader, ErrorKind, Read},
    ops::Range,
    path::{Path, PathBuf},
    sync::{Arc, Mutex},
};

/// A login's records are looked for this long before and after its recording.
const MARGIN_MICROS: i64 = 3_600_000_000;

pub struct RecordingSource {
    path: PathBuf,
    pub reader: RecordingReader<BufReader<Box<dyn Read>>>,
    /// Whether the `End` frame has been read.
    pub is_complete: bool,
}

/// The part of the log that has one login's records. It is fetched only when it is needed.
pub struct LoginLog<'a> {
    evidence: &'a Evidence,
    id: &'a str,
    host: Option<String>,
    times: Range<i64>,
    log: OnceCell<LogFile>,
}

fn ambiguous(id: &str, hosts: impl IntoIterator<Item = String>) -> Error {
    let hosts = Vec::from_iter(BTreeSet::from_iter(hosts)).join(", ");
    error!("several hosts have a session {id}; choose one with --host: {hosts}")
}

fn find_archived(
    archive: &Archive,
    host: &str,
    id: &str,
) -> Result<Option<ArchivedRecording>, StoreError> {
    let mut found = None;
    recording_parts::list(
        archive,
        (host, Some(id)),
        &mut |object| {
            archive.report(host, &object.key, "skipped, since its name is not understood")
        },
        &mut |mut recordings| {
            found = recordings.pop();
            Ok(())
        },
    )?;
    Ok(found)
}

/// Finds a login among all hosts of `evidence`. Its records are looked for only within `times`.
pub fn find<'a>(
    evidence: &'a Evidence,
    id: &'a str,
    times: Range<i64>,
) -> Result<(LoginLog<'a>, Option<RecordingSource>)> {
    recording::path("".as_ref(), id)?;
    let mut log = LoginLog { evidence, id, host: None, times, log: OnceCell::new() };
    let source = match evidence {
        Evidence::Local(path) => RecordingSource::local(path, id)?,
        Evidence::Archive(archive) => {
            let found = Mutex::new(Vec::new());
            archive.for_each_host(|host, _| {
                find_archived(archive, host, id).map(|one| lock(&found).extend(one))
            })?;
            match &lock(&found)[..] {
                [] => None,
                [one] => {
                    log.host = Some(one.host.clone());
                    log.times.end =
                        one.last_modified().saturating_mul(1_000_000).saturating_add(MARGIN_MICROS);
                    Some(RecordingSource::archived(archive, one)?)
                }
                several => return Err(ambiguous(id, several.iter().map(|one| one.host.clone()))),
            }
        }
    };
    if let Some(source) = &source {
        log.times.start = source.reader.began_micros.saturating_sub(MARGIN_MICROS);
    }
    Ok((log, source))
}

/// Sorts a login's records into the order in which they happened.
pub fn put_in_order(records: &mut Vec<Record>) {
    records.retain(|record| record.event.as_deref() != Some("recording_digest"));
    records.sort_by_key(|record| (record.seq.is_none(), record.seq));
    // After a crash a record can be there twice.
    records.dedup_by(|a, b| a.seq.is_some() && a.seq == b.seq);
}

impl LoginLog<'_> {
    fn read(&self, log: &LogFile) -> Result<impl Iterator<Item = Record> + use<>> {
        let mut reader = LogReader::open(&log.path)?;
        if self.times.start > i64::MIN {
            reader.skip_before(self.times.start);
        }
        reader.only_session(self.id);
        let session = Some(self.id.to_owned());
        Ok(reader.map(|(record, _)| record).filter(move |record| record.session == session))
    }

    fn fetch(&self) -> Result<LogFile> {
        let needed = policy::regex(self.id).ok();
        let mut selection =
            Selection { times: self.times.clone(), needed, only_host: self.host.clone() };
        let log = self.evidence.log(&selection)?;
        // A background job can keep a login open long after its recording has ended.
        if self.host.is_some()
            && !self.read(&log)?.any(|record| record.event.as_deref() == Some("session_end"))
        {
            selection.times.end = i64::MAX;
            return self.evidence.log(&selection);
        }
        Ok(log)
    }

    pub fn records_as_logged(&self) -> Result<impl Iterator<Item = Record> + use<>> {
        match self.log.get() {
            Some(log) => self.read(log),
            None => self.fetch().and_then(|log| self.read(self.log.get_or_init(|| log))),
        }
    }

    /// The login's records, in the order in which they happened.
    pub fn records(&self) -> Result<Vec<Record>> {
        let mut records = Vec::from_iter(self.records_as_logged()?);
        if self.evidence.is_archive() && records.iter().any(|record| record.host != records[0].host)
        {
            return Err(ambiguous(self.id, records.into_iter().filter_map(|record| record.host)));
        }
        put_in_order(&mut records);
        Ok(records)
    }
}

impl RecordingSource {
    fn new(path: PathBuf, content: Box<dyn Read>) -> Result<Self> {
        let reader =
            RecordingReader::new(BufReader::new(content)).map_err(|error| error.in_file(&path))?;
        Ok(Self { path, reader, is_complete: false })
    }

    fn local(log: &Path, id: &str) -> Result<Option<Self>> {
        let path = recording::path(log.parent().unwrap_or("/".as_ref()), id)?;
        let file = match File::open(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            file => file.context(format_args!("cannot open {}", path.display()))?,
        };
        Self::new(path, Box::new(file)).map(Some)
    }

    fn archived(archive: &Arc<Archive>, recording: &ArchivedRecording) -> Result<Self> {
        let path = format!("{}/recordings/{}", recording.host, recording.session);
        Self::new(path.into(), Box::new(recording.reader(archive.clone(), THREADS)))
    }

    /// Opens the recording of a login whose host is known. `None` if it has none.
    pub fn on_host(evidence: &Evidence, host: &str, id: &str) -> Result<Option<Self>> {
        match evidence {
            _ if !recording::is_plain_id(id) => Ok(None),
            Evidence::Local(log) => Self::local(log, id),
            Evidence::Archive(archive) => {
                let found = find_archived(archive, host, id)
                    .map_err(|error| archive.describe(ObjectError::Store(error)))?;
                found.map(|one| Self::archived(archive, &one)).transpose()
            }
        }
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
}

/// Returns the note to display for a frame that stands for omitted data.
pub fn annotation(frame: &Frame) -> Option<String> {
    match frame {
        Frame::Gap { bytes } => Some(format!("[gap: {bytes} bytes were not recorded]")),
        Frame::Hidden { bytes: bytes @ 1.. } => {
            Some(format!("[{bytes} bytes of input were not stored]"))
        }
        Frame::Transferred { received, sent } => {
            Some(format!("[file transfer: {received} bytes received, {sent} sent]"))
        }
        Frame::File(text) => Some(format!("[{}]", base::text::sanitized(&**text))),
        _ => None,
    }
}
