//! The settings that sshd computes for a user.

use base::error::{Context, Result};
use host::paths::PathWalk;
use nix::unistd::User;
use std::{
    io::Write,
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

pub const SSHD: &str = "/usr/sbin/sshd";

/// What `sshd -T` prints: keys and their values.
#[derive(PartialEq)]
pub struct SshdSettings(Vec<(String, String)>);

/// Runs sshd with one of its options for testing, on `config` in place of its main file.
pub fn test(options: &[String], config: Option<&str>) -> Result<String> {
    let mut sshd = Command::new(SSHD);
    sshd.args(options).args(config.map(|_| "-f/dev/stdin"));
    let mut child = sshd
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .context(SSHD)?;
    // If sshd has stopped reading, its own message says why.
    let _ =
        child.stdin.take().map(|mut input| input.write_all(config.unwrap_or_default().as_bytes()));
    let output = child.wait_with_output().context(SSHD)?;
    if !output.status.success() {
        bail!("{}", String::from_utf8_lossy(&output.stderr).trim().replace("\r\n", "; "));
    }
    Ok(String::from_utf8_lossy(&output.stdout).into())
}

impl SshdSettings {
    /// Reads the settings for one user, or else for a name that no account has.
    pub fn read(user: Option<&str>, config: Option<&str>) -> Result<Self> {
        // sshd fails if a `Match` line asks for something that is left out here.
        let rest = "host=localhost,addr=127.0.0.1,laddr=127.0.0.1,lport=22,rdomain=0";
        test(&["-T".into(), format!("-Cuser={},{rest}", user.unwrap_or(":"))], config)
            .map(|text| Self::parse(&text))
    }

    /// Older releases print keys in lower case, and newer ones as the manual spells them.
    pub(super) fn parse(text: &str) -> Self {
        let pairs = text.lines().filter_map(|line| line.split_once(' '));
        Self(pairs.map(|(key, value)| (key.to_lowercase(), value.trim().into())).collect())
    }

    pub fn values(&self, key: &str) -> impl Iterator<Item = &str> {
        self.0
            .iter()
            .filter(move |(name, _)| name.eq_ignore_ascii_case(key))
            .map(|(_, value)| value.as_str())
    }

    pub fn is(&self, key: &str, value: &str) -> bool {
        self.values(key).any(|found| found.eq_ignore_ascii_case(value))
    }

    /// The value of a key, unless it is `none`.
    fn get(&self, key: &str) -> Option<&str> {
        self.values(key).find(|value| !value.eq_ignore_ascii_case("none"))
    }

    /// The command that prints lines of one kind, and the user as whom it runs.
    pub fn command(&self, kind: LineKind) -> Option<(&str, &str)> {
        let key = format!("Authorized{kind:?}Command");
        self.get(&key).zip(self.get(&format!("{key}User")))
    }

    /// The files of one kind whose lines can have a `command=`, with their tokens unexpanded.
    pub fn files(&self, kind: LineKind) -> Vec<&str> {
        let is_read = kind == LineKind::Keys || self.get("trustedusercakeys").is_some();
        let names = self.get(&format!("Authorized{kind:?}File")).filter(|_| is_read);
        names.into_iter().flat_map(str::split_whitespace).filter(|name| *name != "none").collect()
    }
}

/// sshd has a `File`, a `Command` and a `CommandUser` setting for each, as in `AuthorizedKeysFile`.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum LineKind {
    Keys,
    Principals,
}

/// Whether the user can change a file. For a missing file, its nearest directory decides.
pub fn can_change(user: &User, file: &Path) -> bool {
    !user.uid.is_root()
        && PathWalk::new(file).check_only_creatable_by(|owner| owner != user.uid.as_raw()).is_err()
}

pub fn expand(name: &str, user: &User) -> PathBuf {
    let expand = |part: &str| {
        part.replace("%U", &user.uid.to_string())
            .replace("%u", &user.name)
            .replace("%h", &user.dir.to_string_lossy())
    };
    user.dir.join(name.split("%%").map(expand).collect::<Vec<_>>().join("%"))
}
