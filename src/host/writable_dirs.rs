//! `writable_dirs`: a login that can change nothing elsewhere, as root neither.
//!
//! Landlock guards what files hold and what directories list, devices and later mounts included.
//! It does not see a change of mode, owner, time or attributes, nor before Linux 6.2 a truncation.
//! Read-only mounts stop those, and Landlock in turn keeps the login from changing its mounts.

use super::root_files::{RootPath, terminal_name};
use crate::{
    base::{
        error::{Context, Result},
        values::AbsolutePath,
    },
    sys::mounts,
};
use landlock::{
    ABI, AccessFs, BitFlags, CompatLevel, Compatible, PathBeneath, Ruleset, RulesetAttr,
    RulesetCreatedAttr,
};
use std::{io::stdin, os::fd::OwnedFd, path::Path};

/// sudo's tickets and logs, and the count of wrong passwords. Their modes keep users out.
const STATE: [&str; 4] = ["/run/sudo", "/var/lib/sudo", "/var/log/sudo-io", "/run/faillock"];
/// sudo and tmux give a new terminal an owner and a mode.
const TERMINALS: &str = "/dev/pts";
const DEVICES: [&str; 5] = ["/dev/null", "/dev/zero", "/dev/full", "/dev/tty", "/dev/ptmx"];

/// Who puts the restriction in place.
#[derive(Clone, Copy, PartialEq)]
pub enum Enforcement {
    LandlockAndMounts,
    /// All that there is without `CAP_SYS_ADMIN`.
    LandlockAlone,
}

/// Those that exist, parents first. No link is followed, since whoever could plant one would choose
/// what is writable.
fn places(dirs: &[AbsolutePath]) -> Vec<OwnedFd> {
    let built_in = STATE.into_iter().chain([TERMINALS]).map(RootPath::fixed);
    let mut paths: Vec<RootPath> = dirs.iter().map(RootPath::configured).chain(built_in).collect();
    paths.sort();
    paths.dedup_by(|inner, outer| inner.starts_with(&**outer));
    paths.iter().filter(|path| path.is_dir()).flat_map(RootPath::handle_without_links).collect()
}

/// `["/"]` is how a `[[match]]` block lifts the restriction.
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
    // A device node there would be a way to any disk.
    let in_dirs = writing & !(AccessFs::MakeChar | AccessFs::MakeBlock);
    for (place, access) in places(dirs).into_iter().map(|dir| (dir, in_dirs)).chain(devices) {
        ruleset = ruleset.add_rule(PathBeneath::new(place, access)).context("writable_dirs")?;
    }
    Option::from(ruleset).ok_or_else(unsupported)
}

/// Gives the calling process, which has one thread, mounts on which only `dirs` can be written.
pub fn remount(dirs: &[AbsolutePath]) -> Result<()> {
    let remount = || -> nix::Result<()> {
        mounts::unshare_mounts()?;
        let places = places(dirs);
        let copies = places.iter().map(mounts::copy).collect::<nix::Result<Vec<_>>>()?;
        mounts::make_all_read_only()?;
        copies.into_iter().zip(places).try_for_each(|(copy, place)| mounts::attach(copy, place))
    };
    remount().context("writable_dirs: cannot make the other mounts read-only")
}

/// The working directory may lie under a mount that `remount` has covered.
pub fn enter_directory_again() {
    if let Ok(here) = std::env::current_dir() {
        let _ = std::env::set_current_dir(here);
    }
}
