//! What `check` and `doctor` say about `trusted_dirs` and `writable_dirs`.

use crate::findings::{Findings, Level};
use config::wrapper::WrapperConfig;
use host::{
    paths::PathWalk,
    trusted_dirs,
    writable_dirs::{self, Enforcement},
};
use std::path::Path;

/// The directories from which dpkg and apt run scripts, each with a description of the scripts.
const PACKAGE_SCRIPTS: [(&str, &str); 3] = [
    ("/var/lib/dpkg", "every package's maintainer scripts"),
    ("/var/cache/debconf", "the scripts that ask a package's questions"),
    ("/etc", "the hooks of packages such as the kernel"),
];

pub fn check(findings: &mut Findings, config: &WrapperConfig, path: &Path) {
    let mut warn = |what: base::error::Error, remedy: &str| {
        findings.add(Level::Warning, what.in_file(path), Some(remedy));
    };
    let trusted: Vec<_> =
        config.trusted_dirs.iter().map(|dir| PathWalk::new(dir).resolved).collect();
    if !trusted.is_empty() && Path::new(PACKAGE_SCRIPTS[0].0).is_dir() {
        for (dir, scripts) in PACKAGE_SCRIPTS {
            let place = PathWalk::new(Path::new(dir)).resolved;
            if place.is_dir() && !trusted.iter().any(|trusted| place.starts_with(trusted)) {
                warn(
                    error!(
                        "trusted_dirs lacks {dir}, so dpkg and apt in a login fail halfway, on {scripts}"
                    ),
                    "add it, unless nobody installs packages from a supervised login",
                );
            }
        }
    }
    for dir in config.all_writable_dirs().flatten() {
        let cause = match host::root_files::RootPath::configured(dir).handle_without_links() {
            Err(error) if error.raw_os_error() == Some(libc::ELOOP) => {
                format!("it is a link to {}", PathWalk::new(dir).resolved.display())
            }
            _ if !dir.is_dir() => "it is not a directory".into(),
            _ => continue,
        };
        warn(
            error!("writable_dirs: {} stays read-only, since {cause}", dir.display()),
            "name a directory by its real path",
        );
    }
}

pub fn examine_kernel(findings: &mut Findings, config: &WrapperConfig) {
    let (trusted, writable) =
        (!config.trusted_dirs.is_empty(), config.all_writable_dirs().next().is_some());
    for (key, is_set, ruleset) in [
        ("trusted_dirs", trusted, trusted_dirs::ruleset(&[])),
        ("writable_dirs", writable, writable_dirs::ruleset(&[], Enforcement::LandlockAndMounts)),
    ] {
        match ruleset {
            Ok(_) => findings.ok(format_args!("Landlock is available for {key}")),
            Err(why) if is_set => findings
                .fail(why, &format!("add landlock to the kernel's lsm= list, or remove {key}")),
            Err(_) => findings.ok(format_args!("{key} would not work here, and is not set")),
        }
    }
}
