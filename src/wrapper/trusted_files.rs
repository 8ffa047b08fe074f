//! Reads files for a wrapper that may be setuid. It trusts only files that root controls, and shows
//! no content that the user may not read.

use crate::privilege::Privilege;
use base::{
    error::{Error, Result},
    file,
};
use host::{
    paths::{PathWalk, is_root},
    root_files::RootPath,
};
use nix::unistd::{AccessFlags, access};
use std::path::Path;

pub fn is_in_config_directory(path: &Path) -> bool {
    let (walk, directory) = (PathWalk::new(path), PathWalk::new(Path::new(config::DIRECTORY)));
    walk.check_only_changeable_by(is_root).is_ok() && walk.resolved.starts_with(directory.resolved)
}

/// Checks a file that a flag names. `access` uses the real uid, so its error reveals nothing new.
pub fn check_named(path: &Path, privilege: Privilege) -> Result<()> {
    match access(path, AccessFlags::R_OK) {
        Err(errno)
            if privilege == Privilege::Setuid
                && !(access(path, AccessFlags::F_OK).is_ok() && is_in_config_directory(path)) =>
        {
            Err(error!("cannot open: {}", errno.desc()).in_file(path))
        }
        _ => Ok(()),
    }
}

pub fn read(path: &Path, privilege: Privilege) -> Result<String> {
    let text = |text: &str| Ok(text.to_owned());
    if privilege != Privilege::Setuid {
        return file::load(path, text);
    }
    if let Some(why) = &PathWalk::new(path).stopped_by {
        return Err(error!("cannot open: {why}").in_file(path));
    }
    let checked = RootPath::checked(path)
        .map_err(|why| error!("only root may be able to change it, but {why}").in_file(path))?;
    file::load(&checked, |read| file::check_finished(&checked).and_then(|()| text(read)))
}

pub fn load<T>(path: &Path, privilege: Privilege, parse: fn(&str) -> Result<T>) -> Result<T> {
    parse(&read(path, privilege)?).map_err(|error| hide_if_unreadable(error.in_file(path), path))
}

/// Hides an error's message if the user may not read the file, since it may quote the content.
pub fn hide_if_unreadable(error: Error, path: &Path) -> Error {
    if error.line.is_none() || access(path, AccessFlags::R_OK).is_ok() {
        return error;
    }
    Error {
        message: "a fault in a file that you may not read; `sessionctl check` shows it to root"
            .into(),
        ..error
    }
}
