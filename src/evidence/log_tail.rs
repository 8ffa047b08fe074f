//! Reads the lines of the audit log that come after a position, for the shipper and the notifier.

use super::{
    archive_progress::LogPosition,
    chain::Link,
    log_files::{self, LogFile, event_in, is_whole},
    older_files::STAND_IN,
};
use base::error::{Context, Result};
use std::{fs::File, io, path::Path};

#[derive(Default)]
pub struct LogChunk {
    pub lines: Vec<u8>,
    pub end: LogPosition,
    /// The number of records that were gone before they could be read.
    pub lost_records: u64,
    pub has_more: bool,
    /// Whether the log is not the one that was read so far. The lines are then its first.
    pub is_new_log: bool,
}

#[derive(Default)]
pub struct LogTail {
    /// The record after which records were missing at the last look. During a rotation a file can
    /// be overlooked, so a gap counts only when it is seen twice.
    gap_seen_after: Option<u64>,
    room: usize,
}

/// A place in the log: a file, counted from the oldest, and an offset in it.
type Place = (usize, u64);

/// Finds where to go on after `position`. Returns `None` if the log has been replaced by another.
fn locate(files: &[LogFile], position: &LogPosition) -> io::Result<Option<Place>> {
    if *position == LogPosition::default() {
        return Ok(Some((0, 0)));
    }
    // Compressed files are slow to look into, so of those only the one that should have the line is.
    let reaches_it = |file: &LogFile| file.end().is_some_and(|end| !end.is_before(position));
    let is_recent = |file: &LogFile| matches!(file, LogFile::Recent(_));
    let in_older = || files.iter().take_while(|file| !is_recent(file)).position(reaches_it);
    let recent = (0..files.len()).rev().take_while(|index| is_recent(&files[*index]));
    for index in recent.chain(std::iter::once_with(in_older).flatten()) {
        if let Some((start, line)) =
            files[index].lines_from(position.line_start)?.next().transpose()?
            && Link::of(&line) == position.link
        {
            return Ok(Some((index, start + line.len() as u64)));
        }
    }
    // The last line that was read has been removed or moved, so look for a later one.
    let mut newest = None;
    for (index, file) in files.iter().enumerate() {
        let Some(end) = file.end() else { continue };
        if position.is_before(newest.insert(end)) {
            let is_later = |found: &io::Result<(u64, Vec<u8>)>| {
                found
                    .as_ref()
                    .map_or(true, |(_, line)| position.is_before(&LogPosition::of(0, line)))
            };
            let Some((start, line)) = file.lines_from(0)?.find(is_later).transpose()? else {
                continue;
            };
            let is_next = position.link.seq > 0 && Link::of(&line).seq == position.link.seq + 1;
            let follows =
                position.link.is_followed_by(&line) || event_in(&line) == Some(STAND_IN.as_bytes());
            return Ok((!is_next || follows).then_some((index, start)));
        }
    }
    let is_new_log = newest.is_some_and(|end| end.time > position.time);
    Ok((!is_new_log).then_some((files.len(), 0)))
}

impl LogTail {
    /// It reads at most `room` bytes, or one line.
    pub fn read(&mut self, log: &Path, position: &LogPosition, room: u64) -> Result<LogChunk> {
        let files = log_files::open_all(log);
        self.room = room as usize;
        if let Err(error) = File::open(log)
            && error.kind() != io::ErrorKind::NotFound
        {
            bail!("cannot open {}: {error}", log.display());
        }
        self.read_files(&files, position).context(format_args!("cannot read {}", log.display()))
    }

    fn read_files(&mut self, files: &[LogFile], position: &LogPosition) -> io::Result<LogChunk> {
        let place = locate(files, position)?;
        let end = if place.is_some() { position.clone() } else { LogPosition::default() };
        let mut chunk = LogChunk { end, is_new_log: place.is_none(), ..LogChunk::default() };
        let (first, mut offset) = place.unwrap_or_default();
        for file in &files[first..] {
            let length_before = chunk.lines.len();
            for found in file.lines_from(std::mem::take(&mut offset))? {
                let (start, line) = found?;
                if !self.add(&mut chunk, start, &line) {
                    chunk.has_more = true;
                    break;
                }
            }
            // After a power failure, the daemon would reuse the numbers of lines that were not synced.
            if let LogFile::Recent(file) = file
                && chunk.lines.len() > length_before
            {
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
        if (!chunk.lines.is_empty() && chunk.lines.len() + line.len() > self.room)
            || (missing > 0 && self.gap_seen_after.replace(before) != Some(before))
        {
            return false;
        }
        chunk.lost_records = chunk.lost_records.saturating_add(missing);
        chunk.lines.extend(line);
        chunk.end = LogPosition::of(line_start, line);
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
                        let chunk = tail.read(&log, &position, rng.u64(..2000)).unwrap();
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
            let position =
                LogTail::default().read(&log, &LogPosition::default(), 1 << 20).unwrap().end;
            write(10..10 + new_records);
            let chunk = LogTail::default().read(&log, &position, 1 << 20).unwrap();
            assert!(chunk.is_new_log && chunk.lines == fs::read(&log).unwrap());
        }
    }
}
