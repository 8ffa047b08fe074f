//! An on-disk queue of the accounting records that no server has stored yet.
//!
//! Records are JSON lines in numbered segment files. The `cursor` file says how far they have been
//! delivered. It moves only after a server has acknowledged, so a crash repeats at most one.

use base::error::{Context, Result};
use host::{
    disk::{BLOCK_BYTES, Reserve},
    root_files::RootPath,
};
use serde::{Deserialize, Serialize};
use std::{
    fs::{self, DirBuilder, File},
    io::{self, BufRead, BufReader, Seek},
    os::unix::fs::{DirBuilderExt, FileExt},
    path::{Path, PathBuf},
};
use tacacs::packet::TacacsRequest;

const VERSION: u32 = 1;
const SEGMENT_BYTES: u64 = 1 << 20;
/// The file for refused records. It has a segment's format, so an operator can requeue the records
/// by renaming it to a segment number.
const SET_ASIDE: &str = "set-aside.jsonl";

#[derive(Serialize, Deserialize)]
struct SpoolLine<R> {
    v: u32,
    #[serde(flatten)]
    request: R,
}

#[derive(Default, Serialize, Deserialize)]
struct Cursor {
    v: u32,
    segment: u64,
    offset: u64,
    /// Counts of dropped records not yet reported to the audit log, and to the server.
    unlogged: u64,
    unannounced: u64,
}

pub struct Spool {
    dir: PathBuf,
    pub max_bytes: u64,
    cursor: Cursor,
    cursor_file: File,
    reader: Option<BufReader<File>>,
    /// The oldest record, and the length of its line.
    front: Option<(TacacsRequest, u64)>,
    last_segment: u64,
    /// The last segment and its size. Each run starts a new one, so nothing follows a torn line.
    writer: Option<(File, u64)>,
    unsynced: bool,
    records: u64,
    bytes: u64,
    dropped: u64,
    /// The number of records set aside since the daemon started. They also count as dropped.
    pub records_set_aside: u64,
}

impl Spool {
    pub fn open(dir: &Path, max_bytes: u64) -> Result<Self> {
        let spool =
            Self::recover(dir, max_bytes).context(format_args!("cannot open {}", dir.display()))?;
        if spool.cursor.v != VERSION {
            bail!(
                "{} has format version {}; this release reads version 1",
                dir.display(),
                spool.cursor.v
            );
        }
        Ok(spool)
    }

    fn recover(dir: &Path, max_bytes: u64) -> io::Result<Self> {
        DirBuilder::new().recursive(true).mode(0o700).create(dir)?;
        let cursor_file = RootPath::from_operator(dir.join("cursor")).open_private()?;
        // Without a readable cursor everything is sent again, which loses nothing.
        let saved = serde_json::from_reader(BufReader::new(&cursor_file));
        let mut cursor = saved.unwrap_or(Cursor { v: VERSION, ..Cursor::default() });
        let number = |entry: fs::DirEntry| {
            entry.file_name().to_str()?.strip_suffix(".jsonl")?.parse::<u64>().ok()
        };
        let mut segments: Vec<u64> = fs::read_dir(dir)?.flatten().filter_map(number).collect();
        segments.sort();
        let last_segment = segments.last().map_or(0, |last| *last).max(cursor.segment);
        segments.retain(|segment| *segment >= cursor.segment);
        if segments.first() != Some(&cursor.segment) {
            (cursor.segment, cursor.offset) =
                (segments.first().map_or(last_segment, |first| *first), 0);
        }
        let (mut records, mut bytes) = (0, 0);
        for segment in segments {
            let content = fs::read(segment_path(dir, segment))?;
            let delivered = if segment == cursor.segment { cursor.offset as usize } else { 0 };
            let waiting = content.get(delivered..).unwrap_or_default();
            records += waiting.split_inclusive(|byte| *byte == b'\n').count() as u64;
            bytes += waiting.len() as u64;
        }
        let (dir, reader, front, writer) = (dir.into(), None, None, None);
        let spool = Self {
            dir,
            max_bytes,
            cursor,
            cursor_file,
            reader,
            front,
            last_segment,
            writer,
            unsynced: false,
            records,
            bytes,
            dropped: 0,
            records_set_aside: 0,
        };
        // Allocate the cursor's disk block now, so that it can still be written on a full disk.
        spool.save_cursor();
        Ok(spool)
    }

    fn save_cursor(&self) {
        // A single fixed-length write within one sector cannot be torn by a crash.
        let text = format!("{:<255}\n", serde_json::to_string(&self.cursor).unwrap_or_default());
        if self.cursor.v == VERSION {
            let _ = self.cursor_file.write_all_at(text.as_bytes(), 0);
        }
    }

    /// Appends a record. A full spool drops the new one, so that a flood cannot evict older
    /// records. Returns the bytes that the reserve gave up for it.
    pub fn push(&mut self, request: &TacacsRequest, reserve: &Reserve) -> usize {
        let line = record::to_json_line(&SpoolLine { v: VERSION, request });
        let (bytes, mut attempts) = (line.len() as u64, 0);
        let fits = self.bytes + bytes <= self.max_bytes;
        let append = || {
            attempts += 1;
            self.append(&line)
        };
        if !fits || reserve.bridge(bytes, append).is_err() {
            self.count_drop();
            return 0;
        }
        if attempts > 1 { bytes.next_multiple_of(BLOCK_BYTES) as usize } else { 0 }
    }

    fn append(&mut self, line: &[u8]) -> io::Result<()> {
        let (file, size) = match self.writer.take() {
            Some(writer) if writer.1 < SEGMENT_BYTES => writer,
            _ => {
                let file = RootPath::from_operator(segment_path(&self.dir, self.last_segment + 1))
                    .open_private()?;
                self.last_segment += 1;
                (file, 0)
            }
        };
        let (file, size) = self.writer.insert((file, size));
        file.write_all_at(line, *size).inspect_err(|_| drop(file.set_len(*size)))?;
        *size += line.len() as u64;
        self.bytes += line.len() as u64;
        self.records += 1;
        self.unsynced = true;
        Ok(())
    }

    pub fn count_drop(&mut self) {
        self.dropped += 1;
        self.cursor.unlogged += 1;
        self.cursor.unannounced += 1;
        self.save_cursor();
    }

    /// The oldest record. It stays until [`Spool::pop`].
    pub fn front(&mut self) -> io::Result<Option<TacacsRequest>> {
        while self.front.is_none() {
            let mut line = Vec::new();
            if self.read_line(&mut line)? == 0 {
                if self.cursor.segment >= self.last_segment {
                    return Ok(None);
                }
                let finished = segment_path(&self.dir, self.cursor.segment);
                (self.cursor.segment, self.cursor.offset, self.reader) =
                    (self.cursor.segment + 1, 0, None);
                let _ = fs::remove_file(finished);
                self.save_cursor();
                continue;
            }
            match serde_json::from_slice::<SpoolLine<TacacsRequest>>(&line) {
                Ok(SpoolLine { v: VERSION, request }) => {
                    self.front = Some((request, line.len() as u64))
                }
                _ => {
                    self.advance(line.len() as u64);
                    self.count_drop();
                }
            }
        }
        Ok(self.front.as_ref().map(|(request, _)| request.clone()))
    }

    fn read_line(&mut self, line: &mut Vec<u8>) -> io::Result<usize> {
        let mut reader = match self.reader.take() {
            Some(reader) => reader,
            None => match File::open(segment_path(&self.dir, self.cursor.segment)) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(0),
                file => {
                    let mut file = file?;
                    file.seek(io::SeekFrom::Start(self.cursor.offset))?;
                    BufReader::new(file)
                }
            },
        };
        let length = reader.read_until(b'\n', line)?;
        self.reader = Some(reader);
        Ok(length)
    }

    pub fn pop(&mut self) {
        if let Some((_, length)) = self.front.take() {
            self.advance(length);
        }
    }

    /// Removes the oldest record from the queue, and saves it in `SET_ASIDE` if there is space.
    pub fn set_aside(&mut self) {
        let Some((request, _)) = &self.front else { return };
        let line = record::to_json_line(&SpoolLine { v: VERSION, request });
        let path = self.dir.join(SET_ASIDE);
        let keep = || {
            let file = RootPath::from_operator(&path).open_private()?;
            let size = file.metadata()?.len();
            if size + line.len() as u64 > self.max_bytes {
                return Err(io::Error::other("it has reached spool_max_bytes"));
            }
            file.write_all_at(&line, size).inspect_err(|_| drop(file.set_len(size)))
        };
        let refused = format!("the servers refuse an accounting record of {}", request.user);
        match keep() {
            Ok(()) => {
                tracing::warn!("{refused}; it is set aside in {}", path.display());
                self.records_set_aside += 1;
            }
            Err(why) => tracing::error!("{refused}, and {} cannot take it: {why}", path.display()),
        }
        self.pop();
        self.count_drop();
    }

    fn advance(&mut self, length: u64) {
        self.cursor.offset += length;
        self.bytes = self.bytes.saturating_sub(length);
        self.records = self.records.saturating_sub(1);
        self.save_cursor();
    }

    pub fn unlogged_drops(&self) -> u64 {
        self.cursor.unlogged
    }

    pub fn drops_logged(&mut self) {
        self.cursor.unlogged = 0;
        self.save_cursor();
    }

    pub fn unannounced_drops(&self) -> u64 {
        self.cursor.unannounced
    }

    pub fn drops_announced(&mut self, count: u64) {
        self.cursor.unannounced -= count;
        self.save_cursor();
    }

    pub fn take_unsynced(&mut self) -> Option<File> {
        std::mem::take(&mut self.unsynced).then(|| self.writer.as_ref()?.0.try_clone().ok())?
    }

    /// Returns the queued records, their bytes, and the records dropped since the daemon started.
    pub fn counters(&self) -> (u64, u64, u64) {
        (self.records, self.bytes, self.dropped)
    }
}

fn segment_path(dir: &Path, segment: u64) -> PathBuf {
    dir.join(format!("{segment:012}.jsonl"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use rpc::proto::Login;
    use tacacs::packet::RequestPurpose;

    fn push(spool: &mut Spool, number: usize, padding: usize) {
        let args = vec![number.to_string(), "x".repeat(padding)];
        let reserve = Reserve::of(&RootPath::from_operator(&spool.dir));
        spool.push(&TacacsRequest::new(RequestPurpose::Stop, &Login::default(), args), &reserve);
    }

    fn take(spool: &mut Spool) -> Option<usize> {
        let front = spool.front().unwrap()?;
        spool.pop();
        front.args[0].parse().ok()
    }

    #[test]
    fn records_come_out_in_order_across_restarts_and_segments() {
        let (dir, mut rng) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(1));
        let mut spool = Spool::open(dir.path(), u64::MAX).unwrap();
        let (mut pushed, mut taken) = (0, 0);
        for _ in 0..1500 {
            match rng.u8(..100) {
                0 => spool = Spool::open(dir.path(), u64::MAX).unwrap(),
                1..50 => {
                    push(&mut spool, pushed, 40_000);
                    pushed += 1;
                }
                _ => {
                    assert_eq!(take(&mut spool), (taken < pushed).then_some(taken));
                    taken = pushed.min(taken + 1);
                }
            }
            assert_eq!(spool.counters().0 as usize, pushed - taken);
        }
        while take(&mut spool).is_some() {}
        assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 2);
    }

    #[test]
    fn overflow_and_torn_lines_are_counted_through_a_restart() {
        let dir = tempfile::tempdir().unwrap();
        let mut spool = Spool::open(dir.path(), 2500).unwrap();
        (0..5).for_each(|number| push(&mut spool, number, 1000));
        let (file, size) = spool.writer.take().unwrap();
        file.write_all_at(b"{\"v\":1,\"pur", size).unwrap();
        let mut spool = Spool::open(dir.path(), 2500).unwrap();
        push(&mut spool, 5, 0);
        assert_eq!(std::iter::from_fn(|| take(&mut spool)).collect::<Vec<_>>(), [0, 1, 5]);
        assert_eq!(spool.unlogged_drops(), 4);
    }

    #[test]
    fn a_spool_of_format_1_opens() {
        let dir = tempfile::tempdir().unwrap();
        let line = r#"{"v":1,"purpose":"stop","privilege_level":1,"user":"u","port":"ssh","remote_address":"","args":["7"]}"#;
        fs::write(dir.path().join("000000000003.jsonl"), format!("delivered\n{line}\n")).unwrap();
        fs::write(
            dir.path().join("cursor"),
            r#"{"v":1,"segment":3,"offset":10,"unlogged":0,"unannounced":2}"#,
        )
        .unwrap();
        let mut spool = Spool::open(dir.path(), u64::MAX).unwrap();
        assert_eq!((take(&mut spool), spool.unannounced_drops()), (Some(7), 2));
    }
}
