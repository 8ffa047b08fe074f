//! The three ways in which the wrapper runs, and acting as the session's user in each.

use base::error::{Context, Result};
use caps::{CapSet, Capability, CapsHashSet};
use nix::unistd::{getegid, geteuid, getgid, getuid};
use std::path::PathBuf;
use sys::credentials::Credentials;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Privilege {
    /// Started by root, so the caller is trusted.
    Root,
    /// Setuid root, so nothing that the caller controls is trusted.
    Setuid,
    None,
}

/// The capabilities that the supervisor keeps: to read and trace callers, to kill them, to see
/// their directories in /proc, and to act with their permissions.
const KEPT: [Capability; 5] = [
    Capability::CAP_SYS_PTRACE,
    Capability::CAP_KILL,
    Capability::CAP_DAC_OVERRIDE,
    Capability::CAP_SETUID,
    Capability::CAP_SETGID,
];

pub fn has(capability: Capability) -> bool {
    caps::has_cap(None, CapSet::Effective, capability).unwrap_or(false)
}

impl Privilege {
    pub fn of_this_process() -> Result<Self> {
        match (getuid().as_raw(), geteuid().as_raw()) {
            (0, 0) => Ok(Self::Root),
            (_, 0) => Ok(Self::Setuid),
            (real, effective) if real == effective && getgid() == getegid() => Ok(Self::None),
            _ => bail!("it may be setuid to root, but to no other user or group"),
        }
    }

    /// Keeps the user from signalling or tracing the supervisor. `for_root` is set in root's
    /// logins.
    pub fn protect_supervisor(self, for_root: bool) -> Result<()> {
        if self == Self::Setuid {
            Credentials::default().switch_permanently().context("cannot become root")?;
        }
        if let Some(missing) =
            KEPT.into_iter().find(|needed| self != Self::None && !for_root && !has(*needed))
        {
            bail!("supervising another user needs {missing}, which root lacks here");
        }
        nix::sys::prctl::set_dumpable(false).context("cannot protect the supervisor")
    }
}

/// Drops every capability but those in `KEPT`, for good. In a login that is under Landlock, a child
/// of the supervisor has to make the mounts of confined commands, and can still gain `FOR_MOUNTS`.
pub fn drop_capabilities(login_has_landlock: bool) -> Result<()> {
    const FOR_MOUNTS: [Capability; 2] = [Capability::CAP_SYS_ADMIN, Capability::CAP_SYS_CHROOT];
    // Without `CAP_SYS_PTRACE`, a process can read only processes whose capabilities it also has.
    if !has(Capability::CAP_SYS_PTRACE) {
        return Ok(());
    }
    let shed = || {
        let kept: CapsHashSet = &caps::read(None, CapSet::Permitted)? & &KEPT.into();
        let is_for_mounts = |capability| login_has_landlock && FOR_MOUNTS.contains(capability);
        for capability in caps::all().difference(&kept).filter(|one| !is_for_mounts(*one)) {
            // This fails for a capability that the kernel does not have yet.
            let _ = caps::drop(None, CapSet::Bounding, *capability);
        }
        caps::clear(None, CapSet::Inheritable)?;
        caps::set(None, CapSet::Effective, &kept)?;
        caps::set(None, CapSet::Permitted, &kept)
    };
    shed().context("cannot drop capabilities")
}

#[derive(Debug, Clone)]
pub struct Identity {
    /// The name that rules, servers and records use.
    pub name: String,
    /// The name that the user typed to log in, as far as that is known.
    pub typed_name: String,
    /// The account that `name` maps to. It is `name` itself unless several names share one.
    pub account: String,
    pub credentials: Credentials,
    pub home: Option<PathBuf>,
    /// Whether `credentials` differ from the current ids of the process.
    pub needs_switch: bool,
}

impl Identity {
    /// The session's own groups, the primary one first.
    pub fn group_ids(&self) -> Vec<u32> {
        self.credentials.all_groups()
    }

    /// Switches this process to the user's ids, irreversibly.
    pub fn switch_permanently(&self) -> Result<()> {
        if self.needs_switch {
            self.credentials
                .switch_permanently()
                .context(format_args!("cannot become {}", self.name))?;
        }
        Ok(())
    }

    /// Runs `access` with the user's rights to files rather than root's.
    pub fn access<T>(&self, access: impl FnOnce() -> T) -> Option<T> {
        let is_root = geteuid().is_root() && self.credentials.uid != 0;
        if !is_root {
            return Some(access());
        }
        let _user = self.credentials.use_for_file_access().ok()?;
        Some(access())
    }
}
