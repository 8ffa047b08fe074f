//! Checks for the settings of sshd that let a user bypass the wrapper.

use super::{
    effective::{LineKind, SshdSettings, can_change, expand},
    key_filter::{self, INTERNAL_SFTP},
    own_file,
};
use crate::findings::Findings;
use host::{accounts, pam};
use nix::unistd::User;
use std::path::{Path, PathBuf};

pub const REMEDY: &str = "sessionctl sshd";
const KEYS_REMEDY: &str = "run `sessionctl sshd`; if a `Match` on the connection sets their keys, keep \
    AuthorizedKeysFile where only root can write";

impl SshdSettings {
    fn forwards(&self, key: &str) -> bool {
        !self.is("disableforwarding", "yes") && !self.is(key, "no")
    }

    /// The files in which `user` can give a key a `command=`.
    fn key_files_of(&self, user: &User) -> Vec<PathBuf> {
        // A ForceCommand outranks a key's command.
        if self.is("pubkeyauthentication", "no") || !self.is("forcecommand", "none") {
            return Vec::new();
        }
        let names =
            [LineKind::Keys, LineKind::Principals].into_iter().flat_map(|kind| self.files(kind));
        names.map(|name| expand(name, user)).filter(|file| can_change(user, file)).collect()
    }
}

fn names_internal_sftp(user: &User, path: &Path) -> bool {
    let is_used = |line: &str| !line.trim_start().starts_with('#') && line.contains(INTERNAL_SFTP);
    String::from_utf8_lossy(&key_filter::read(user, path, false).unwrap_or_default())
        .lines()
        .any(is_used)
}

/// `users` are the supervised users. If there are none, the global settings are checked.
pub fn inspect(findings: &mut Findings, users: &[String]) {
    let mut asked: Vec<Option<&str>> = users.iter().map(|user| Some(user.as_str())).collect();
    if asked.is_empty() {
        asked.push(None);
    }
    match asked
        .into_iter()
        .map(|user| SshdSettings::read(user, None))
        .collect::<Result<Vec<_>, _>>()
    {
        Ok(settings) => {
            if own_file::is_current().is_ok_and(|is_current| !is_current) {
                findings.warn(
                    "sshd: its settings for supervised users are missing or out of date",
                    REMEDY,
                );
            }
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
    if let Ok(settings) = SshdSettings::read(Some(user), None) {
        report_sftp(findings, &[user.into()], &[settings]);
    }
}

/// sshd starts these programs through a /bin/sh of its own, in the user's environment.
pub fn inspect_start_up_programs(findings: &mut Findings, users: &[String]) {
    let settings =
        Vec::from_iter(users.iter().flat_map(|user| SshdSettings::read(Some(user), None)));
    for (key, program) in [("PermitUserRC", "~/.ssh/rc"), ("X11Forwarding", "xauth")] {
        if settings.iter().any(|settings| !settings.is(key, "no")) {
            let what = format!(
                "sshd: {key} is on, and sshd starts {program} through a /bin/sh that is not supervised"
            );
            findings.warn(what, REMEDY);
        }
    }
    if Path::new("/etc/ssh/sshrc").exists() && pam::reads_user_environment("sshd") {
        findings.fail(
            "sshd: a user can load their own code into /etc/ssh/sshrc through ~/.pam_environment, with no supervisor",
            "remove `user_readenv=1` from /etc/pam.d/sshd",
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
        for file in files.iter().filter(|file| names_internal_sftp(&user, file)) {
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
            KEYS_REMEDY,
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
