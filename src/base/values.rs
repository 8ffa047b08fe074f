//! Value types that are validated during deserialization, so that an error has a line number.

use super::error::{Error, Result};
use serde::{Deserialize, Deserializer, de::Error as _};
use std::{
    fmt,
    ops::Deref,
    path::{Path, PathBuf},
    str::FromStr,
    time::Duration,
};

/// Deserializes a string through `FromStr`, so that files and flags accept the same values.
pub fn parsed<'de, D: Deserializer<'de>, T: FromStr<Err = Error>>(from: D) -> Result<T, D::Error> {
    String::deserialize(from)?.parse().map_err(D::Error::custom)
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(try_from = "i64")]
pub struct Bounded<const MIN: u32, const MAX: u32>(pub u32);

impl<const MIN: u32, const MAX: u32> TryFrom<i64> for Bounded<MIN, MAX> {
    type Error = Error;

    fn try_from(number: i64) -> Result<Self> {
        match u32::try_from(number) {
            Ok(number) if (MIN..=MAX).contains(&number) => Ok(Self(number)),
            _ => bail!("{number} is not between {MIN} and {MAX}"),
        }
    }
}

impl<const MIN: u32, const MAX: u32> FromStr for Bounded<MIN, MAX> {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        text.parse::<i64>().map_err(|_| error!("`{text}` is not a whole number"))?.try_into()
    }
}

pub type PrivilegeLevel = Bounded<0, 15>;
pub type Milliseconds = Bounded<1, 3_600_000>;

impl From<Milliseconds> for Duration {
    fn from(time: Milliseconds) -> Self {
        Duration::from_millis(time.0.into())
    }
}

/// The `version` key of a file. Leaving it out means 1.
#[derive(Debug, Clone, Copy, Default, Deserialize)]
#[serde(try_from = "i64")]
pub struct FormatVersion1;

impl TryFrom<i64> for FormatVersion1 {
    type Error = Error;

    fn try_from(number: i64) -> Result<Self> {
        if number != 1 {
            bail!("format version {number} is unknown; this release reads version 1");
        }
        Ok(Self)
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct AbsolutePath(PathBuf);

impl TryFrom<String> for AbsolutePath {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        let text = text.trim();
        if !text.starts_with('/') || text.contains('\0') {
            bail!("`{text}` is not an absolute path");
        }
        if text.contains(['*', '?']) {
            bail!("`{text}` has a wildcard, but only a plain path works here");
        }
        Ok(Self(text.into()))
    }
}

impl Deref for AbsolutePath {
    type Target = Path;

    fn deref(&self) -> &Path {
        &self.0
    }
}

/// The name of a program, without a directory.
#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct Basename(String);

impl TryFrom<String> for Basename {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        let text = text.trim();
        if text.is_empty() || text.contains(['/', '*', '?', ',', ' ']) {
            bail!("`{text}` is not the plain name of one program");
        }
        Ok(Self(text.into()))
    }
}

impl fmt::Display for Basename {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
