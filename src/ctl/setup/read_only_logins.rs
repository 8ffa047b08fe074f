//! Names the places that common programs have to write to, and that `writable_dirs` lacks.

use super::sudo_settings;
use crate::findings::{Findings, Level};
use config::wrapper::WrapperConfig;
use host::{paths::naming, writable_dirs};
use std::{collections::BTreeSet, path::Path};

/// A program, the directory that it needs, and what fails without that.
const NEEDED_DIRS: [(&str, &str, &str); 2] =
    [("python3", "/dev/shm", "Python's multiprocessing"), ("screen", "/run/screen", "screen")];
const IPTABLES_LOCK: &str = "/run/xtables.lock";

pub fn inspect(findings: &mut Findings, config: &WrapperConfig, users: &[String]) {
    let lists =
        Vec::from_iter(config.all_writable_dirs().filter(|dirs| writable_dirs::restricts(dirs)));
    if lists.is_empty() {
        return;
    }
    let is_read_only = |path: &str| {
        lists.iter().any(|dirs| !dirs.iter().any(|dir| Path::new(path).starts_with(&**dir)))
    };
    let is_installed =
        |name: &str| naming::system_paths(name.as_bytes()).iter().any(|path| path.exists());
    for (program, dir, what) in NEEDED_DIRS {
        if is_installed(program) && is_read_only(dir) {
            let note = error!("writable_dirs: {what} fails in a login whose list lacks {dir}");
            findings.add(Level::Note, note, Some(&format!("add {dir}, if those users need it")));
        }
    }
    if is_installed("iptables-legacy")
        && is_read_only(IPTABLES_LOCK)
        && !Path::new(IPTABLES_LOCK).exists()
    {
        findings.add(
            Level::Note,
            error!("writable_dirs: iptables-legacy fails, since it cannot create {IPTABLES_LOCK}"),
            Some(&format!("create that file now, and at each boot with `f {IPTABLES_LOCK} 0600` in /etc/tmpfiles.d")),
        );
    }
    for dir in BTreeSet::from_iter(users.iter().flat_map(|user| sudo_settings::io_log_dir(user))) {
        let remedy =
            if is_read_only(&dir) && !Path::new(&dir).starts_with(writable_dirs::SUDO_IO_LOGS) {
                format!("create {dir} with mode 700, and add it to writable_dirs")
            } else if !Path::new(&dir).is_dir() && is_read_only(&dir) {
                format!("mkdir -m 700 {dir}")
            } else {
                continue;
            };
        findings.warn(
            format_args!(
                "writable_dirs: sudo runs nothing, since it cannot write its I/O log to {dir}"
            ),
            &remedy,
        );
    }
}
