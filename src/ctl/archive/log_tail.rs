//! Reads the lines of the audit log that have not been shipped yet.

use super::format::OBJECT_BYTES;
use base::error::{Context, Result};
use evidence::{
    archive_progress::LogPosition,
    chain::Link,
    log_files::{self, is_whole, time_in},
};
use std::{
    fs::File,
    io::{self, BufRead, BufReader, Seek, SeekFrom},
    path::Path,
};

#[derive(Default)]
pub struct LogChunk {
    pub lines: Vec<u8>,
    pub end: LogPosition,
    /// The number of records that were gone before they could be read.
    pub lost_records: u64,
    pub has_more: bool,
    /// Whether the log is not the one that was shipped so far. The lines are then its first.
    pub is_new_log: bool,
}

#[derive(Default)]
pub struct LogTail {
    /// The record after which records were missing at the last look. During a rotation a file can
    /// be overlooked, so a gap counts only when it is seen twice.
    gap_seen_after: Option<u64>,
}

/// A place in the log: a file, counted from the oldest, and an offset in it.
type Place = (usize, u64);

fn lines_from(
    mut file: &File,
    offset: u64,
) -> io::Result<impl Iterator<Item = io::Result<(u64, Vec<u8>)>>> {
    file.seek(SeekFrom::Start(offset))?;
    let (mut reader, mut next_start) = (BufReader::new(file), offset);
    Ok(std::iter::from_fn(move || {
        let (start, mut line) = (next_start, Vec::new());
        match reader.read_until(b'\n', &mut line) {
            Err(error) => Some(Err(error)),
            // A line without its end is still being written.
            Ok(length) => line.ends_with(b"\n").then(|| {
                next_start += length as u64;
                Ok((start, line))
            }),
        }
    }))
}

/// Finds where to go on after `position`. Returns `None` if the log has been replaced by another.
fn locate(files: &[File], position: &LogPosition) -> io::Result<Option<Place>> {
    if *position == LogPosition::default() {
        return Ok(Some((0, 0)));
    }
    for (index, file) in files.iter().enumerate().rev() {
        if let Some((start, line)) = lines_from(file, position.line_start)?.next().transpose()?
            && Link::of(&line) == position.link
        {
            return Ok(Some((index, start + line.len() as u64)));
        }
    }
    // The last line that was shipped has been removed or moved, so look for a later one.
    let mut newest = None;
    for (index, file) in files.iter().enumerate() {
        let Some(last) = log_files::last_record(file) else { continue };
        if position.is_before(newest.insert(last)) {
            let is_later = |found: &io::Result<(u64, Vec<u8>)>| {
                found.as_ref().map_or(true, |(_, line)| position.is_before(line))
            };
            let Some((start, line)) = lines_from(file, 0)?.find(is_later).transpose()? else {
                continue;
            };
            let is_next = position.link.seq > 0 && Link::of(&line).seq == position.link.seq + 1;
            return Ok((!is_next || position.link.is_followed_by(&line)).then_some((index, start)));
        }
    }
    let is_new_log = newest.is_some_and(|line| time_in(&line) > Some(position.time.as_bytes()));
    Ok((!is_new_log).then_some((files.len(), 0)))
}

impl LogTail {
    pub fn read(&mut self, log: &Path, position: &LogPosition) -> Result<LogChunk> {
        let mut files = Vec::from_iter(log_files::open_newest_first(log));
        files.reverse();
        if let Err(error) = File::open(log)
            && error.kind() != io::ErrorKind::NotFound
        {
            bail!("cannot open {}: {error}", log.display());
        }
        self.read_files(&files, position).context(format_args!("cannot read {}", log.display()))
    }

    fn read_files(&mut self, files: &[File], position: &LogPosition) -> io::Result<LogChunk> {
        let place = locate(files, position)?;
        let end = if place.is_some() { position.clone() } else { LogPosition::default() };
        let mut chunk = LogChunk { end, is_new_log: place.is_none(), ..LogChunk::default() };
        let (first, mut offset) = place.unwrap_or_default();
        for file in &files[first..] {
            let length_before = chunk.lines.len();
            for found in lines_from(file, std::mem::take(&mut offset))? {
                let (start, line) = found?;
                if !self.add(&mut chunk, start, &line) {
                    chunk.has_more = true;
                    break;
                }
            }
            // After a power failure, the daemon would reuse the numbers of lines that were not synced.
            if chunk.lines.len() > length_before {
                let _ = file.sync_data();
            }
            if chunk.has_more {
                break;
            }
        }
        Ok(chunk)
    }

    /// Returns false if the line has to wait for the next chunk.
    fn add(&mut self, chunk: &mut LogChunk, line_start: u64, line: &[u8]) -> bool {
        // What a crash has torn is no record, and would make a query engine refuse the object.
        if !is_whole(line) {
            return true;
        }
        let (link, before) = (Link::of(line), chunk.end.link.seq);
        let missing =
            if before == 0 { 0 } else { link.seq.saturating_sub(before).saturating_sub(1) };
        if (!chunk.lines.is_empty() && chunk.lines.len() + line.len() > OBJECT_BYTES)
            || (missing > 0 && self.gap_seen_after.replace(before) != Some(before))
        {
            return false;
        }
        chunk.lost_records = chunk.lost_records.saturating_add(missing);
        chunk.lines.extend(line);
        let time = String::from_utf8_lossy(time_in(line).unwrap_or_default()).into();
        chunk.end = LogPosition { line_start, link, time };
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use record::{Record, rotated, to_json_line};
    use std::{fs, io::Write};
    use testing::for_seeds;

    fn record(after: &mut Link, micros: i64) -> Vec<u8> {
        let record =
            Record { v: Some(1), time: Some(Record::timestamp(micros)), ..Record::default() };
        let (line, link) = after.append(&to_json_line(&record));
        *after = link;
        line
    }

    #[test]
    fn each_line_is_read_once_and_in_order_or_counted_as_lost() {
        for_seeds(|rng| {
            let dir = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
            let log = dir.path().join("audit.jsonl");
            let append = |bytes: &[u8]| {
                File::options()
                    .create(true)
                    .append(true)
                    .open(&log)
                    .unwrap()
                    .write_all(bytes)
                    .unwrap()
            };
            let (mut link, mut tail, mut position) =
                (Link::default(), LogTail::default(), LogPosition::default());
            let (mut shipped, mut lost, mut has_removed) = (Vec::new(), 0, false);
            for step in 0..30 {
                match if (2..28).contains(&step) { rng.u8(..10) } else { step % 2 * 9 } {
                    0..=3 => append(&record(&mut link, step.into())),
                    4 => append(b"{\"v\":1,\"ti\n"),
                    5 | 6 => (0..30)
                        .rev()
                        .for_each(|age| _ = fs::rename(rotated(&log, age), rotated(&log, age + 1))),
                    7 => has_removed |= fs::remove_file(rotated(&log, rng.u32(..3))).is_ok(),
                    _ => loop {
                        let chunk = tail.read(&log, &position).unwrap();
                        assert!(!chunk.is_new_log);
                        shipped.extend(
                            chunk
                                .lines
                                .split_inclusive(|byte| *byte == b'\n')
                                .map(|line| Link::of(line).seq),
                        );
                        (position, lost) = (chunk.end, lost + chunk.lost_records);
                        if !chunk.has_more {
                            break;
                        }
                    },
                }
            }
            assert!(shipped.is_sorted_by(|a, b| a < b) && (has_removed || lost == 0));
            assert_eq!(shipped.len() as u64 + lost, link.seq);
        });
    }

    #[test]
    fn a_log_that_was_begun_anew_is_read_from_its_start() {
        for new_records in [1, 3, 5] {
            let dir = tempfile::tempdir().unwrap();
            let log = dir.path().join("audit.jsonl");
            let write = |times: std::ops::Range<i64>| {
                let mut link = Link::default();
                fs::write(&log, Vec::from_iter(times.flat_map(|time| record(&mut link, time))))
                    .unwrap();
            };
            write(0..3);
            let position = LogTail::default().read(&log, &LogPosition::default()).unwrap().end;
            write(10..10 + new_records);
            let chunk = LogTail::default().read(&log, &position).unwrap();
            assert!(chunk.is_new_log && chunk.lines == fs::read(&log).unwrap());
        }
    }
}
