//! The target of an exec, and the errors in resolving it.

use host::paths;
use nix::errno::Errno;
use std::path::PathBuf;

/// Why an exec cannot be judged.
#[derive(Debug, PartialEq, Eq)]
pub enum ResolveError {
    /// The kernel would fail the exec too, with this errno.
    KernelWouldFail(Errno),
    /// The exec might succeed, but we cannot tell what it would run.
    CannotInspect(String),
}

impl From<Errno> for ResolveError {
    fn from(errno: Errno) -> Self {
        Self::KernelWouldFail(errno)
    }
}

impl From<ResolveError> for Errno {
    fn from(error: ResolveError) -> Self {
        match error {
            ResolveError::KernelWouldFail(errno) => errno,
            ResolveError::CannotInspect(_) => Errno::EPERM,
        }
    }
}

impl ResolveError {
    pub fn cannot_inspect(doing: &str) -> impl Fn(std::io::Error) -> Self {
        move |error| Self::CannotInspect(format!("cannot {doing}: {error}"))
    }
}

/// The file that an exec names, in the terms of `execveat`.
pub struct Target {
    /// `None` for the working directory.
    pub dirfd: Option<i32>,
    pub path: Vec<u8>,
    pub empty_path: bool,
    pub follow: bool,
}

impl Target {
    pub fn path(path: &[u8]) -> Self {
        Self { dirfd: None, path: path.into(), empty_path: false, follow: true }
    }

    pub fn descriptor(fd: i32) -> Self {
        Self { dirfd: Some(fd), path: Vec::new(), empty_path: true, follow: true }
    }

    /// The directory, and the name of the entry in it. A path such as `a/..` has no such name.
    pub fn split_off_name(self) -> Option<(Self, PathBuf)> {
        let name = paths::basename(&self.path);
        let path = [&self.path[..self.path.len() - name.len()], b"."].concat();
        let name = (!matches!(name, b"" | b"." | b"..")).then(|| paths::from_bytes(name).into())?;
        Some((Self { path, ..self }, name))
    }

    /// The script name that the kernel passes to an interpreter.
    pub fn filename(&self) -> Vec<u8> {
        match self.dirfd.filter(|_| !self.path.starts_with(b"/")) {
            None => self.path.clone(),
            Some(fd) if self.path.is_empty() => format!("/dev/fd/{fd}").into(),
            Some(fd) => [format!("/dev/fd/{fd}/").as_bytes(), &self.path].concat(),
        }
    }
}
