//! The names and the content of the archive's objects. A stored format, version 1.
//!
//! Every object is a piece of a file, unchanged and compressed with gzip. All that a reader needs
//! to choose and order the pieces is in their names, so a listing is enough for that.

use base::{
    error::{Context, Result},
    text::hex,
};
use daemon_config::archive::is_plain_name;
use flate2::{Compression, read::MultiGzDecoder, write::GzEncoder};
use jiff::Timestamp;
use record::{Record, recording::is_plain_id};
use ring::digest::{SHA256, digest};
use std::io::{Read, Write};

/// An object has at most this much before compression, unless it is a single longer record.
pub const OBJECT_BYTES: usize = 4 << 20;
/// The longest record: 6 MiB of arguments and as much of variables, with every byte escaped.
pub const MAX_RECORD_BYTES: usize = 80 << 20;
/// The object that `doctor` writes under a host's prefix.
pub const PROBE: &str = "probe";

const LOG_ENDING: &str = ".v1.jsonl.gz";
const RECORDING_ENDING: &str = ".v1.rec.gz";
const BEHIND: &str = "_behind";
const COPY: &str = "_copy";
const DIGEST_BYTES: usize = 8;

fn with_last_part(key: &str, part: &str) -> String {
    let (name, ending) = key.split_at(key.rfind(".v1.").unwrap_or(key.len()));
    format!("{name}{part}{ending}")
}

/// Puts a digest of the content into a key, so that two hosts of one name never take each other's.
pub fn key_with_digest(key: &str, content: &[u8]) -> String {
    with_last_part(key, &format!("_{}", hex(&digest(&SHA256, content).as_ref()[..DIGEST_BYTES])))
}

/// Another key for an object that may be stored already. `id` has eight hexadecimal digits.
pub fn key_of_copy(key: &str, id: &str) -> String {
    with_last_part(key, &format!("{COPY}{id}"))
}

/// What the key of an object and those of its copies have in common.
pub fn key_of_original(key: &str) -> &str {
    let name = &key[..key.rfind(".v1.").unwrap_or(key.len())];
    name.rsplit_once(COPY).filter(|(_, id)| id.len() == 8).map_or(name, |(original, _)| original)
}

/// A key without its ending, and without what `key_with_digest` and `key_of_copy` add.
fn bare_name<'a>(key: &'a str, ending: &str) -> Option<&'a str> {
    let without = |name: &'a str, (mark, digits): (&str, usize)| {
        let is_id =
            |id: &str| id.len() == digits && id.bytes().all(|byte| byte.is_ascii_hexdigit());
        name.rsplit_once(mark).filter(|(_, id)| is_id(id)).map_or(name, |(rest, _)| rest)
    };
    Some([(COPY, 8), ("_", 2 * DIGEST_BYTES)].into_iter().fold(key.strip_suffix(ending)?, without))
}

/// Limits a time to what a name can hold: seconds since the Unix epoch, up to the year 9000.
pub fn seconds(micros: i64) -> i64 {
    (micros / 1_000_000).clamp(0, 221_845_392_000)
}

fn number<T: std::str::FromStr>(digits: &str) -> Option<T> {
    digits.bytes().all(|byte| byte.is_ascii_digit()).then(|| digits.parse().ok())?
}

fn range<T: std::str::FromStr + PartialOrd>(text: &str) -> Option<(T, T)> {
    let (from, to) = text.split_once('-')?;
    Some((number(from)?, number(to)?)).filter(|(from, to)| from <= to)
}

/// `HOST/log/DAY/TIME_SERIES_NUMBER_FIRST-LAST_DIGEST.v1.jsonl.gz`
#[derive(Debug, Clone, PartialEq)]
pub struct LogName {
    /// When it was shipped or, if that is later, the time of its latest record. So a reader that
    /// wants the records from some time on can begin its listing there.
    pub sorts_at: i64,
    /// A host begins a new series when it has lost track of what it shipped, as after a reinstall.
    pub series: String,
    /// This counts up from 1 within a series.
    pub number: u64,
    /// The times of its earliest and its latest record, in seconds since the Unix epoch.
    pub first: i64,
    pub last: i64,
    /// Whether older parts of recordings were still waiting when it was shipped.
    pub is_behind: bool,
}

impl LogName {
    pub fn prefix(host: &str) -> String {
        format!("{host}/log/")
    }

    /// A key that sorts before that of every object with a record from `time` on.
    pub fn start_at(host: &str, time: i64) -> String {
        let time = Timestamp::from_second(time).unwrap_or_default();
        format!("{}{}", Self::prefix(host), time.strftime("%Y-%m-%d/%H%M%SZ"))
    }

    pub fn key(&self, host: &str) -> String {
        let Self { series, number, first, last, .. } = self;
        let behind = if self.is_behind { BEHIND } else { "" };
        let start = Self::start_at(host, self.sorts_at);
        format!("{start}_{series}_{number:010}_{first}-{last}{behind}{LOG_ENDING}")
    }

    pub fn parse(host: &str, key: &str) -> Option<Self> {
        let bare = bare_name(key, LOG_ENDING)?;
        let name = bare.strip_prefix(&Self::prefix(host))?;
        let (name, is_behind) =
            name.strip_suffix(BEHIND).map_or((name, false), |rest| (rest, true));
        let [time, series, count, times] = *Vec::from_iter(name.split('_')) else { return None };
        let time = jiff::civil::DateTime::strptime("%Y-%m-%d/%H%M%SZ", time).ok()?;
        let sorts_at = jiff::tz::Offset::UTC.to_timestamp(time).ok()?.as_second();
        let ((first, last), number) = (range(times)?, number(count)?);
        let name = Self { sorts_at, series: series.into(), number, first, last, is_behind };
        (is_plain_name(series) && number > 0 && name.key(host) == bare.to_owned() + LOG_ENDING)
            .then_some(name)
    }
}

/// `HOST/recordings/SESSION/START-END_MODIFIED_DIGEST.v1.rec.gz`
#[derive(Debug, Clone, PartialEq)]
pub struct PartName {
    pub session: String,
    /// The part's place in the recording's file.
    pub start: u64,
    pub end: u64,
    /// When the file had last been written, in seconds since the Unix epoch.
    pub modified: i64,
}

impl PartName {
    pub fn prefix(host: &str) -> String {
        format!("{host}/recordings/")
    }

    pub fn key(&self, host: &str) -> String {
        let Self { session, start, end, modified } = self;
        format!(
            "{}{session}/{start:012}-{end:012}_{modified}{RECORDING_ENDING}",
            Self::prefix(host)
        )
    }

    pub fn parse(host: &str, key: &str) -> Option<Self> {
        let bare = bare_name(key, RECORDING_ENDING)?;
        let name = bare.strip_prefix(&Self::prefix(host))?;
        let (session, rest) = name.split_once('/')?;
        let (place, modified) = rest.split_once('_')?;
        let (start, end): (u64, u64) = range(place)?;
        let name = Self { session: session.into(), start, end, modified: number(modified)? };
        let fits = (1..=OBJECT_BYTES as u64).contains(&(end - start));
        (is_plain_id(session) && fits && name.key(host) == bare.to_owned() + RECORDING_ENDING)
            .then_some(name)
    }
}

pub fn compress(content: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
    // Writing to memory cannot fail.
    let _ = encoder.write_all(content);
    encoder.finish().unwrap_or_default()
}

/// Returns `None` if there would be more than `limit` bytes.
pub fn decompress(object: &[u8], limit: usize) -> Result<Option<Vec<u8>>> {
    let mut content = Vec::new();
    let read = MultiGzDecoder::new(object).take(limit as u64 + 1).read_to_end(&mut content);
    read.context("it is not valid gzip")?;
    Ok((content.len() <= limit).then_some(content))
}

/// Parses a line of a log object, which nobody has checked. The record has a valid time.
pub fn parse_record(line: &[u8]) -> Option<Record> {
    let is_plausible = line.starts_with(b"{") && is_shaped_like_a_record(line);
    let record: Record = is_plausible.then(|| serde_json::from_slice(line).ok())??;
    record.micros().map(|_| record)
}

/// Whether a line has no more lists, objects and values than a record can have. Parsing one with
/// more would take many times its size in memory.
fn is_shaped_like_a_record(line: &[u8]) -> bool {
    const MAX_CONTAINERS: usize = 4096;
    // The kernel takes 6 MiB of arguments, and each needs a pointer and a NUL.
    const MAX_VALUES: usize = 750_000;
    if line.len() <= 2 * MAX_CONTAINERS {
        return true;
    }
    let (mut containers, mut values, mut in_string, mut is_escaped) = (0, 0, false, false);
    for byte in line {
        match byte {
            _ if is_escaped => is_escaped = false,
            b'\\' => is_escaped = true,
            b'"' => in_string = !in_string,
            b'{' | b'[' if !in_string => containers += 1,
            b',' if !in_string => values += 1,
            _ => {}
        }
    }
    containers <= MAX_CONTAINERS && values <= MAX_VALUES
}

#[cfg(test)]
mod tests {
    use super::*;
    use testing::{bytes_from, for_seeds};

    fn any_log_name(rng: &mut fastrand::Rng) -> LogName {
        let last = seconds(rng.i64(..) >> rng.u8(..32));
        let sorts_at = seconds(rng.i64(..) >> rng.u8(..32)).max(last);
        let (first, number, is_behind) = (rng.i64(0..=last), rng.u64(1..), rng.bool());
        LogName { sorts_at, series: "1798160000-0a1b".into(), number, first, last, is_behind }
    }

    #[test]
    fn the_names_of_version_1_are_read() {
        let key = "web1/log/2026-12-25/083000Z_1798160000-0a1b_0000000012_1798187395-1798187399.v1.jsonl.gz";
        let name = LogName::parse("web1", key).unwrap();
        assert_eq!((name.sorts_at, name.number, name.last), (1_798_187_400, 12, 1_798_187_399));
        assert_eq!(LogName::parse("web2", key), None);
        let key = "web1/recordings/56af/000000000100-000000000250_1798187399.v1.rec.gz";
        assert_eq!(PartName::parse("web1", key).map(|name| name.end - name.start), Some(150));
    }

    #[test]
    fn a_name_has_one_spelling_and_a_listing_from_a_time_misses_no_record() {
        for_seeds(|rng| {
            let name = any_log_name(rng);
            let key = name.key("h");
            assert!(key > LogName::start_at("h", rng.i64(0..=name.last)));
            assert_eq!(LogName::parse("h", &key), Some(name.clone()));
            let start = rng.u64(..1 << 50);
            let end = start + rng.u64(1..=OBJECT_BYTES as u64);
            let part = PartName { session: "u1-a".into(), start, end, modified: name.last };
            assert_eq!(PartName::parse("h", &part.key("h")), Some(part.clone()));
            let [key, of_part] = [key, part.key("h")].map(|key| match rng.u8(..3) {
                0 => key,
                1 => key_with_digest(&key, b"a"),
                _ => key_of_copy(&key_with_digest(&key, b"a"), "0123abcd"),
            });
            assert!(
                LogName::parse("h", &key) == Some(name)
                    && PartName::parse("h", &of_part) == Some(part)
            );
            for mut key in [key, of_part] {
                key.insert(
                    rng.usize(..key.len()),
                    rng.choice(['/', '.', '%', '_', ' ', '+']).unwrap(),
                );
                let is_still_plain =
                    LogName::parse("h", &key).is_some_and(|one| one.series.contains('.'));
                assert!(is_still_plain || LogName::parse("h", &key).is_none(), "{key}");
                assert_eq!(PartName::parse("h", &key), None);
            }
        });
    }

    #[test]
    fn content_comes_back_whole_or_not_at_all() {
        for_seeds(|rng| {
            let content = bytes_from(rng, b"{}\n\0", 200);
            let object = compress(&content);
            assert_eq!(decompress(&object, content.len()), Ok(Some(content.clone())));
            assert!(content.is_empty() || decompress(&object, content.len() - 1) == Ok(None));
            assert!(decompress(&object[..rng.usize(1..object.len())], 200).is_err());
        });
    }
}
