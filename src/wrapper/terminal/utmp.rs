//! Moves the login's utmp entry to the inner terminal, for `who`, `w`, `write` and `wall`.
//!
//! The C library's functions are not used, since any user can make them wait for the file's lock.

use host::{paths::to_bytes, root_files::RootPath};
use libc::utmpx;
use nix::fcntl::{FcntlArg, fcntl};
use std::{
    fs::File, io::Read, mem::offset_of, ops::Range, os::unix::fs::FileExt, path::Path,
    time::Duration,
};

const PATH: &str = "/run/utmp";
const SIZE: usize = size_of::<utmpx>();
const KIND: Range<usize> = offset_of!(utmpx, ut_type)..offset_of!(utmpx, ut_type) + 2;
const LINE: Range<usize> = offset_of!(utmpx, ut_line)..offset_of!(utmpx, ut_id);
const PID: Range<usize> = offset_of!(utmpx, ut_pid)..offset_of!(utmpx, ut_line);
const USER: Range<usize> = offset_of!(utmpx, ut_user)..offset_of!(utmpx, ut_host);
const ID: Range<usize> = offset_of!(utmpx, ut_id)..offset_of!(utmpx, ut_user);

/// The entry for the inner terminal. It is marked as ended when this is dropped.
pub struct UtmpEntry(Vec<u8>);

struct Utmp {
    file: File,
    entries: Vec<u8>,
}

impl Utmp {
    fn open() -> Option<Self> {
        let mut file = RootPath::fixed(PATH).open_to_read_and_write().ok()?;
        let l_type = libc::F_WRLCK as _;
        let whole = libc::flock { l_type, l_whence: 0, l_start: 0, l_len: 0, l_pid: 0 };
        for _ in 0..20 {
            if fcntl(&file, FcntlArg::F_SETLK(&whole)).is_ok() {
                break;
            }
            std::thread::sleep(Duration::from_millis(5));
        }
        let mut entries = Vec::new();
        file.read_to_end(&mut entries).ok()?;
        Some(Self { file, entries })
    }

    fn find(&self, wanted: impl Fn(&[u8]) -> bool) -> Option<usize> {
        self.entries.chunks_exact(SIZE).position(wanted).map(|index| index * SIZE)
    }

    fn set_kind(&self, at: usize, kind: libc::c_short) {
        let _ = self.file.write_all_at(&kind.to_ne_bytes(), (at + KIND.start) as u64);
    }
}

fn padded(text: &[u8], field: Range<usize>) -> Vec<u8> {
    text.iter().copied().chain(std::iter::repeat(0)).take(field.len()).collect()
}

impl UtmpEntry {
    /// Adds an entry for `inner`. Returns `None` if the outer terminal has no entry to copy.
    pub fn add(outer: &Path, inner: &Path) -> Option<Self> {
        let outer = padded(to_bytes(outer).strip_prefix(b"/dev/")?, LINE);
        let inner = to_bytes(inner).strip_prefix(b"/dev/")?;
        let table = Utmp::open()?;
        let original = table.find(|entry| {
            entry[KIND] == libc::USER_PROCESS.to_ne_bytes() && entry[LINE] == outer
        })?;
        let mut ours = table.entries[original..][..SIZE].to_vec();
        ours[LINE].copy_from_slice(&padded(inner, LINE));
        ours[ID].copy_from_slice(&padded(&inner[inner.len().saturating_sub(ID.len())..], ID));
        // logind forgets a session's terminal if its leader has entries for two, and then never
        // finds the session idle. So this entry names the front.
        ours[PID].copy_from_slice(&nix::unistd::getppid().as_raw().to_ne_bytes());
        let end = table.entries.len() / SIZE * SIZE;
        let at = table.find(|entry| entry[LINE] == ours[LINE]).unwrap_or(end);
        table.file.write_all_at(&ours, at as u64).ok()?;
        // `who` and `wall` skip an entry without a user, but logind and sshd still find it.
        let _ = table.file.write_all_at(&padded(b"", USER), (original + USER.start) as u64);
        Some(Self(ours))
    }
}

impl Drop for UtmpEntry {
    fn drop(&mut self) {
        if let Some(table) = Utmp::open()
            && let Some(at) = table.find(|entry| entry == self.0)
        {
            table.set_kind(at, libc::DEAD_PROCESS);
        }
    }
}
