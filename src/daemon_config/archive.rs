//! The daemon's `[archive]` table: where the audit log and the recordings are shipped to.

use base::{
    error::{Error, Result},
    values::{AbsolutePath, parsed},
};
use serde::{Deserialize, Deserializer};
use std::{fmt, path::PathBuf, str::FromStr};

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ArchiveConfig {
    pub url: ArchiveUrl,
    pub endpoint: Option<String>,
    pub region: Option<String>,
    pub credentials_file: Option<AbsolutePath>,
    pub ca_file: Option<AbsolutePath>,
    pub proxy: Option<String>,
    pub encryption: Option<Encryption>,
    pub kms_key: Option<String>,
}

keywords! {
    /// How the storage is asked to encrypt the objects.
    Encryption {
        Aes256 = "aes256",
        Kms = "aws:kms",
    }
}

impl ArchiveConfig {
    /// The settings of an archive of which only the URL is known.
    pub fn at(url: ArchiveUrl) -> Self {
        Self {
            url,
            endpoint: None,
            region: None,
            credentials_file: None,
            ca_file: None,
            proxy: None,
            encryption: None,
            kms_key: None,
        }
    }
}

#[derive(Debug, Clone, PartialEq)]
pub enum ArchiveUrl {
    /// The prefix is empty, or ends with a slash.
    S3 {
        bucket: String,
        prefix: String,
    },
    Directory(PathBuf),
}

/// Whether `name` can be one part of an object's key, and of a file's path, as it is.
pub fn is_plain_name(name: &str) -> bool {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "-._=".contains(c);
    !name.is_empty() && !name.starts_with('.') && name.chars().all(is_plain)
}

impl FromStr for ArchiveUrl {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (scheme, rest) = text.trim().split_once("://").unwrap_or_default();
        let rest = rest.trim_end_matches('/');
        if scheme.eq_ignore_ascii_case("file") && rest.starts_with('/') {
            return Ok(Self::Directory(rest.into()));
        }
        // The text is not repeated, since a mistaken URL may have a password in it.
        if !scheme.eq_ignore_ascii_case("s3") {
            bail!("write the archive's URL as s3://BUCKET/PREFIX or file:///DIRECTORY");
        }
        if !rest.split('/').all(is_plain_name) {
            bail!(
                "an archive's bucket and prefix may have only letters, digits, `-`, `.`, `_` and `=`"
            );
        }
        let (bucket, prefix) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        let prefix = format!("{prefix}/").split_off(1);
        Ok(Self::S3 { bucket: bucket.into(), prefix })
    }
}

impl fmt::Display for ArchiveUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::S3 { bucket, prefix } => write!(f, "s3://{bucket}/{prefix}"),
            Self::Directory(path) => write!(f, "file://{}/", path.display()),
        }
    }
}

impl<'de> Deserialize<'de> for ArchiveUrl {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        parsed(from)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_has_one_spelling_and_never_leaves_its_bucket() {
        for (text, expected) in [
            (" S3://audit/fleet/eu/ ", Some("s3://audit/fleet/eu/")),
            ("s3://audit", Some("s3://audit/")),
            ("file:///srv/archive/", Some("file:///srv/archive/")),
            ("file://srv", None),
            ("s3://audit/../other", None),
            ("s3://key:secret@audit", None),
            ("/srv/archive", None),
        ] {
            let url = text.parse::<ArchiveUrl>().map(|url| url.to_string());
            assert_eq!(url.as_deref().ok(), expected);
            assert!(!format!("{url:?}").contains("secret"));
        }
    }
}
