//! Finds a time in one file of the audit log by binary search.
//!
//! Records are stored in the order in which they were logged. Their `time` follows that order to
//! within `ON_TIME_MICROS`, except in records that have a `logged` field. Release 0.1 wrote neither
//! `logged` nor `host`, so its records are never skipped.

use crate::record::{ON_TIME_MICROS, Record};
use std::{
    fs::File,
    io::{BufRead, BufReader, Seek, SeekFrom},
};

/// The binary search stops when the range is this small.
const MIN_SEARCH_BYTES: u64 = 16 << 10;

/// Moves to the start of the first line that begins at `offset` or later.
pub fn to_line(file: &mut BufReader<File>, offset: u64) -> std::io::Result<()> {
    file.seek(SeekFrom::Start(offset.saturating_sub(1)))?;
    if offset > 0 {
        file.skip_until(b'\n')?;
    }
    Ok(())
}

/// Returns when the first record after `offset` was logged, if that is known.
fn logged_at(file: &mut BufReader<File>, offset: u64) -> Option<i64> {
    to_line(file, offset).ok()?;
    let mut records = file
        .split(b'\n')
        .map_while(Result::ok)
        .flat_map(|line| serde_json::from_slice::<Record>(&line));
    records.next()?.logged_micros()
}

/// An offset before which every record happened before `since`.
pub fn offset_before(file: &mut BufReader<File>, since: i64) -> u64 {
    let (mut low, mut high) = (0, file.get_ref().metadata().map_or(0, |found| found.len()));
    while high - low > MIN_SEARCH_BYTES {
        let middle = low + (high - low) / 2;
        match logged_at(file, middle) {
            Some(time) if time < since.saturating_sub(2 * ON_TIME_MICROS) => low = middle,
            _ => high = middle,
        }
    }
    low
}

/// Extracts a record's `time` without parsing the line. Every release writes that field second.
pub fn time_in(line: &[u8]) -> Option<&[u8]> {
    let time = line.strip_prefix(br#"{"v":1,"time":""#)?.get(..27)?;
    time.ends_with(b"Z").then_some(time)
}
