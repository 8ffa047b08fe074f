//! The protocols that send a user's data from a socket of the kernel's own, which has no owner for
//! the firewall to match. Any user's first call would load them.

use base::error::{Context, Result};
use host::root_files::RootPath;

/// `smc_diag` and `kafs` would load the others. An explicit `modprobe` still works.
const MODULES: [&str; 5] = ["smc", "smc_diag", "rxrpc", "kafs", "rds"];
const DIRECTORY: &str = "/run/modprobe.d";

pub fn forbid_loading(is_forbidden: bool) -> Result<()> {
    let file = RootPath::fixed(DIRECTORY).entry("session-wrapper.conf");
    if !is_forbidden {
        return file.remove_if_present();
    }
    RootPath::fixed(DIRECTORY).make_directory(0o755)?;
    let text = MODULES.map(|module| format!("blacklist {module}\n")).concat();
    file.write_atomically(text.as_bytes(), 0o644).context(file.display())
}

/// The modules that the kernel has all the same.
pub fn loaded() -> Vec<&'static str> {
    let table = std::fs::read_to_string("/proc/net/protocols").unwrap_or_default().to_lowercase();
    let is_listed = |name: &&str| table.lines().any(|line| line.split(' ').next() == Some(name));
    MODULES.into_iter().filter(is_listed).collect()
}
