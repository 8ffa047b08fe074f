//! Sorts more entries than fit into memory, through temporary files.

use base::error::{Context, Result};
use std::{
    cmp::Reverse,
    collections::BinaryHeap,
    fs::File,
    io::{self, BufRead, BufReader, BufWriter, Read, Seek, Write},
    path::PathBuf,
};
use tempfile::tempfile_in;

const MAX_MEMORY_BYTES: usize = 32 << 20;
/// This many sorted files are merged into one, which limits the open descriptors.
const MAX_FILES: usize = 128;

/// A key, and the bytes that it orders.
pub type Entry = (Vec<u8>, Vec<u8>);

pub struct Sorter {
    entries: Vec<Entry>,
    bytes: usize,
    max_bytes: usize,
    files: Vec<File>,
}

/// Creates a file that has no name, so that nobody else can open it and it cannot be left behind.
pub fn temporary_file() -> Result<File> {
    // /tmp is often in memory.
    let named = std::env::var_os("TMPDIR").map(PathBuf::from);
    let dirs = named.map_or(vec!["/var/tmp".into(), "/tmp".into()], |dir| vec![dir]);
    tempfile_in(&dirs[0])
        .or_else(|error| dirs.get(1).and_then(|dir| tempfile_in(dir).ok()).ok_or(error))
        .context(format_args!("cannot make a temporary file in {}; set TMPDIR", dirs[0].display()))
}

/// A key that orders by time, and then by host and by the place in the host's chain.
pub fn time_key(micros: i64, host: &str, seq: u64) -> Vec<u8> {
    [&(micros as u64 ^ (1 << 63)).to_be_bytes()[..], host.as_bytes(), b"\0", &seq.to_be_bytes()]
        .concat()
}

fn write_entry(to: &mut impl Write, (key, value): &Entry) -> io::Result<()> {
    [key, value].into_iter().try_for_each(|part| {
        to.write_all(&(part.len() as u64).to_be_bytes())?;
        to.write_all(part)
    })
}

/// Reads a key or a value. Returns `None` at the end of the file.
fn read_part(from: &mut BufReader<File>) -> io::Result<Option<Vec<u8>>> {
    if from.fill_buf()?.is_empty() {
        return Ok(None);
    }
    let mut length = [0; 8];
    from.read_exact(&mut length)?;
    let mut part = vec![0; u64::from_be_bytes(length) as usize];
    from.read_exact(&mut part).map(|()| Some(part))
}

const DISK_TROUBLE: &str = "cannot use a temporary file; set TMPDIR to a disk with room";

fn merge(files: Vec<File>, mut on_entry: impl FnMut(Entry) -> Result<()>) -> Result<()> {
    let (mut readers, mut heads) =
        (Vec::from_iter(files.into_iter().map(BufReader::new)), BinaryHeap::new());
    // Only the keys wait in memory, since a value can be very large.
    for (index, reader) in readers.iter_mut().enumerate() {
        let first = reader.rewind().and_then(|()| read_part(reader)).context(DISK_TROUBLE)?;
        heads.extend(first.map(|key| Reverse((key, index))));
    }
    while let Some(Reverse((key, index))) = heads.pop() {
        let mut next_part = || read_part(&mut readers[index]).context(DISK_TROUBLE);
        let value = next_part()?.unwrap_or_default();
        heads.extend(next_part()?.map(|key| Reverse((key, index))));
        on_entry((key, value))?;
    }
    Ok(())
}

impl Default for Sorter {
    fn default() -> Self {
        Self { entries: Vec::new(), bytes: 0, max_bytes: MAX_MEMORY_BYTES, files: Vec::new() }
    }
}

impl Sorter {
    pub fn push(&mut self, key: Vec<u8>, value: Vec<u8>) -> Result<()> {
        self.bytes += key.capacity() + value.capacity() + 2 * size_of::<Entry>();
        self.entries.push((key, value));
        if self.bytes > self.max_bytes { self.write_out() } else { Ok(()) }
    }

    fn write_out(&mut self) -> Result<()> {
        self.entries.sort_unstable();
        let mut file = BufWriter::new(temporary_file()?);
        self.entries
            .drain(..)
            .try_for_each(|entry| write_entry(&mut file, &entry))
            .context(DISK_TROUBLE)?;
        self.files.push(file.into_inner().context(DISK_TROUBLE)?);
        self.bytes = 0;
        if self.files.len() >= MAX_FILES {
            let mut file = BufWriter::new(temporary_file()?);
            merge(std::mem::take(&mut self.files), |entry| {
                write_entry(&mut file, &entry).context(DISK_TROUBLE)
            })?;
            self.files.push(file.into_inner().context(DISK_TROUBLE)?);
        }
        Ok(())
    }

    /// Passes on all entries, in order.
    pub fn finish(mut self, on_entry: impl FnMut(Entry) -> Result<()>) -> Result<()> {
        if self.files.is_empty() {
            self.entries.sort_unstable();
            return self.entries.into_iter().try_for_each(on_entry);
        }
        self.write_out()?;
        merge(self.files, on_entry)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn entries_come_back_in_order_however_few_fit_into_memory() {
        let mut rng = fastrand::Rng::with_seed(1);
        for max_bytes in [0, 1000, MAX_MEMORY_BYTES] {
            let mut times = Vec::from_iter((0..300).map(|_| rng.i64(..)));
            let mut sorter = Sorter { max_bytes, ..Sorter::default() };
            for time in &times {
                sorter.push(time_key(*time, "h", 0), time.to_string().into()).unwrap();
            }
            let mut found: Vec<i64> = Vec::new();
            let keep = |(_, value)| {
                found.push(String::from_utf8(value).unwrap().parse().unwrap());
                Ok(())
            };
            sorter.finish(keep).unwrap();
            times.sort();
            assert_eq!(found, times);
        }
    }
}
