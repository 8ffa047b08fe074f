//! Compares recordings with the digests that the audit log has of them.

use super::{
    chain_check::ZEROS,
    problems::{Place, ProblemKind, Report},
};
use base::text::{hex, truncated};
use record::{Record, recording::is_plain_id};
use ring::digest::{Context, SHA256};
use std::collections::{BTreeMap, BTreeSet};

/// What the log says about one login's recording.
#[derive(Default)]
pub struct LoggedRecording {
    /// The digests of the file's first so many bytes.
    digests: BTreeSet<(u64, String)>,
    pub is_complete: bool,
    /// Whether the daemon has removed the file, and how much of it had not been shipped by then.
    pub removed: Option<u64>,
    /// The time of the latest of these records.
    pub latest_micros: i64,
}

/// The recordings that chained records speak of, by session.
#[derive(Default)]
pub struct LoggedRecordings(pub BTreeMap<String, LoggedRecording>);

impl LoggedRecordings {
    pub fn add(&mut self, record: &Record) {
        let event = record.event.as_deref().unwrap_or_default();
        let is_relevant = record.recording.is_some()
            || ["recording_digest", "recording_removed"].contains(&event);
        let Some(session) = record
            .session
            .as_ref()
            .filter(|id| is_relevant && record.chain_seq.is_some() && is_plain_id(id))
        else {
            return;
        };
        let logged = self.0.entry(session.clone()).or_default();
        logged.latest_micros = record.micros().unwrap_or(0);
        logged.digests.extend(
            record.bytes.zip(record.digest.as_deref().map(|digest| truncated(digest, 80).into())),
        );
        logged.is_complete |= record.complete == Some(true);
        if event == "recording_removed" {
            logged.removed = Some(record.unshipped_bytes.unwrap_or(0));
        }
    }
}

impl LoggedRecording {
    /// The number of bytes that the digests cover.
    pub fn covered_bytes(&self) -> u64 {
        self.digests.last().map_or(0, |(bytes, _)| *bytes)
    }

    pub fn check(&self) -> RecordingCheck<'_> {
        let waiting = self.digests.iter().rev().collect();
        RecordingCheck {
            logged: self,
            waiting,
            context: Context::new(&SHA256),
            bytes: 0,
            matched: 0,
            differs_before: None,
            has_zeros: false,
        }
    }
}

/// The check of one recording, whose bytes it must be given in order.
pub struct RecordingCheck<'a> {
    logged: &'a LoggedRecording,
    /// The digests that are still to be reached, the next one last.
    waiting: Vec<&'a (u64, String)>,
    context: Context,
    pub bytes: u64,
    /// The number of bytes that have been found unchanged.
    matched: u64,
    differs_before: Option<u64>,
    /// Whether the bytes that differ end in zeros, or have a whole sector of them.
    has_zeros: bool,
}

impl RecordingCheck<'_> {
    pub fn add(&mut self, mut content: &[u8]) {
        while let Some((end, digest)) =
            self.waiting.pop_if(|(end, _)| *end <= self.bytes + content.len() as u64)
        {
            let (before, after) = content.split_at((end - self.bytes) as usize);
            self.update(before);
            (self.bytes, content) = (*end, after);
            if digest.strip_prefix("sha256:") != Some(&hex(self.context.clone().finish().as_ref()))
            {
                self.has_zeros |= self.differs_before.is_none() && before.ends_with(&[0; 16]);
                self.differs_before.get_or_insert(*end);
            } else if self.differs_before.is_none() {
                (self.matched, self.has_zeros) = (*end, false);
            }
        }
        self.update(content);
        self.bytes += content.len() as u64;
    }

    fn update(&mut self, content: &[u8]) {
        self.context.update(content);
        self.has_zeros |=
            self.differs_before.is_none() && content.as_chunks().0.contains(&[0; 512]);
    }

    /// Reports a change, and a recording that has fewer than `required` bytes.
    pub fn finish(&self, file: &str, required: u64, report: &mut Report) {
        let (place, Self { bytes, matched, .. }) = (Place(file, None), self);
        report.recordings += 1;
        if let Some(end) = self.differs_before.filter(|_| self.has_zeros) {
            let message = format!("between bytes {matched} and {end}, {ZEROS}");
            report.fault(ProblemKind::Damaged, place, message);
        } else if let Some(end) = self.differs_before {
            report.fault(
                ProblemKind::Changed,
                place,
                format_args!("this recording was changed between bytes {matched} and {end}"),
            );
        } else if *bytes == 0 && required > 0 {
            report.fault(
                ProblemKind::Removed,
                place,
                "this recording was removed, and not by the daemon",
            );
        } else if *bytes < required {
            report.fault(
                ProblemKind::Removed,
                place,
                format_args!(
                    "a part of this recording was removed: it has {bytes} of {required} bytes"
                ),
            );
        } else if self.logged.is_complete && *bytes > self.logged.covered_bytes() {
            report.fault(
                ProblemKind::Added,
                place,
                format_args!(
                    "{} bytes were added after the end of this recording",
                    bytes - matched
                ),
            );
        }
    }
}

impl std::io::Write for RecordingCheck<'_> {
    fn write(&mut self, content: &[u8]) -> std::io::Result<usize> {
        self.add(content);
        Ok(content.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}
