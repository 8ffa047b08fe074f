//! The settings of a host by which a user gets round the wrapper. Part of `sessionctl doctor`.

use super::{enable::enabled_users, findings::Findings, sshd_settings, sudo_settings};
use std::{fs, path::Path};

/// `sshd -T` shows a `Match` block only to a connection that it matches.
pub fn has_force_command() -> bool {
    let included = fs::read_dir("/etc/ssh/sshd_config.d")
        .into_iter()
        .flatten()
        .flatten()
        .map(|entry| entry.path());
    let files = included
        .filter(|path| path.extension().is_some_and(|kind| kind == "conf"))
        .chain(["/etc/ssh/sshd_config".into()]);
    let forces = |line: &str| {
        let words: Vec<&str> =
            line.split([' ', '\t', '=', '"']).filter(|word| !word.is_empty()).collect();
        let is_shim = |program: &&str| {
            fs::read_to_string(program).is_ok_and(|script| script.contains("session-wrapper"))
        };
        words.first().is_some_and(|key| key.eq_ignore_ascii_case("ForceCommand"))
            && (line.contains("session-wrapper") || words.get(1).is_some_and(is_shim))
    };
    files.flat_map(fs::read_to_string).any(|text| text.lines().any(forces))
}

pub fn inspect(findings: &mut Findings) {
    let users = enabled_users();
    if has_force_command() {
        findings.warn(
            "sshd starts a ForceCommand through the user's own shell, so ~/.bashrc and ~/.ssh/rc run unsupervised",
            "make the wrapper the login shell: sessionctl enable USER",
        );
    } else if users.is_empty() {
        findings.warn("no local user is supervised yet", "sessionctl enable USER");
    }
    sshd_settings::inspect(findings, &users);
    sudo_settings::inspect(findings, &users);
    for (program, list) in
        [("/usr/bin/crontab", "/etc/cron.allow"), ("/usr/bin/at", "/etc/at.allow")]
    {
        let allowed = fs::read_to_string(list)
            .map(|names| names.lines().any(|name| users.iter().any(|user| user == name.trim())));
        if Path::new(program).exists() && allowed.unwrap_or(true) {
            findings.warn(
                format_args!("jobs from {program} run outside any login"),
                &format!("list only unsupervised users in {list}, or deny the program"),
            );
        }
    }
    if Path::new("/run/systemd/system").exists() {
        findings.warn(
            "systemd starts user units outside any login",
            "systemctl mask user@.service, and deny systemd-run",
        );
    }
    if !users.is_empty() && Path::new("/usr/bin/chsh").exists() {
        findings.warn(
            "a user who may run chsh can choose another login shell",
            "see that your rules deny /usr/bin/chsh",
        );
    }
}

/// For `enable`: the ways by which this user would run something with no verdict, or fail to.
pub fn inspect_for_new_user(findings: &mut Findings, user: &str) {
    sshd_settings::inspect_sftp(findings, user);
    sudo_settings::inspect(findings, &[user.into()]);
}
