//! Paths on the host: how they resolve, who can redirect them, and how commands are named.

pub mod naming;
mod walk;

use std::{
    ffi::OsStr,
    fs::Metadata,
    os::unix::{ffi::OsStrExt, fs::MetadataExt},
    path::Path,
};
pub use walk::{PathWalk, is_root, is_root_or_self};

/// The kernel's limit on symbolic links in one path.
pub const MAX_LINKS: usize = 40;

/// Identifies a file among all that exist at the same time.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
pub struct FileId {
    pub device: u64,
    pub inode: u64,
}

impl FileId {
    /// The file that `path` leads to.
    pub fn at(path: impl AsRef<Path>) -> std::io::Result<Self> {
        match std::fs::metadata(&path) {
            Err(error) if error.kind() == std::io::ErrorKind::PermissionDenied => {
                Ok(Self { device: sys::file::device_of(path.as_ref())?, inode: 0 })
            }
            found => Ok(Self::from(&found?)),
        }
    }

    /// Whether only the device is known. This happens on a user's FUSE mount, where the user
    /// controls all files equally.
    pub fn lacks_inode(self) -> bool {
        self.inode == 0
    }

    pub fn is_at(self, path: impl AsRef<Path>) -> bool {
        Self::at(path).is_ok_and(|there| there == self)
    }
}

impl From<&Metadata> for FileId {
    fn from(metadata: &Metadata) -> Self {
        Self { device: metadata.dev(), inode: metadata.ino() }
    }
}

pub fn from_bytes(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}

pub fn to_bytes(path: &Path) -> &[u8] {
    path.as_os_str().as_bytes()
}

pub fn basename(path: &[u8]) -> &[u8] {
    path.rsplit(|byte| *byte == b'/').next().unwrap_or(path)
}

/// Removes `.`, `..` and repeated slashes from an absolute path, without accessing any file.
pub fn normalize(path: &[u8]) -> Vec<u8> {
    let mut parts = vec![&b""[..]];
    for part in path.split(|byte| *byte == b'/') {
        match part {
            b"" | b"." => {}
            b".." => parts.truncate((parts.len() - 1).max(1)),
            _ => parts.push(part),
        }
    }
    if parts.len() == 1 { b"/".to_vec() } else { parts.join(&b'/') }
}
