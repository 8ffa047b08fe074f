//! The two kinds of storage, behind the operations that the archive needs.

use super::{
    directory::Directory,
    format::LogName,
    object::{Fetched, OnPage, StoreError, StoredObject},
    s3::S3,
};
use base::error::{Context, Result};
use daemon_config::archive::{ArchiveConfig, ArchiveUrl, is_plain_name};
use evidence::archive_progress::Progress;

pub enum Store {
    Directory(Directory),
    S3(Box<S3>),
}

/// This host's name, which is its prefix in the archive.
pub fn own_host_name() -> Result<String> {
    let name = nix::unistd::gethostname().context("cannot get the host's name")?;
    match name.to_string_lossy().into_owned() {
        name if is_plain_name(&name) => Ok(name),
        name => bail!("the host's name `{name}` may have only letters, digits, `-`, `.` and `_`"),
    }
}

impl Store {
    pub fn open(config: &ArchiveConfig) -> Result<Self> {
        Ok(match &config.url {
            ArchiveUrl::Directory(path) => Self::Directory(Directory(path.clone())),
            ArchiveUrl::S3 { bucket, prefix } => Self::S3(S3::new(config, bucket, prefix)?.into()),
        })
    }

    /// Fails if a directory is not the one in which this progress was made.
    pub fn check_is_mounted(&self, progress: &Progress) -> Result<()> {
        let Self::Directory(directory) = self else { return Ok(()) };
        let shipped = Some(progress.last_key.clone()).filter(|key| !key.is_empty());
        let shipped = shipped.or((progress.objects > 0).then(|| LogName::prefix(&progress.host)));
        directory.check_is_mounted(shipped.as_deref())
    }

    /// Stores an object, and succeeds without a change if it exists.
    pub fn put_new(&self, key: &str, content: &[u8]) -> Result<()> {
        match self {
            Self::Directory(directory) => directory.put_new(key, content),
            Self::S3(bucket) => bucket.put_new(key, content),
        }
    }

    pub fn hosts(&self) -> Result<Vec<String>, StoreError> {
        match self {
            Self::Directory(directory) => directory.hosts(),
            Self::S3(bucket) => bucket.hosts(),
        }
    }

    /// Lists the objects under `prefix`, which ends with a slash, whose keys sort after `after`.
    pub fn list(&self, prefix: &str, after: &str, on_page: OnPage) -> Result<(), StoreError> {
        match self {
            Self::Directory(directory) => directory.list(prefix, after, on_page),
            Self::S3(bucket) => bucket.list(prefix, after, on_page),
        }
    }

    pub fn get(&self, object: &StoredObject) -> Result<Fetched, StoreError> {
        match self {
            Self::Directory(directory) => directory.get(object),
            Self::S3(bucket) => bucket.get(object),
        }
    }
}
