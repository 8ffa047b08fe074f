//! Finds a file's device number in the mount table. On btrfs and overlayfs, `stat` reports a
//! different number from the one that the BPF program sees.

use base::error::{Context, Result};
use host::{paths::from_bytes, procfs::Process, root_files::RootPath};
use std::{
    os::{fd::AsRawFd, unix::fs::MetadataExt},
    path::{Path, PathBuf},
};

/// The bytes of `struct file_id` in layer.bpf.c.
pub type FileKey = [u8; 16];

#[derive(Debug, PartialEq)]
struct Mount {
    id: u32,
    device: u32,
    mount_point: PathBuf,
}

pub struct Mounts(Vec<Mount>);

/// The kernel writes a blank, a tab, a newline and a backslash as `\` and three octal digits.
fn unescaped(mut field: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    while let [first, rest @ ..] = field {
        let digits = rest.get(..3).and_then(|digits| str::from_utf8(digits).ok());
        match digits.and_then(|digits| u8::from_str_radix(digits, 8).ok()) {
            Some(byte) if *first == b'\\' => {
                bytes.push(byte);
                field = &rest[3..];
            }
            _ => {
                bytes.push(*first);
                field = rest;
            }
        }
    }
    bytes
}

impl Mount {
    fn parse(line: &[u8]) -> Option<Self> {
        let fields: Vec<&[u8]> = line.split(|byte| *byte == b' ').collect();
        let [id, _, device, _, mount_point, ..] = fields[..] else { return None };
        let (major, minor) = str::from_utf8(device).ok()?.split_once(':')?;
        Some(Self {
            id: str::from_utf8(id).ok()?.parse().ok()?,
            device: major.parse::<u32>().ok()? << 20 | minor.parse::<u32>().ok()?,
            mount_point: from_bytes(&unescaped(mount_point)).into(),
        })
    }
}

impl Mounts {
    pub fn read() -> Result<Self> {
        Ok(Self::parse(&Process::current().read("mountinfo").context("cannot list the mounts")?))
    }

    pub fn parse(text: &[u8]) -> Self {
        Self(text.split(|byte| *byte == b'\n').filter_map(Mount::parse).collect())
    }

    pub fn under(&self, dir: &Path) -> impl Iterator<Item = &Path> {
        self.0
            .iter()
            .map(|mount| &*mount.mount_point)
            .filter(move |mount_point| mount_point.starts_with(dir))
    }

    /// `None` if there is no such file.
    pub fn key_of(&self, path: &Path) -> Option<FileKey> {
        let file = RootPath::from_operator(path).handle().ok()?;
        let info = Process::current().read(&format!("fdinfo/{}", file.as_raw_fd())).ok()?;
        let id =
            str::from_utf8(&info).ok()?.lines().find_map(|line| line.strip_prefix("mnt_id:"))?;
        let id: u32 = id.trim().parse().ok()?;
        let (mount, found) = (self.0.iter().find(|mount| mount.id == id)?, file.metadata().ok()?);
        let (inode, device, owner) =
            (found.ino().to_ne_bytes(), mount.device.to_ne_bytes(), found.uid().to_ne_bytes());
        [&inode[..], &device, &owner].concat().try_into().ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mount_has_its_kernel_device_number_and_an_unescaped_path() {
        let mounts = Mounts::parse(
            b"36 35 254:3 / /usr/a\\040b\\134 rw - ext4 /dev/vda rw\n7 1 0:9 / /usr2 ro\nx\n",
        );
        assert_eq!(
            mounts.0[0],
            Mount { id: 36, device: 0xfe0_0003, mount_point: "/usr/a b\\".into() }
        );
        assert_eq!((mounts.0.len(), mounts.under(Path::new("/usr")).count()), (2, 1));
    }
}
