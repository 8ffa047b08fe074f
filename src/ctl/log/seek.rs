//! Finds a time in one file of the audit log by binary search.
//!
//! Records are stored in the order in which they were logged. Their `time` follows that order to
//! within `ON_TIME_MICROS`, except in records that have a `logged` field. Release 0.1 wrote neither
//! `logged` nor `host`, so its records are never skipped.

use evidence::log_files;
use record::{ON_TIME_MICROS, Record};
use std::{
    fs::File,
    io::{BufRead, BufReader, Seek, SeekFrom},
};

/// The binary search stops when the range is this small.
const MIN_SEARCH_BYTES: u64 = 16 << 10;

/// About this many records are read to see whether a log is in order.
const SAMPLES: u64 = 32;
/// Enough for the end of one record and the whole of the next, as a rule.
const PROBE_BYTES: usize = 1024;

/// Moves to the start of the first line that begins at `offset` or later.
pub fn to_line(file: &mut (impl BufRead + Seek), offset: u64) -> std::io::Result<()> {
    file.seek(SeekFrom::Start(offset.saturating_sub(1)))?;
    if offset > 0 {
        file.skip_until(b'\n')?;
    }
    Ok(())
}

/// This moves the file's position, so the caller has to seek afterwards.
fn record_after(file: &BufReader<File>, offset: u64) -> Option<Record> {
    let mut file = BufReader::with_capacity(PROBE_BYTES, file.get_ref());
    to_line(&mut file, offset).ok()?;
    let mut records = file
        .split(b'\n')
        .map_while(Result::ok)
        .flat_map(|line| serde_json::from_slice::<Record>(&line));
    records.next()
}

/// An offset before which every record happened before `since`.
pub fn offset_before(file: &BufReader<File>, since: i64) -> u64 {
    let (mut low, mut high) = (0, file.get_ref().metadata().map_or(0, |found| found.len()));
    while high - low > MIN_SEARCH_BYTES {
        let middle = low + (high - low) / 2;
        match record_after(file, middle).and_then(|record| record.logged_micros()) {
            Some(time) if time < since.saturating_sub(2 * ON_TIME_MICROS) => low = middle,
            _ => high = middle,
        }
    }
    low
}

/// Whether the files, given oldest first, look like one host's log in the order in which it was
/// written. Logs that have been concatenated do not, nor does one whose clock was set far back.
pub fn is_in_order<'a>(files: impl ExactSizeIterator<Item = &'a mut BufReader<File>>) -> bool {
    let samples_each = (SAMPLES / files.len().max(1) as u64).max(1);
    let mut samples = Vec::new();
    for file in files {
        let length = file.get_ref().metadata().map_or(0, |found| found.len());
        let offsets = (0..samples_each).map(|sample| length / samples_each * sample);
        samples.extend(offsets.filter_map(|offset| record_after(file, offset)));
        let last = log_files::last_record(file.get_ref());
        samples.extend(last.and_then(|line| serde_json::from_slice(&line).ok()));
        let _ = file.rewind();
    }
    // Release 0.1 wrote no host name, and its records are never skipped.
    samples.retain(|record| record.host.is_some());
    samples.is_sorted_by(|a, b| {
        let latest = b.logged_micros().map(|time| time.saturating_add(2 * ON_TIME_MICROS));
        a.host == b.host && a.logged_micros() <= latest
    })
}
