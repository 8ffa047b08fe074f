//! What the three programs need to know about the gate, which keeps a supervised
//! user from gaining privilege outside a supervised login.

use super::{
    accounts,
    pam::{self, PamLine},
    root_files::RootPath,
};
use base::error::{Context, Result};
use nix::{
    errno::Errno,
    unistd::{Gid, Group, User},
};
use std::{borrow::Borrow, path::Path};

pub const MODULE_NAME: &str = "pam_session_wrapper.so";

/// The services through which a user gains privilege, or leaves supervision. One that includes
/// another comes after it.
const SERVICES: [&str; 7] = ["sudo", "sudo-i", "su", "su-l", "doas", "polkit-1", "chsh"];

/// Those of `SERVICES` that this host has.
pub fn installed_services() -> impl Iterator<Item = &'static str> {
    SERVICES.into_iter().filter(|service| pam::service_text(service).is_some())
}

/// Whether a service asks the module before anything else can let a user through.
pub fn calls_gate_module(service: &str) -> bool {
    let stack = pam::stack(service);
    stack.iter().find(|line| line.kind == "account").is_some_and(|line| line.is_for(MODULE_NAME))
        && stack.iter().any(|line| line.kind == "session" && line.is_for(MODULE_NAME))
}

/// Whether sshd's session stack calls the module before a user can set PAM's variables, and before
/// any line can end the stack.
pub fn gets_keys_from_sshd() -> bool {
    let mut lines = pam::stack("sshd").into_iter().filter(|line| line.kind == "session");
    let comes_too_late = |line: &PamLine| {
        line.is_for("pam_env.so") || line.control == "sufficient" || line.control.contains("done")
    };
    lines
        .find(|line| line.is_for(MODULE_NAME) || comes_too_late(line))
        .is_some_and(|line| line.is_for(MODULE_NAME))
}

/// The services that let users past a gate that is on, as after a package has brought a new file.
pub fn open_services() -> Vec<&'static str> {
    if !module_directory().is_ok_and(|dir| dir.entry(MODULE_NAME).exists()) {
        return Vec::new();
    }
    installed_services().filter(|service| !calls_gate_module(service)).collect()
}

pub fn describe_open_services(services: &[impl Borrow<str>]) -> String {
    format!("{} would let a user past the gate", services.join(", "))
}

pub fn is_wrapper(shell: &Path) -> bool {
    shell.ends_with("session-wrapper")
}

/// The directory of the PAM module: `lib/session-wrapper` under the prefix of the running program.
pub fn module_directory() -> Result<RootPath> {
    let program = std::env::current_exe().context("cannot find this program")?;
    let bin = program.parent().unwrap_or(&program);
    let bin = RootPath::checked(bin).context("others than root can replace this program")?;
    Ok(RootPath::checked(bin.parent().unwrap_or(&bin))?.entry("lib").entry("session-wrapper"))
}

/// Whether the gate may be on. Its module is installed only while it is on.
pub fn may_be_on() -> bool {
    module_directory().map_or(true, |dir| dir.entry(MODULE_NAME).exists())
}

/// Whether the gate applies to a user whose process has the groups `gids`. `None` if the name
/// service cannot tell.
pub fn is_supervised(account: &User, gids: &[u32], supervised_groups: &[String]) -> Option<bool> {
    if is_wrapper(&account.shell) {
        return Some(true);
    }
    // Both lists count: `gids` survives a directory outage, but lacks newly added groups.
    let listed = accounts::credentials(&account.name, account.uid, account.gid).ok()?.groups;
    let own = || listed.iter().chain(gids);
    let mut is_member = false;
    for name in supervised_groups {
        is_member |= match Group::from_name(name) {
            Ok(group) => group.is_some_and(|group| own().any(|gid| *gid == group.gid.as_raw())),
            // SSSD's module fails like this for every unknown name while SSSD is not running. A
            // user whose own groups can all be named must not lose sudo by that.
            Err(Errno::ENOENT | Errno::ECONNREFUSED) => {
                let name_of = |gid: &u32| Some(Group::from_gid(Gid::from_raw(*gid)).ok()??.name);
                own().map(name_of).collect::<Option<Vec<_>>>()?.contains(name)
            }
            Err(_) => return None,
        };
    }
    Some(is_member)
}
