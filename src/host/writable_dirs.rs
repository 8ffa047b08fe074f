//! Enforces `writable_dirs`: a login cannot change files elsewhere, even as root.
//!
//! Landlock protects file contents and directory entries, including devices and later mounts. It
//! does not cover modes, owners, times and attributes, nor truncation before Linux 6.2. Read-only
//! mounts cover those. Landlock and the seccomp filter in turn keep the login from changing its
//! mounts.

use super::root_files::{RootPath, terminal_name};
use base::{
    error::{Context, Result},
    values::AbsolutePath,
};
use landlock::{
    ABI, AccessFs, BitFlags, CompatLevel, Compatible, PathBeneath, Ruleset, RulesetAttr,
    RulesetCreatedAttr,
};
use std::{io::stdin, os::fd::OwnedFd, path::Path};
use sys::mounts;

pub const SUDO_IO_LOGS: &str = "/var/log/sudo-io";
/// sudo's tickets and logs, and the failed-password counts. Their modes keep users out.
const AUTH_STATE_DIRS: [&str; 4] = ["/run/sudo", "/var/lib/sudo", SUDO_IO_LOGS, "/run/faillock"];
/// This must be writable, since sudo and tmux set the owner and mode of a new terminal.
const TERMINALS: &str = "/dev/pts";
const DEVICES: [&str; 5] = ["/dev/null", "/dev/zero", "/dev/full", "/dev/tty", "/dev/ptmx"];

/// The mechanisms that enforce the restriction.
#[derive(Clone, Copy, PartialEq)]
pub enum Enforcement {
    LandlockAndMounts,
    /// Without `CAP_SYS_ADMIN`, mounts cannot be changed.
    LandlockAlone,
}

/// Opens the writable directories that exist, except those inside another. No link is followed,
/// since whoever can plant one could choose what is writable.
fn open_writable_dirs(dirs: &[AbsolutePath]) -> Vec<OwnedFd> {
    let built_in = AUTH_STATE_DIRS.into_iter().chain([TERMINALS]).map(RootPath::fixed);
    let mut paths: Vec<RootPath> = dirs.iter().map(RootPath::configured).chain(built_in).collect();
    paths.sort();
    paths.dedup_by(|inner, outer| inner.starts_with(&**outer));
    paths.iter().filter(|path| path.is_dir()).flat_map(RootPath::handle_without_links).collect()
}

/// Whether `dirs` restricts anything. A `[[match]]` block lifts the restriction with `["/"]`.
pub fn restricts(dirs: &[AbsolutePath]) -> bool {
    dirs.iter().all(|dir| **dir != *Path::new("/"))
}

pub fn ruleset(dirs: &[AbsolutePath], enforcement: Enforcement) -> Result<OwnedFd> {
    let (needed, release) = match enforcement {
        Enforcement::LandlockAndMounts => (ABI::V2, "5.19"),
        Enforcement::LandlockAlone => (ABI::V3, "6.2"),
    };
    let unsupported = || {
        error!(
            "writable_dirs needs the Landlock of Linux {release} or later, which this kernel lacks or has turned off"
        )
    };
    let writing = AccessFs::from_write(ABI::V3);
    let mut ruleset = Ruleset::default()
        .set_compatibility(CompatLevel::HardRequirement)
        .handle_access(AccessFs::from_write(needed))
        .map_err(|_| unsupported())?
        .set_compatibility(CompatLevel::BestEffort)
        .handle_access(writing)
        .and_then(Ruleset::create)
        .map_err(|_| unsupported())?;
    // A console's terminal is not under /dev/pts.
    let terminal = terminal_name(stdin());
    let devices = DEVICES.into_iter().map(RootPath::fixed).chain(terminal);
    let devices = devices.flat_map(|device| device.handle_without_links());
    let devices = devices.map(|device| (device, BitFlags::from(AccessFs::WriteFile)));
    // Creating a device node would give access to any disk.
    let in_dirs = writing & !(AccessFs::MakeChar | AccessFs::MakeBlock);
    for (place, access) in
        open_writable_dirs(dirs).into_iter().map(|dir| (dir, in_dirs)).chain(devices)
    {
        ruleset = ruleset.add_rule(PathBeneath::new(place, access)).context("writable_dirs")?;
    }
    Option::from(ruleset).ok_or_else(unsupported)
}

/// Gives this process, which must have one thread, mounts on which only `dirs` are writable.
pub fn remount(dirs: &[AbsolutePath]) -> Result<()> {
    let remount = || -> nix::Result<()> {
        mounts::unshare_mounts()?;
        let open_writable_dirs = open_writable_dirs(dirs);
        let copies =
            open_writable_dirs.iter().map(mounts::copy).collect::<nix::Result<Vec<_>>>()?;
        mounts::make_all_read_only()?;
        copies
            .into_iter()
            .zip(open_writable_dirs)
            .try_for_each(|(copy, place)| mounts::attach(copy, place))
    };
    remount().context("writable_dirs: cannot make the other mounts read-only")
}

/// Re-enters the working directory, since `remount` may have mounted over it.
pub fn enter_directory_again() {
    if let Ok(here) = std::env::current_dir() {
        let _ = std::env::set_current_dir(here);
    }
}
