//! The ids and capabilities of a process while it is being confined, and afterwards.

use base::error::{Context, Result};
use caps::Capability::CAP_SYS_ADMIN;
use host::{
    paths,
    procfs::{Process, Status},
    root_files::RootPath,
};
use std::os::unix::fs::MetadataExt;
use sys::inject::{
    Arg::{self, Int, Words},
    Injector,
};

const CAPABILITY_VERSION_3: u64 = 0x2008_0522;
/// The kernel lowers the stack limit of a setuid program to this.
const SETUID_STACK_BYTES: u64 = 8 << 20;

pub struct Privileges {
    at_start: Status,
    /// Whether the process now has the wrapper's program loaded in place of its own.
    pub are_borrowed: bool,
}

impl Privileges {
    pub fn new(at_start: Status) -> Self {
        Self { at_start, are_borrowed: false }
    }

    /// Returns whether the process may now change its mounts.
    ///
    /// A process that is not root gets that right by executing the setuid wrapper. It stays stopped
    /// and traced, and runs none of the wrapper's code.
    pub fn gain_right_to_mount(&mut self, injector: &mut Injector) -> Result<bool> {
        let may_mount = |status: &Status| status.capabilities & CAP_SYS_ADMIN.bitmask() != 0;
        if may_mount(&self.at_start) || self.at_start.no_new_privs {
            return Ok(may_mount(&self.at_start));
        }
        let Some(wrapper) = setuid_wrapper() else { return Ok(false) };
        self.borrow(injector, paths::to_bytes(&wrapper)).context("cannot prepare its mounts")?;
        // The user's other processes could have changed the path in this one's memory.
        let process = Process(injector.pid());
        if self.are_borrowed && !process.executable_id().is_ok_and(|id| id.is_at(&*wrapper)) {
            bail!("another process has interfered with it");
        }
        Ok(process.status().is_ok_and(|status| may_mount(&status)))
    }

    fn borrow(&mut self, injector: &mut Injector, wrapper: &[u8]) -> nix::Result<()> {
        let (stack, place) = (Arg::int(libc::RLIMIT_STACK), injector.put(Words(&[0, 0]))?);
        injector.call(libc::SYS_prlimit64, &[Int(0), stack, Int(0), Int(place as i64)])?;
        let limits = [injector.read_word(place)?, injector.read_word(place + 8)?];
        match injector.exec(wrapper, &[wrapper.into()], &[]) {
            // The wrapper's mode or `trusted_dirs` forbids it, and nothing has changed.
            Err(nix::Error::EACCES | nix::Error::EPERM) => return Ok(()),
            loaded => loaded?,
        }
        self.are_borrowed = true;
        if limits[0] > SETUID_STACK_BYTES {
            injector.call(libc::SYS_prlimit64, &[Int(0), stack, Words(&limits)])?;
        }
        Ok(())
    }

    /// Returns to the ids that the process began with.
    pub fn drop_all_but(&self, injector: &mut Injector, kept: u64) -> nix::Result<()> {
        let Status { real_uid, effective_uid, .. } = self.at_start;
        if self.are_borrowed && kept != 0 {
            injector.call(libc::SYS_prctl, &[Arg::int(libc::PR_SET_KEEPCAPS), Int(1)])?;
        }
        if self.are_borrowed {
            let ids = [real_uid, effective_uid, effective_uid].map(Arg::int);
            injector.call(libc::SYS_setresuid, &ids)?;
        }
        // The kernel takes the effective, permitted and inheritable sets, lower halves first.
        let (low, high) = (kept & 0xffff_ffff, kept >> 32);
        let sets = [low | low << 32, high << 32, high];
        injector.call(libc::SYS_capset, &[Words(&[CAPABILITY_VERSION_3]), Words(&sets)])?;
        injector.call(libc::SYS_prctl, &[Arg::int(libc::PR_SET_NO_NEW_PRIVS), Int(1)]).map(drop)
    }
}

/// The path of this program, if it is setuid root. An upgrade may have replaced the file.
fn setuid_wrapper() -> Option<RootPath> {
    let link = Process::current().link("exe").ok()?;
    let path = link.strip_suffix(b" (deleted)").unwrap_or(&link);
    let path = RootPath::checked(paths::from_bytes(path)).ok()?;
    let special_bits = path.metadata().ok()?.mode() & (libc::S_ISUID | libc::S_ISGID);
    (special_bits == libc::S_ISUID).then_some(path)
}
