//! Finding the audit log's files, and looking into their lines without parsing them.

use host::paths::FileId;
use record::rotated;
use std::{
    collections::{BTreeSet, HashSet},
    fs::{self, File},
    os::unix::fs::FileExt,
    path::Path,
};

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

/// Extracts a record's `time`. Every release writes that field second, and always at this length.
pub fn time_in(line: &[u8]) -> Option<&[u8]> {
    let time = line.strip_prefix(br#"{"v":1,"time":""#)?.get(..27)?;
    time.ends_with(b"Z").then_some(time)
}

/// The same in microseconds since the Unix epoch.
pub fn quick_micros(line: &[u8]) -> Option<i64> {
    str::from_utf8(time_in(line)?).ok()?.parse().ok().map(jiff::Timestamp::as_microsecond)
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
