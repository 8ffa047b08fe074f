//! Checks for the settings of sshd that let a user bypass the wrapper.

use crate::{
    ctl::findings::Findings,
    host::{accounts, paths::PathWalk, root_files::RootPath},
};
use nix::unistd::User;
use std::{
    io::Read,
    path::{Path, PathBuf},
    process::Command,
};

const MAX_KEY_FILE_BYTES: u64 = 16 << 20;
const SNIPPET: &str = "use share/doc/session-wrapper/examples/sshd_config.example, or keep \
                       AuthorizedKeysFile where only root can write";

/// What `sshd -T` prints: keys and their values.
struct SshdSettings(Vec<(String, String)>);

impl SshdSettings {
    /// Reads the settings for one user, or else the global ones.
    fn read(user: Option<&str>) -> Result<Self, String> {
        let connection = user.map(|user| format!("-Cuser={user},host=localhost,addr=127.0.0.1"));
        let output = Command::new("/usr/sbin/sshd").arg("-T").args(connection).output();
        let output = output.map_err(|error| error.to_string())?;
        if !output.status.success() {
            return Err(String::from_utf8_lossy(&output.stderr).trim().into());
        }
        Ok(Self::parse(&String::from_utf8_lossy(&output.stdout)))
    }

    /// Older releases print keys in lower case, and newer ones as the manual spells them.
    fn parse(text: &str) -> Self {
        let pairs = text.lines().filter_map(|line| line.split_once(' '));
        Self(pairs.map(|(key, value)| (key.to_lowercase(), value.trim().into())).collect())
    }

    fn values(&self, key: &str) -> impl Iterator<Item = &str> {
        self.0.iter().filter(move |(name, _)| name == key).map(|(_, value)| value.as_str())
    }

    fn is(&self, key: &str, value: &str) -> bool {
        self.values(key).any(|found| found.eq_ignore_ascii_case(value))
    }

    fn forwards(&self, key: &str) -> bool {
        !self.is("disableforwarding", "yes") && !self.is(key, "no")
    }

    /// The files in which `user` can give a key a `command=`.
    fn key_files_of(&self, user: &User) -> Vec<PathBuf> {
        // A ForceCommand outranks a key's command.
        if self.is("pubkeyauthentication", "no") || !self.is("forcecommand", "none") {
            return Vec::new();
        }
        let mut listed: Vec<&str> = self.values("authorizedkeysfile").collect();
        if !self.is("trustedusercakeys", "none") {
            listed.extend(self.values("authorizedprincipalsfile"));
        }
        let names = listed.into_iter().flat_map(str::split_whitespace);
        let mut files: Vec<PathBuf> =
            names.filter(|name| *name != "none").map(|name| expand(name, user)).collect();
        files.retain(|file| can_change(user, file));
        files
    }
}

/// Whether the user can change a file. For a missing file, its nearest directory decides.
fn can_change(user: &User, file: &Path) -> bool {
    let existing = file.ancestors().find(|path| path.exists()).unwrap_or(file);
    !user.uid.is_root()
        && PathWalk::new(existing)
            .check_only_changeable_by(|owner| owner != user.uid.as_raw())
            .is_err()
}

fn expand(name: &str, user: &User) -> PathBuf {
    let expand = |part: &str| {
        part.replace("%U", &user.uid.to_string())
            .replace("%u", &user.name)
            .replace("%h", &user.dir.to_string_lossy())
    };
    user.dir.join(name.split("%%").map(expand).collect::<Vec<_>>().join("%"))
}

fn names_internal_sftp(path: &Path) -> bool {
    // The file type is checked first: the user controls the path, and opening a device has effects.
    let mut content = Vec::new();
    if let Ok(handle) = RootPath::from_operator(path).handle()
        && handle.metadata().is_ok_and(|found| found.is_file())
        && let Ok(file) = std::fs::File::open(crate::host::procfs::proc_fd_path(&handle))
    {
        let _ = file.take(MAX_KEY_FILE_BYTES).read_to_end(&mut content);
    }
    let is_used =
        |line: &str| !line.trim_start().starts_with('#') && line.contains("internal-sftp");
    String::from_utf8_lossy(&content).lines().any(is_used)
}

/// `users` are the supervised users. If there are none, the global settings are checked.
pub fn inspect(findings: &mut Findings, users: &[String]) {
    let mut asked: Vec<Option<&str>> = users.iter().map(|user| Some(user.as_str())).collect();
    if asked.is_empty() {
        asked.push(None);
    }
    match asked.into_iter().map(SshdSettings::read).collect::<Result<Vec<_>, _>>() {
        Ok(settings) => {
            report_sftp(findings, users, &settings);
            report_the_rest(findings, &settings);
        }
        Err(why) => findings.warn(
            format_args!("cannot read sshd's settings: {why}"),
            "run `sshd -T` as root to see why",
        ),
    }
}

pub fn inspect_sftp(findings: &mut Findings, user: &str) {
    if let Ok(settings) = SshdSettings::read(Some(user)) {
        report_sftp(findings, &[user.into()], &[settings]);
    }
}

pub fn inspect_user_rc(findings: &mut Findings, users: &[String]) {
    let mut settings = users.iter().flat_map(|user| SshdSettings::read(Some(user)));
    if settings.any(|settings| !settings.is("permituserrc", "no")) {
        findings.warn(
            "sshd: PermitUserRC is on, and sshd starts ~/.ssh/rc through a /bin/sh that is not supervised",
            "set `PermitUserRC no`, as share/doc/session-wrapper/examples/sshd_config.example does",
        );
    }
}

/// sshd serves `internal-sftp` itself, so there is no verdict and no record.
fn report_sftp(findings: &mut Findings, users: &[String], settings: &[SshdSettings]) {
    let is_internal = |settings: &SshdSettings| {
        let mut commands = settings.values("subsystem").chain(settings.values("forcecommand"));
        commands.any(|command| command.contains("internal-sftp"))
    };
    if settings.iter().any(is_internal) {
        findings.warn(
            "sshd: internal-sftp skips the login shell",
            "use `Subsystem sftp /usr/lib/openssh/sftp-server`",
        );
    }
    let mut able = Vec::new();
    for (name, settings) in users.iter().zip(settings) {
        let Ok(user) = accounts::existing(name) else { continue };
        let files = settings.key_files_of(&user);
        if !files.is_empty() {
            able.push(name.as_str());
        }
        for file in files.iter().filter(|file| names_internal_sftp(file)) {
            findings.warn(
                format_args!(
                    "sshd: {} gives {name} sftp with no verdict and no record",
                    file.display()
                ),
                "remove its command=\"internal-sftp\"",
            );
        }
    }
    if !able.is_empty() {
        findings.warn(
            format_args!(
                "sshd: {} can put command=\"internal-sftp\" in their own authorized_keys, which skips the login shell",
                able.join(", ")
            ),
            SNIPPET,
        );
    }
}

fn report_the_rest(findings: &mut Findings, settings: &[SshdSettings]) {
    fn loads_code(name: &str) -> bool {
        ["*", "BASH_ENV", "ENV"].contains(&name) || name.starts_with("LD_")
    }
    let mut warn_if = |predicate: fn(&SshdSettings) -> bool, what: &str, remedy: &str| {
        if settings.iter().any(predicate) {
            findings.warn(format_args!("sshd: {what}"), remedy);
        }
    };
    warn_if(
        |settings| !settings.is("permituserenvironment", "no"),
        "users choose the environment in which the wrapper starts",
        "set `PermitUserEnvironment no`",
    );
    warn_if(
        |settings| settings.values("acceptenv").any(loads_code),
        "AcceptEnv lets a client load code into its shell",
        "accept only LANG and LC_*",
    );
    warn_if(
        |settings| settings.forwards("allowtcpforwarding"),
        "TCP forwarding needs no command, and so no authorization",
        "set `AllowTcpForwarding no`",
    );
    warn_if(
        |settings| settings.forwards("allowstreamlocalforwarding"),
        "socket forwarding reaches local services, and can bring an unguarded agent",
        "set `AllowStreamLocalForwarding no`",
    );
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_count_in_any_letter_case() {
        let text = "AllowTcpForwarding no\nDisableForwarding no\nAcceptEnv LD_PRELOAD\n";
        for text in [text.to_owned(), text.to_lowercase().replace("ld_preload", "LD_PRELOAD")] {
            let settings = SshdSettings::parse(&text);
            assert!(!settings.forwards("allowtcpforwarding"));
            assert_eq!(settings.values("acceptenv").collect::<Vec<_>>(), ["LD_PRELOAD"]);
        }
    }
}
