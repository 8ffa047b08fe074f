//! The error type for user-facing messages, with an optional file and line.

use super::text::sanitized;
use serde::Serialize;
use std::{fmt, os::unix::ffi::OsStrExt, path::Path};

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Error {
    pub file: Option<String>,
    pub line: Option<usize>,
    pub message: String,
}

impl Error {
    pub fn new(message: impl fmt::Display) -> Self {
        Self { file: None, line: None, message: sanitized(message.to_string()) }
    }

    /// Sets the line, unless a more exact one is known.
    pub fn at_line(mut self, line: usize) -> Self {
        self.line.get_or_insert(line);
        self
    }

    /// Adds the likely remedy if a user other than root was refused access to a file.
    pub fn with_hint_for_non_root(mut self) -> Self {
        let refusal = std::io::Error::from_raw_os_error(libc::EACCES).to_string();
        if self.message.ends_with(&refusal) && !nix::unistd::geteuid().is_root() {
            self.message += "; run it under sudo";
        }
        self
    }

    /// Sets the file, unless the error already names one.
    pub fn in_file(mut self, path: &Path) -> Self {
        self.file.get_or_insert_with(|| sanitized(path.as_os_str().as_bytes()));
        self
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.file, self.line) {
            (Some(file), Some(line)) => write!(f, "{file}:{line}: ")?,
            (Some(file), None) => write!(f, "{file}: ")?,
            (None, Some(line)) => write!(f, "line {line}: ")?,
            (None, None) => {}
        }
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

pub trait Context<T> {
    /// Prefixes the error with the operation that failed.
    fn context(self, doing: impl fmt::Display) -> Result<T>;
}

impl<T, E: fmt::Display> Context<T> for Result<T, E> {
    fn context(self, doing: impl fmt::Display) -> Result<T> {
        self.map_err(|cause| Error::new(format_args!("{doing}: {cause}")))
    }
}

#[macro_export]
macro_rules! error {
    ($($format:tt)*) => { $crate::error::Error::new(format_args!($($format)*)) };
}

#[macro_export]
macro_rules! bail {
    ($($format:tt)*) => { return Err($crate::error!($($format)*)) };
}
