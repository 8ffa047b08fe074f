//! Checks for host settings that let a user bypass the wrapper. Part of `sessionctl doctor`.

use super::{
    gate,
    installation::{enabled_users, has_systemd},
    read_only_logins, selinux, shell_change, sshd, sssd, sudo_settings,
};
use crate::{files::Files, findings::Findings};
use config::wrapper::WrapperConfig;
use host::{accounts, gate::is_wrapper, pam};
use nix::unistd::Group;
use std::{fs, path::Path};

/// Members of these groups can become root without sudo, through a service's socket or a device.
const ROOT_GROUPS: [&str; 9] =
    ["root", "disk", "kmem", "docker", "podman", "lxd", "incus-admin", "libvirt", "libvirtd"];

/// The local users whose shell is the wrapper, and the listed members of the supervised groups.
fn supervised_users(config: &WrapperConfig) -> Vec<String> {
    let groups = config.supervised_groups();
    let groups = groups.iter().flat_map(|name| Group::from_name(name)).flatten();
    let mut users: Vec<String> =
        groups.flat_map(|group| group.mem).chain(enabled_users()).collect();
    users.sort();
    users.dedup();
    users
}

/// Checks for ways to become root from outside any login.
fn inspect_ways_to_root(findings: &mut Findings, users: &[String]) {
    gate::inspect(findings);
    sshd::doctor::inspect_start_up_programs(findings, users);
    for service in ["sshd", "sudo", "sudo-i", "su", "su-l"] {
        if pam::reads_user_environment(service) {
            findings.warn(
                format_args!(
                    "PAM: {service} reads ~/.pam_environment, by which a user loads their own code into what it starts"
                ),
                &format!("remove `user_readenv=1` from {}/{service}", pam::DIRECTORY),
            );
        }
    }
    for user in users.iter().filter(|user| *user != "root") {
        let groups = accounts::groups_of(user).unwrap_or_default();
        for group in groups.iter().filter(|group| ROOT_GROUPS.contains(&group.as_str())) {
            findings.warn(
                format_args!("{user} is in the group {group}, which is as good as root, past the rules and the gate"),
                &format!("gpasswd -d {user} {group}, and permit what they need through sudo"),
            );
        }
    }
}

pub fn inspect(findings: &mut Findings, config: &WrapperConfig, files: &Files) {
    let supervised = supervised_users(config);
    inspect_ways_to_root(findings, &supervised);
    let has_wrapper =
        |name: &&String| accounts::existing(name).is_ok_and(|user| is_wrapper(&user.shell));
    let users = Vec::from_iter(supervised.iter().filter(has_wrapper).cloned());
    if sshd::has_force_command() {
        findings.warn(
            "sshd starts a ForceCommand through the user's own shell, so ~/.bashrc runs unsupervised",
            &format!("make the wrapper the login shell: sessionctl enable USER; for directory users, {}", sssd::MANUAL),
        );
    } else if users.is_empty() && !sssd::overrides_shell() {
        findings.warn("no local user is supervised yet", "sessionctl enable USER");
    }
    sssd::inspect(findings, &supervised);
    selinux::inspect(findings, &supervised, sssd::overrides_shell());
    read_only_logins::inspect(findings, config, &supervised);
    sshd::doctor::inspect(findings, &users);
    sudo_settings::inspect(findings, &supervised, files);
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
    if has_systemd() {
        findings.warn(
            "systemd starts user units outside any login",
            "systemctl mask user@.service, and deny systemd-run",
        );
    }
    shell_change::inspect(findings, config, &users);
}

/// Checks, for `enable`, how this user could run something without a verdict, or be unable to.
pub fn inspect_for_new_user(findings: &mut Findings, user: &str) {
    inspect_ways_to_root(findings, &[user.into()]);
    sshd::doctor::inspect_sftp(findings, user);
    sudo_settings::inspect(findings, &[user.into()], &Files::default());
    shell_change::inspect(
        findings,
        &Files::default().wrapper().unwrap_or_default(),
        &[user.into()],
    );
}
