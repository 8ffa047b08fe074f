//! The gate's rule for polkit, which keeps services such as systemd from acting as root for a
//! supervised user.

use base::error::{Context, Result};
use host::root_files::RootPath;
use std::{io::ErrorKind, path::Path};

const DIRECTORY: &str = "/etc/polkit-1/rules.d";
/// polkit runs its rules in the order of their names, and the first answer counts.
const NAME: &str = "00-00-session-wrapper.rules";
const ACTIONS: &str = "/usr/share/polkit-1/actions/org.freedesktop.policykit.policy";
/// polkit 0.105 has this directory for its own kind of rules, and lacks the other.
const OLD_RULES: &str = "/etc/polkit-1/localauthority.conf.d";
const PACKAGED_RULES: &str = "/usr/share/polkit-1/rules.d/50-default.rules";

fn file() -> RootPath {
    RootPath::fixed(DIRECTORY).entry(NAME)
}

fn text(groups: &[String]) -> String {
    include_str!("polkit.rules.js")
        .replace("SUPERVISED_GROUPS", &serde_json::json!(groups).to_string())
}

/// The rule is written even if polkit is not installed, so that it is there when polkit is.
pub fn add(groups: &[String]) -> Result<()> {
    // polkit does not run as root, and has to get in whatever our umask is.
    let umask = nix::sys::stat::umask(nix::sys::stat::Mode::from_bits_truncate(0o022));
    let made = std::fs::create_dir_all(DIRECTORY);
    nix::sys::stat::umask(umask);
    made.and_then(|()| file().write_atomically(text(groups).as_bytes(), 0o644))
        .context(file().display())
}

pub fn remove() -> Result<()> {
    file().remove_if_present()
}

/// Why polkit would let a supervised user past the gate.
pub fn fault(groups: &[String]) -> Option<String> {
    let exists = |path| Path::new(path).exists();
    match file().read_text() {
        _ if !exists(ACTIONS) => None,
        _ if exists(OLD_RULES) && !exists(PACKAGED_RULES) => Some(
            "this polkit is too old to read the gate's rule, so take supervised users out of its administrators' groups"
                .into(),
        ),
        Ok(found) if found == text(groups) => None,
        Err(error) if error.kind() == ErrorKind::PermissionDenied => None,
        _ => Some(format!("{} is missing or out of date", file().display())),
    }
}
