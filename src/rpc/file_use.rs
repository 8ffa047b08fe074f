//! What the log and the recording say about a file that scp or sftp used.

use super::proto::FileUse;
use base::text::{quoted_words, to_utf8};

/// A longer name is cut. The kernel takes a path of 4 KiB, relative to a directory of as much.
const MAX_PATH_BYTES: usize = 8192;

pub fn stored_name(path: &[u8]) -> Option<String> {
    (!path.is_empty()).then(|| to_utf8(&path[..path.len().min(MAX_PATH_BYTES)]))
}

/// For example `file read /etc/hosts`, or `file rename /a to /b (failed)`.
pub fn describe(access: &str, path: Option<&str>, target: Option<&str>, failed: bool) -> String {
    let Some(path) = path else { return "further files are named only in the recording".into() };
    let target = target.map(|target| format!(" to {}", quoted_words([target])));
    let failed = if failed { " (failed)" } else { "" };
    format!("file {access} {}{}{failed}", quoted_words([path]), target.unwrap_or_default())
}

keywords! {
    Access {
        Read = "read",
        Write = "write",
        Remove = "remove",
        Rename = "rename",
        Mkdir = "mkdir",
        Link = "link",
        Attributes = "attributes",
    }
}

impl Access {
    pub fn of(self, path: &[u8]) -> FileUse {
        FileUse { path: path.into(), access: self.word().into(), ..FileUse::default() }
    }
}

pub fn joined(directory: &[u8], name: &[u8]) -> Vec<u8> {
    [directory.strip_suffix(b"/").unwrap_or(directory), name].join(&b'/')
}
