//! Reads S3's answers to `ListObjectVersions`, and finds the oldest version of each object.

use super::object::StoredObject;
use base::error::{Context, Result};
use quick_xml::{Reader, events::Event};
use serde::Deserialize;
use std::collections::BTreeMap;

#[derive(Default)]
pub struct Page {
    entries: Vec<Entry>,
    pub prefixes: Vec<String>,
    /// The key and the version after which the next page begins, if there is one.
    pub next: Option<(String, String)>,
}

#[derive(Deserialize, Default)]
#[serde(rename_all = "PascalCase", default)]
struct Entry {
    key: String,
    version_id: String,
    last_modified: String,
    #[serde(rename = "ETag")]
    etag: String,
    size: u64,
    #[serde(skip)]
    is_delete_marker: bool,
}

#[derive(Deserialize, Default)]
#[serde(rename_all = "PascalCase", default)]
struct CommonPrefix {
    prefix: String,
}

#[derive(Deserialize, Default)]
#[serde(rename_all = "PascalCase", default)]
struct Answer {
    is_truncated: Option<bool>,
    encoding_type: String,
    next_key_marker: String,
    next_version_id_marker: String,
    version: Vec<Entry>,
    delete_marker: Vec<Entry>,
    common_prefixes: Vec<CommonPrefix>,
}

/// The text of the first element with this name.
pub fn element(xml: &str, name: &str) -> Option<String> {
    let mut reader = Reader::from_str(xml);
    loop {
        match reader.read_event().ok()? {
            Event::Start(start) if start.local_name().as_ref() == name => {
                return Some(reader.read_text(start.name()).ok()?.to_string());
            }
            Event::Eof => return None,
            _ => {}
        }
    }
}

impl Page {
    pub fn parse(xml: &str) -> Result<Self> {
        let answer: Answer =
            quick_xml::de::from_str(xml).context("the listing is not understood")?;
        let Some(is_truncated) = answer.is_truncated else {
            bail!("the server did not answer with a listing")
        };
        let decoded = |text: &str| match &*answer.encoding_type {
            "url" => percent_encoding::percent_decode_str(&text.replace('+', " "))
                .decode_utf8_lossy()
                .into(),
            _ => text.to_owned(),
        };
        let markers =
            answer.delete_marker.into_iter().map(|one| Entry { is_delete_marker: true, ..one });
        let entries = answer.version.into_iter().chain(markers);
        Ok(Self {
            entries: entries.map(|one| Entry { key: decoded(&one.key), ..one }).collect(),
            prefixes: answer.common_prefixes.iter().map(|one| decoded(&one.prefix)).collect(),
            next: is_truncated
                .then(|| (decoded(&answer.next_key_marker), answer.next_version_id_marker)),
        })
    }
}

/// Gathers the versions of each key, which may be spread over several pages.
#[derive(Default)]
pub struct OldestVersions(BTreeMap<String, Gathered>);

#[derive(Default)]
struct Gathered {
    oldest: Option<(jiff::Timestamp, Entry)>,
    other_versions: u32,
    delete_markers: u32,
}

impl OldestVersions {
    /// Returns the objects of which all versions have now been seen, without `prefix` in their keys.
    pub fn add(&mut self, page: Page, prefix: &str) -> Vec<StoredObject> {
        for entry in page.entries {
            let gathered = self.0.entry(entry.key.clone()).or_default();
            if entry.is_delete_marker {
                gathered.delete_markers = gathered.delete_markers.saturating_add(1);
                continue;
            }
            let time = entry.last_modified.parse().unwrap_or(jiff::Timestamp::MAX);
            let differs =
                gathered.oldest.as_ref().is_some_and(|(_, other)| other.etag != entry.etag);
            gathered.other_versions = gathered.other_versions.saturating_add(differs.into());
            // A key's versions are listed newest first, which decides between equal times.
            if gathered.oldest.as_ref().is_none_or(|(oldest, _)| time <= *oldest) {
                gathered.oldest = Some((time, entry));
            }
        }
        let unfinished = page.next.and_then(|_| self.0.pop_last());
        let finished = std::mem::replace(&mut self.0, unfinished.into_iter().collect());
        let describe = |(key, gathered): (String, Gathered)| {
            let Gathered { oldest, other_versions, delete_markers } = gathered;
            let is_gone = oldest.is_none();
            let (time, entry) = oldest.unwrap_or_default();
            Some(StoredObject {
                key: key.strip_prefix(prefix)?.into(),
                version: Some(entry.version_id).filter(|id| !id.is_empty()),
                size: entry.size,
                stored: time.as_second(),
                other_versions,
                delete_markers,
                is_gone,
            })
        };
        finished.into_iter().filter_map(describe).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use testing::for_seeds;

    #[test]
    fn the_oldest_version_is_found_wherever_the_pages_end() {
        let entry = |kind, key, id, second| {
            format!(
                "<{kind}><Key>p/{key}</Key><VersionId>{id}</VersionId><ETag>&quot;{id}&quot;</ETag>\
                 <LastModified>2030-01-01T00:00:0{second}.000Z</LastModified></{kind}>"
            )
        };
        let entries = [
            entry("Version", "a%2B", "only", 1),
            entry("Version", "b", "third", 3),
            entry("DeleteMarker", "b", "marker", 2),
            entry("Version", "b", "second", 1),
            entry("Version", "b", "first", 1),
            entry("DeleteMarker", "c", "marker", 1),
        ];
        for_seeds(|rng| {
            let (mut versions, mut found) = (OldestVersions::default(), Vec::new());
            let mut pages = entries.chunks(rng.usize(1..7)).peekable();
            while let Some(page) = pages.next() {
                let (more, page) = (pages.peek().is_some(), page.concat());
                let xml = format!(
                    "<R><IsTruncated>{more}</IsTruncated>{page}<EncodingType>url</EncodingType></R>"
                );
                found.extend(versions.add(Page::parse(&xml).unwrap(), "p/"));
            }
            let found = Vec::from_iter(found.iter().map(|one| {
                (
                    &*one.key,
                    one.version.as_deref(),
                    one.other_versions,
                    one.delete_markers,
                    one.is_gone,
                )
            }));
            let expected = [
                ("a+", Some("only"), 0, 0, false),
                ("b", Some("first"), 2, 1, false),
                ("c", None, 0, 1, true),
            ];
            assert_eq!(found, expected);
        });
        assert!(Page::parse("<html>A proxy's page</html>").is_err());
    }
}
