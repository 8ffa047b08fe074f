//! Finding the audit log's files, and looking into their lines without parsing them.

use super::{
    archive_progress::LogPosition,
    older_files::{BUFFER_BYTES, OlderFile},
};
use host::{paths::FileId, procfs::proc_fd_path};
use record::rotated;
use std::{
    collections::{BTreeSet, HashSet},
    fs::{self, File},
    io::{self, BufRead, BufReader, Seek, SeekFrom},
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

pub enum LogFile {
    Older(OlderFile),
    /// The log or a rotated file. It is kept open, since a rotation changes its name.
    Recent(File),
}

/// All files of the log, the oldest first.
pub fn open_all(log: &Path) -> Vec<LogFile> {
    loop {
        let (older, recent) = (OlderFile::all(log), Vec::from_iter(open_newest_first(log)));
        // Otherwise a file has been moved meanwhile, and could be in both lists or in neither.
        if older.last() == OlderFile::all(log).last() {
            let recent = recent.into_iter().rev().map(LogFile::Recent);
            return older.into_iter().map(LogFile::Older).chain(recent).collect();
        }
    }
}

impl LogFile {
    pub fn path(&self) -> PathBuf {
        match self {
            Self::Older(file) => file.path().into(),
            Self::Recent(file) => fs::read_link(proc_fd_path(file)).unwrap_or_default(),
        }
    }

    pub fn read_from(&self, offset: u64) -> io::Result<Box<dyn BufRead>> {
        let mut file = match self {
            Self::Older(file) => return file.read_from(offset),
            Self::Recent(file) => file.try_clone()?,
        };
        file.seek(SeekFrom::Start(offset))?;
        Ok(Box::new(BufReader::with_capacity(BUFFER_BYTES, file)))
    }

    /// Each line from `offset` on, with where it begins. One without its end is still being written.
    pub fn lines_from(
        &self,
        mut offset: u64,
    ) -> io::Result<impl Iterator<Item = io::Result<(u64, Vec<u8>)>> + use<>> {
        let mut reader = self.read_from(offset)?;
        Ok(std::iter::from_fn(move || {
            let (start, mut line) = (offset, Vec::new());
            match reader.read_until(b'\n', &mut line) {
                Err(error) => Some(Err(error)),
                Ok(length) => line.ends_with(b"\n").then(|| {
                    offset += length as u64;
                    Ok((start, line))
                }),
            }
        }))
    }

    /// The link and the time of its last whole record.
    pub fn end(&self) -> Option<LogPosition> {
        let last = match self {
            Self::Recent(file) => last_record(file),
            Self::Older(file) => match file.summary() {
                Some(summary) => return Some(summary.last).filter(|_| summary.bytes > 0),
                None => {
                    let lines = self.lines_from(0).ok()?.map_while(Result::ok);
                    lines.map(|(_, line)| line).filter(|line| is_whole(line)).last()
                }
            },
        };
        last.map(|line| LogPosition::of(0, &line))
    }
}

/// The numbers of the rotated files. An interrupted rotation leaves a gap in them.
pub fn rotation_numbers(log: &Path) -> BTreeSet<u32> {
    let prefix = format!("{}.", log.file_name().unwrap_or_default().display());
    let entries = fs::read_dir(log.with_file_name(".")).into_iter().flatten().flatten();
    let age = |entry: fs::DirEntry| entry.file_name().to_str()?.strip_prefix(&prefix)?.parse().ok();
    entries.filter_map(age).filter(|age| *age > 0).collect()
}

/// Opens the log and its rotated files.
pub fn open_newest_first(log: &Path) -> impl Iterator<Item = File> {
    // A rotation may add one more file meanwhile.
    let listed = rotation_numbers(log).into_iter().chain([0]);
    let ages = BTreeSet::from_iter(listed.flat_map(|age| [age, age.saturating_add(1)]));
    let mut seen = HashSet::new();
    let files = ages.into_iter().flat_map(|age| File::open(rotated(log, age)));
    files.filter(move |file| seen.insert(id_of(file)))
}

pub fn id_of(file: &File) -> Option<FileId> {
    file.metadata().ok().map(|found| FileId::from(&found))
}

/// Whether a line is a whole JSON object. A crash can leave one that is not.
pub fn is_whole(line: &[u8]) -> bool {
    line.starts_with(b"{") && serde_json::from_slice::<serde::de::IgnoredAny>(line).is_ok()
}

/// The last whole record of a file, with a newline even if the file lacks it.
pub fn last_record(file: &File) -> Option<Vec<u8>> {
    let length = file.metadata().ok()?.len();
    let mut window: u64 = 4096;
    loop {
        let start = length.saturating_sub(window);
        let mut tail = vec![0; usize::try_from(length - start).ok()?];
        file.read_exact_at(&mut tail, start).ok()?;
        // Unless the window reaches the start of the file, it begins in the middle of a line.
        let lines = Vec::from_iter(tail.split(|byte| *byte == b'\n').skip(usize::from(start > 0)));
        if let Some(line) = lines.into_iter().rfind(|line| is_whole(line)) {
            return Some([line, b"\n"].concat());
        }
        if start == 0 {
            return None;
        }
        window *= 8;
    }
}

/// The lines in the last `max_bytes` of the log and its rotated files, from the end.
pub fn lines_newest_first(log: &Path, max_bytes: u64) -> impl Iterator<Item = Vec<u8>> + use<> {
    const CHUNK_BYTES: u64 = 256 << 10;
    let chunks = Vec::from_iter(open_newest_first(log)).into_iter().flat_map(|file| {
        let length = file.metadata().map_or(0, |found| found.len());
        (0..length.div_ceil(CHUNK_BYTES)).rev().map_while(move |number| {
            let start = number * CHUNK_BYTES;
            let mut chunk = vec![0; CHUNK_BYTES.min(length - start) as usize];
            file.read_exact_at(&mut chunk, start).ok().map(|()| (chunk, start == 0))
        })
    });
    // The end of a line that begins in an earlier chunk.
    let mut rest = Vec::new();
    chunks.take(max_bytes.div_ceil(CHUNK_BYTES) as usize).flat_map(move |(mut chunk, is_first)| {
        chunk.append(&mut rest);
        let mut lines = chunk.split(|byte| *byte == b'\n').map(Vec::from);
        if !is_first {
            rest = lines.next().unwrap_or_default();
        }
        Vec::from_iter(lines.rev().filter(|line| !line.is_empty()))
    })
}

/// Extracts a record's `time`. Every release writes that field second, and always at this length.
pub fn time_in(line: &[u8]) -> Option<&[u8]> {
    let time = line.strip_prefix(br#"{"v":1,"time":""#)?.get(..27)?;
    time.ends_with(b"Z").then_some(time)
}

/// The same in microseconds since the Unix epoch.
pub fn quick_micros(line: &[u8]) -> Option<i64> {
    str::from_utf8(time_in(line)?).ok()?.parse().ok().map(jiff::Timestamp::as_microsecond)
}

/// Extracts a record's `event`, which follows its `time`.
pub fn event_in(line: &[u8]) -> Option<&[u8]> {
    let rest = line.get(br#"{"v":1,"time":""#.len() + 27..)?.strip_prefix(br#"","event":""#)?;
    rest.split(|byte| *byte == b'"').next()
}

/// Extracts a record's `user`, still in JSON's escapes. It comes before any text that a user chose.
pub fn user_in(line: &[u8]) -> Option<&[u8]> {
    const KEY: &[u8] = br#","user":""#;
    let start = line.windows(KEY.len()).position(|window| window == KEY)? + KEY.len();
    let length = line[start..].windows(2).position(|pair| pair == b"\"," || pair == b"\"}")?;
    Some(&line[start..start + length])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_come_back_whole_across_chunks_and_files() {
        let dir = tempfile::tempdir().unwrap();
        let lines = Vec::from_iter((1..40).map(|n| format!("{n}{}\n", "x".repeat(n * n * n * 7))));
        std::fs::write(dir.path().join("log.1"), lines[..30].concat()).unwrap();
        std::fs::write(dir.path().join("log"), lines[30..].concat()).unwrap();
        let read = |bytes| Vec::from_iter(lines_newest_first(&dir.path().join("log"), bytes));
        let expected = Vec::from_iter(lines.iter().rev().map(|line| line.trim_end().as_bytes()));
        assert!(read(1 << 30) == expected);
        assert!(read(768 << 10) == expected[..1]);
    }
    use std::io::Write;

    #[test]
    fn the_last_record_is_found_behind_a_torn_line_of_any_length() {
        let long = format!("{{\"user\":\"{}\"}}", "x".repeat(50_000));
        for (content, expected) in [
            (format!("{{}}\n{long}\n"), Some(&*long)),
            (format!("{{}}\n{long}"), Some(&long)),
            (format!("{{\"a\":1}}\n{}\n\0\0", &long[..40_000]), Some("{\"a\":1}")),
            ("{\"a".into(), None),
        ] {
            let mut file = tempfile::tempfile().unwrap();
            file.write_all(content.as_bytes()).unwrap();
            assert_eq!(last_record(&file), expected.map(|line| format!("{line}\n").into()));
        }
        assert_eq!(user_in(br#"{"session":"","user":"a b","x":1}"#), Some(&b"a b"[..]));
    }
}
