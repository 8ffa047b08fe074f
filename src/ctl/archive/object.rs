//! What both kinds of storage say about an object, and how they fail.

use base::error::Error;

/// An object as a listing shows it. If it has several versions, this is the oldest, since a host
/// that may write can always add a newer one.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct StoredObject {
    /// Its key, from the archive's URL on.
    pub key: String,
    pub version: Option<String>,
    pub size: u64,
    /// When it was stored, in seconds since the Unix epoch and by the storage's clock.
    pub stored: i64,
    /// The number of newer versions whose content is different.
    pub other_versions: u32,
    pub delete_markers: u32,
    /// Whether delete markers are all that is left of it.
    pub is_gone: bool,
}

pub struct Fetched {
    pub content: Vec<u8>,
    pub lock: Lock,
}

/// How object lock protects an object.
#[derive(Clone, Copy, Default)]
pub struct Lock {
    /// In seconds since the Unix epoch.
    pub until: Option<i64>,
    /// Whether it is in governance mode.
    pub can_be_lifted: bool,
}

#[derive(Debug)]
pub enum StoreError {
    /// The storage does not answer, or has trouble of its own.
    Unavailable(Error),
    /// The storage has refused this one request.
    Refused(Error),
}

impl From<StoreError> for Error {
    fn from(error: StoreError) -> Self {
        let (StoreError::Unavailable(error) | StoreError::Refused(error)) = error;
        error
    }
}

/// Receives a listing, one page at a time and in the order of the keys.
pub type OnPage<'a> = &'a mut dyn FnMut(Vec<StoredObject>) -> Result<(), StoreError>;
