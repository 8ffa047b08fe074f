//! The hash chain of the audit log. Each line ends with `chain_seq`, which counts up by one, and
//! `chain_hash`, which covers the line and the hash of the line before it.

use base::text::hex;
use ring::digest::{Context, SHA256};
use serde::{Deserialize, Serialize};
use std::{fs, path::Path};

/// This file has the newest link that is safely on disk, so that a log whose end was cut off can be
/// told from a short one. A stored format, version 1.
pub const HEAD_FILE: &str = "chain-head.v1";
/// The message of a `log_reopened` record, so that a restart does not hide this from `verify`.
pub const HEAD_WAS_MISSING: &str = "chain-head.v1 was missing";
pub const HEAD_HAD_ZEROS: &str = "chain-head.v1 had zeros";

const SEQ_KEY: &[u8] = br#","chain_seq":"#;
const HASH_KEY: &[u8] = br#","chain_hash":""#;
const LINE_END: &[u8] = b"\"}\n";
const HASH_DIGITS: usize = 64;

/// One line's place in the chain.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Link {
    /// Zero for a line that an earlier release wrote.
    pub seq: u64,
    pub hash: String,
}

/// The link before the first line of a new log.
impl Default for Link {
    fn default() -> Self {
        Self { seq: 0, hash: "0".repeat(HASH_DIGITS) }
    }
}

fn sha256(parts: &[&[u8]]) -> String {
    let mut context = Context::new(&SHA256);
    parts.iter().for_each(|part| context.update(part));
    hex(context.finish().as_ref())
}

/// Splits a chained line into the part that its hash covers, and its link.
fn split(line: &[u8]) -> Option<(&[u8], Link)> {
    let (rest, hash) = line.strip_suffix(LINE_END)?.split_last_chunk::<HASH_DIGITS>()?;
    let covered = rest.strip_suffix(HASH_KEY)?;
    let digits = covered.iter().rev().take_while(|byte| byte.is_ascii_digit()).count();
    let (before, seq) = covered.split_at(covered.len() - digits);
    let seq = str::from_utf8(seq).ok()?.parse().ok().filter(|seq| *seq > 0)?;
    let link = Link { seq, hash: str::from_utf8(hash).ok()?.into() };
    (before.ends_with(SEQ_KEY) && hash.iter().all(u8::is_ascii_hexdigit)).then_some((covered, link))
}

impl Link {
    /// The link of any line, which includes its newline. A line without chain fields is linked by
    /// its plain SHA-256, so the chain also covers the last line that an earlier release wrote.
    pub fn of(line: &[u8]) -> Self {
        split(line).map_or_else(|| Self { seq: 0, hash: sha256(&[line]) }, |(_, link)| link)
    }

    pub fn is_chained(line: &[u8]) -> bool {
        let start = line.len().saturating_sub(HASH_KEY.len() + HASH_DIGITS + LINE_END.len());
        line[start..].starts_with(HASH_KEY) && line.ends_with(LINE_END)
    }

    /// Gives `line`, a JSON object, this very link, so that the next line follows it as before.
    pub fn stand_in(&self, line: &[u8]) -> Vec<u8> {
        let (fields, seq) = (line.strip_suffix(b"}\n").unwrap_or(line), self.seq.to_string());
        [fields, SEQ_KEY, seq.as_bytes(), HASH_KEY, self.hash.as_bytes(), LINE_END].concat()
    }

    /// Adds the chain fields to `line`, a JSON object, so that it follows this link.
    pub fn append(&self, line: &[u8]) -> (Vec<u8>, Self) {
        let seq = self.seq.saturating_add(1);
        let fields = line.strip_suffix(b"}\n").unwrap_or(line);
        let mut chained = Vec::with_capacity(line.len() + 128);
        [fields, SEQ_KEY, seq.to_string().as_bytes()].iter().for_each(|part| chained.extend(*part));
        let hash = sha256(&[self.hash.as_bytes(), &chained]);
        [HASH_KEY, hash.as_bytes(), LINE_END].iter().for_each(|part| chained.extend(*part));
        (chained, Self { seq, hash })
    }

    /// Whether `line` is, unchanged, the one that was appended to this link.
    pub fn is_followed_by(&self, line: &[u8]) -> bool {
        split(line).is_some_and(|(covered, link)| {
            self.seq.checked_add(1) == Some(link.seq)
                && link.hash == sha256(&[self.hash.as_bytes(), covered])
        })
    }

    /// The content of the head file. It always has the same length, so a full disk can take it.
    pub fn to_head(&self) -> String {
        format!("{:020} {}\n", self.seq, self.hash)
    }

    pub fn read_head(state_dir: &Path) -> Option<Self> {
        let text = fs::read_to_string(state_dir.join(HEAD_FILE)).ok()?;
        let (seq, hash) = text.trim_end().split_once(' ')?;
        Some(Self { seq: seq.parse().ok()?, hash: hash.into() })
            .filter(|link| link.hash.len() == HASH_DIGITS)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use testing::{bytes_from, for_seeds};

    #[test]
    fn the_hash_is_what_sha256sum_gives() {
        // printf '%064d{"v":1,"chain_seq":1' 0 | sha256sum
        let hash = "4d0933d96cb5762e72dc71e2ac2c6d6f5646183eca04ef836c5b468d770e6b1c";
        let (line, _) = Link::default().append(b"{\"v\":1}\n");
        assert_eq!(
            line,
            format!("{{\"v\":1,\"chain_seq\":1,\"chain_hash\":\"{hash}\"}}\n").as_bytes()
        );
    }

    #[test]
    fn a_change_to_any_byte_breaks_the_link() {
        for_seeds(|rng| {
            let before = Link { seq: rng.u64(..u64::MAX), ..Link::of(&bytes_from(rng, b"ab", 9)) };
            let record = [b"{", &bytes_from(rng, b"\"1,:}chain_seq", 40)[..], b"}\n"].concat();
            let (mut line, link) = before.append(&record);
            assert!(before.is_followed_by(&line) && Link::of(&line) == link);
            let at = rng.usize(..line.len());
            line[at] ^= rng.u8(1..);
            assert!(!before.is_followed_by(&line));
        });
    }
}
