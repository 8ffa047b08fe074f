//! Changing an entry of a pinned BPF map. This is all that the setuid program does with BPF.

use super::created;
use nix::{NixPath, errno::Errno};
use std::{
    os::fd::{AsRawFd, OwnedFd},
    path::Path,
};

const MAP_UPDATE_ELEM: libc::c_int = 2;
const MAP_DELETE_ELEM: libc::c_int = 3;
const OBJ_GET: libc::c_int = 7;
const OBJ_GET_INFO_BY_FD: libc::c_int = 15;

#[repr(C)]
struct MapElementRequest {
    map: u32,
    padding: u32,
    key: u64,
    value: u64,
    flags: u64,
}

/// A map with keys of four bytes, and values of `VALUE` bytes.
pub struct PinnedMap<const VALUE: usize>(OwnedFd);

impl<const VALUE: usize> PinnedMap<VALUE> {
    /// Fails with `EINVAL` if the map's keys or values have other sizes.
    pub fn open(path: &Path) -> nix::Result<Self> {
        let fd = path.with_nix_path(|path| {
            let request = [path.as_ptr() as u64, 0];
            // SAFETY: the request has the size given, and the path in it outlives the call, which
            // returns a new descriptor.
            unsafe {
                created(libc::syscall(libc::SYS_bpf, OBJ_GET, &request, size_of_val(&request)))
            }
        })??;

        #[repr(C)]
        struct InfoRequest {
            map: u32,
            size: u32,
            info: u64,
        }
        // The type, the id, and the sizes of a key and of a value.
        let mut info = [0u32; 4];
        let size = size_of_val(&info) as u32;
        let mut request =
            InfoRequest { map: fd.as_raw_fd() as u32, size, info: &raw mut info as u64 };
        // SAFETY: the request has the given size, and at most `size` bytes of `info` are written.
        Errno::result(unsafe {
            libc::syscall(
                libc::SYS_bpf,
                OBJ_GET_INFO_BY_FD,
                &raw mut request,
                size_of::<InfoRequest>(),
            )
        })?;
        if info[2..] != [4, VALUE as u32] {
            return Err(Errno::EINVAL);
        }
        Ok(Self(fd))
    }

    pub fn set(&self, key: u32, value: &[u8; VALUE]) -> nix::Result<()> {
        self.change(MAP_UPDATE_ELEM, key, Some(value))
    }

    pub fn remove(&self, key: u32) -> nix::Result<()> {
        self.change(MAP_DELETE_ELEM, key, None)
    }

    fn change(
        &self,
        command: libc::c_int,
        key: u32,
        value: Option<&[u8; VALUE]>,
    ) -> nix::Result<()> {
        let request = MapElementRequest {
            map: self.0.as_raw_fd() as u32,
            padding: 0,
            key: &raw const key as u64,
            value: value.map_or(0, |value| value.as_ptr() as u64),
            flags: 0,
        };
        // SAFETY: the kernel only reads the request, key and value. `open` checked their sizes.
        let result = unsafe {
            libc::syscall(libc::SYS_bpf, command, &request, size_of::<MapElementRequest>())
        };
        Errno::result(result).map(drop)
    }
}
