//! Finding a time in one file of the audit log without reading it all.
//!
//! Records are in the order in which they were logged. That is the order of their `time` too, to
//! within `ON_TIME_MICROS`, except for those that have `logged`. The first release wrote no such
//! field, so its records, which have no `host` either, are all read.

use crate::record::{ON_TIME_MICROS, Record};
use std::{
    fs::File,
    io::{BufRead, BufReader, Seek, SeekFrom},
};

/// It is not worth another look to skip less than this.
const NEAR_BYTES: u64 = 16 << 10;

/// Moves to the start of the first line that begins at `offset` or later.
pub fn to_line(file: &mut BufReader<File>, offset: u64) -> std::io::Result<()> {
    file.seek(SeekFrom::Start(offset.saturating_sub(1)))?;
    if offset > 0 {
        file.skip_until(b'\n')?;
    }
    Ok(())
}

/// When the first record from `offset` on was logged, if it says so.
fn logged_at(file: &mut BufReader<File>, offset: u64) -> Option<i64> {
    to_line(file, offset).ok()?;
    let mut records = file
        .split(b'\n')
        .map_while(Result::ok)
        .flat_map(|line| serde_json::from_slice::<Record>(&line));
    records.next()?.logged_micros()
}

/// An offset before which every record happened before `since`.
pub fn offset_of(file: &mut BufReader<File>, since: i64) -> u64 {
    let (mut low, mut high) = (0, file.get_ref().metadata().map_or(0, |found| found.len()));
    while high - low > NEAR_BYTES {
        let middle = low + (high - low) / 2;
        match logged_at(file, middle) {
            Some(time) if time < since.saturating_sub(2 * ON_TIME_MICROS) => low = middle,
            _ => high = middle,
        }
    }
    low
}

/// A record's `time`, without parsing all its line. Every release has written it second.
pub fn time_in(line: &[u8]) -> Option<&[u8]> {
    let time = line.strip_prefix(br#"{"v":1,"time":""#)?.get(..27)?;
    time.ends_with(b"Z").then_some(time)
}
