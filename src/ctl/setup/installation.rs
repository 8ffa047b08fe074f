//! What is installed on this host: the wrapper, and the users who have it as their shell.

use crate::files::wrapper_program;
use base::error::Result;
use host::{
    gate::is_wrapper,
    paths::{PathWalk, is_root},
};
use nix::sys::statvfs::{FsFlags, statvfs};
use std::{fs, os::unix::fs::MetadataExt, path::Path};

/// Why the wrapper is not fit to be a login shell, and the remedy.
pub fn wrapper_problem() -> Result<Option<(String, String)>> {
    let wrapper = wrapper_program()?;
    let (walk, name) = (PathWalk::new(&wrapper), wrapper.display());
    Ok(match (walk.metadata(), walk.check_only_changeable_by(is_root)) {
        (None, _) => Some((format!("{name} is missing"), "install it beside sessionctl".into())),
        (_, Err(why)) => Some((
            format!("{name} can be replaced: {why}"),
            "install it where only root can write".into(),
        )),
        (Some(file), _) if file.mode() & 0o4001 != 0o4001 => {
            Some((format!("{name} is not setuid root"), format!("chmod 4755 {name}")))
        }
        _ if statvfs(&wrapper).is_ok_and(|mount| mount.flags().contains(FsFlags::ST_NOSUID)) => {
            Some((format!("{name} is on a nosuid mount"), "install it elsewhere".into()))
        }
        _ => {
            // The wrapper starts this program as its parser.
            let own = wrapper.with_file_name("sessionctl");
            PathWalk::new(&own).check_only_changeable_by(is_root).err().map(|why| {
                let what = format!("{} can be replaced: {why}", own.display());
                (what, "let only root write to it".into())
            })
        }
    })
}

pub fn has_systemd() -> bool {
    Path::new("/run/systemd/system").exists()
}

/// The advice for starting a service on this host. `program` is the service's command line.
pub fn how_to_start(under_systemd: &str, program: &str) -> String {
    match has_systemd() {
        true => format!("run `{under_systemd}`"),
        false => format!("have your init system run `{program}` as root"),
    }
}

pub fn how_to_start_daemon() -> String {
    how_to_start("systemctl start session-authd", "session-authd")
}

/// The local users whose login shell is the wrapper.
pub fn enabled_users() -> Vec<String> {
    let passwd = String::from_utf8_lossy(&fs::read("/etc/passwd").unwrap_or_default()).into_owned();
    let enabled = passwd
        .lines()
        .filter(|line| line.rsplit(':').next().is_some_and(|shell| is_wrapper(Path::new(shell))));
    enabled.filter_map(|line| Some(line.split(':').next()?.into())).collect()
}
