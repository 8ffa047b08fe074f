//! Puts a recording together from its parts in the archive.

use super::{
    format::PartName,
    object::{StoreError, StoredObject},
    reader::{Archive, Content, ObjectError},
};
use crate::parallel;
use base::sync::lock;
use std::{
    collections::VecDeque,
    io::{self, Read},
    sync::{Arc, Mutex},
};

/// A recording with more parts than a month-long login would have is cut off there.
const MAX_PARTS: usize = 500_000;
/// Parts are fetched ahead of the reader until they have this many bytes.
const READ_AHEAD_BYTES: u64 = 4 << 20;

pub struct ArchivedRecording {
    pub host: String,
    pub session: String,
    /// In the order of their starts.
    pub parts: Vec<(PartName, StoredObject)>,
}

/// Lists one host's recordings, or only that of `session`, and passes them on a few at a time.
/// `on_unknown` gets the objects whose names are not those of parts.
pub fn list(
    archive: &Archive,
    (host, session): (&str, Option<&str>),
    on_unknown: &mut dyn FnMut(&StoredObject),
    on_recordings: &mut dyn FnMut(Vec<ArchivedRecording>) -> Result<(), StoreError>,
) -> Result<(), StoreError> {
    let prefix = PartName::prefix(host) + &session.map(|id| format!("{id}/")).unwrap_or_default();
    let mut found: Vec<ArchivedRecording> = Vec::new();
    archive.store.list(&prefix, "", &mut |page| {
        for object in page {
            match (PartName::parse(host, &object.key), found.last_mut()) {
                (Some(name), Some(last)) if last.session == name.session => {
                    match last.parts.len() {
                        MAX_PARTS.. => on_unknown(&object),
                        _ => last.parts.push((name, object)),
                    }
                }
                (Some(name), _) => found.push(ArchivedRecording {
                    host: host.into(),
                    session: name.session.clone(),
                    parts: vec![(name, object)],
                }),
                (None, _) => on_unknown(&object),
            }
        }
        // The last one may go on in the next page.
        match found.len() {
            count @ 65.. => on_recordings(found.drain(..count - 1).collect()),
            _ => Ok(()),
        }
    })?;
    on_recordings(found)
}

impl ArchivedRecording {
    /// The parts that make up the file from its start, up to the first gap, each with the offset
    /// from which it is used. Where parts overlap, the one that was stored first counts, so a host
    /// cannot replace what it has shipped.
    pub fn chosen_parts(&self) -> Vec<(u64, &(PartName, StoredObject))> {
        let (mut chosen, mut position) = (Vec::new(), 0);
        let mut waiting = self.parts.iter().filter(|(_, object)| !object.is_gone).peekable();
        let mut candidates = std::collections::BTreeMap::new();
        for number in 0.. {
            while let Some(part) = waiting.next_if(|(name, _)| name.start <= position) {
                candidates.insert((part.1.stored, number, &part.1.key), part);
            }
            let mut oldest_first = std::iter::from_fn(|| candidates.pop_first());
            let Some((_, part)) = oldest_first.find(|(_, (name, _))| name.end > position) else {
                break;
            };
            chosen.push((position, part));
            position = part.0.end;
        }
        chosen
    }

    pub fn last_modified(&self) -> i64 {
        self.parts.iter().map(|(name, _)| name.modified).max().unwrap_or(0)
    }

    /// `threads` is the number of parts to fetch at once.
    pub fn reader(&self, archive: Arc<Archive>, threads: usize) -> PartsReader {
        let chosen = self.chosen_parts();
        let end = chosen.last().map_or(0, |(_, (name, _))| name.end);
        PartsReader {
            gap_at: self.parts.iter().any(|(name, _)| name.end > end).then_some(end),
            waiting: chosen.into_iter().map(|(from, part)| (from, part.clone())).collect(),
            fetched: VecDeque::new(),
            is_first: true,
            archive,
            threads,
        }
    }
}

/// Fetches a part, and checks that it is as long as its name says.
pub fn with_part<T>(
    archive: &Archive,
    (name, object): &(PartName, StoredObject),
    work: impl FnOnce(Content) -> T,
) -> Result<T, ObjectError> {
    let length = (name.end - name.start) as usize;
    let checked = archive.with_content(object, length, |content| {
        (content.bytes.len() == length).then(|| work(content))
    })?;
    checked.ok_or_else(|| ObjectError::Malformed(error!("it is shorter than its name says")))
}

pub struct PartsReader {
    archive: Arc<Archive>,
    threads: usize,
    waiting: VecDeque<(u64, (PartName, StoredObject))>,
    fetched: VecDeque<io::Result<VecDeque<u8>>>,
    gap_at: Option<u64>,
    /// The first part is fetched alone, since its header may show that the rest is not wanted.
    is_first: bool,
}

impl PartsReader {
    fn fetch_more(&mut self) {
        let mut bytes = 0;
        let most = if std::mem::take(&mut self.is_first) { 1 } else { 8 * self.threads };
        let fits = |(_, (name, _)): &&(u64, (PartName, StoredObject))| {
            let has_room = bytes < READ_AHEAD_BYTES;
            bytes += name.end - name.start;
            has_room
        };
        let count = self.waiting.iter().take(most).take_while(fits).count();
        let results = Mutex::new(Vec::new());
        let _ = parallel::try_for_each(
            self.waiting.drain(..count).collect(),
            self.threads,
            |(from, part)| {
                let rest = |content: Content| {
                    content.bytes[(from - part.0.start) as usize..].to_vec().into()
                };
                let result = with_part(&self.archive, &part, rest).map_err(|error| {
                    io::Error::other(error!("{}: {}", part.1.key, self.archive.describe(error)))
                });
                lock(&results).push((from, result));
                Ok::<(), ()>(())
            },
        );
        let mut results = std::mem::take(&mut *lock(&results));
        results.sort_by_key(|(from, _)| *from);
        self.fetched.extend(results.into_iter().map(|(_, result)| result));
    }
}

impl Read for PartsReader {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        if self.fetched.is_empty() {
            self.fetch_more();
        }
        let Some(next) = self.fetched.pop_front() else {
            let gap = self
                .gap_at
                .map(|at| io::Error::other(format!("the archive lacks the part at byte {at}")));
            return gap.map_or(Ok(0), Err);
        };
        let mut bytes = next.inspect_err(|_| {
            self.waiting.clear();
            self.fetched.clear();
        })?;
        let count = bytes.read(into)?;
        if !bytes.is_empty() {
            self.fetched.push_front(Ok(bytes));
        }
        Ok(count)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use testing::for_seeds;

    #[test]
    fn parts_that_are_stored_later_replace_no_byte() {
        for_seeds(|rng| {
            let part = |start, end, stored| {
                let name = PartName { session: "a".into(), start, end, modified: stored };
                (
                    name.clone(),
                    StoredObject { key: name.key("h"), stored, ..StoredObject::default() },
                )
            };
            let (mut parts, mut length) = (Vec::new(), 0);
            for stored in 0..rng.i64(1..6) {
                let start = length;
                length += rng.u64(1..5);
                parts.push(part(start, length, stored));
            }
            let genuine = parts.clone();
            for _ in 0..5 {
                let start = rng.u64(..30);
                parts.push(part(start, start + rng.u64(1..30), 9));
            }
            parts.sort_by(|a, b| a.1.key.cmp(&b.1.key));
            let recording = ArchivedRecording { host: "h".into(), session: "a".into(), parts };
            let chosen = recording.chosen_parts();
            assert_eq!(
                Vec::from_iter(chosen.iter().take(genuine.len()).map(|(_, part)| (*part).clone())),
                genuine
            );
            assert!(
                chosen
                    .windows(2)
                    .all(|pair| pair[0].1.0.end == pair[1].0 && pair[1].1.0.start <= pair[1].0)
            );
        });
    }
}
