//! How the user authenticated, as sshd lists it: one line for each method that succeeded.

use super::plan::LoginPlan;
use host::{
    paths,
    procfs::{Process, proc_fd_path},
    root_files::open_as,
    sshd::{auth_info_in, saved_by_pam_module},
};
use nix::{
    fcntl::OFlag,
    time::{ClockId, clock_gettime},
    unistd::{SysconfVar, sysconf},
};
use rpc::proto::Authentication;
use std::{fs::File, os::unix::fs::MetadataExt, time::Duration};

const FILE_PREFIX: &[u8] = b"/tmp/sshauth.";
/// The approximate precision of the kernel's file and process timestamps.
const CLOCK_STEP: Duration = Duration::from_millis(12);

#[derive(Default)]
pub struct AuthInfo {
    pub lines: Vec<String>,
    /// Whether the lines came through PAM, out of the user's reach, and not from a user-owned file.
    pub is_from_pam: bool,
}

impl AuthInfo {
    pub fn find(plan: &LoginPlan) -> Self {
        let Some(monitor) = plan.origin.monitor else { return Self::default() };
        let from_pam = saved_by_pam_module(monitor);
        let is_from_pam = from_pam.is_some();
        let file = from_pam.or_else(|| exposed_by_sshd(plan, monitor));
        Self { lines: file.map(auth_info_in).unwrap_or_default(), is_from_pam }
    }

    /// The method to report. It is unknown if a password was used, which TACACS+ may have checked.
    pub fn method(&self) -> Authentication {
        let mut found = Authentication::Unknown;
        for line in &self.lines {
            found = match line.split(' ').next() {
                Some("publickey" | "hostbased") => Authentication::Key,
                Some("gssapi-with-mic" | "gssapi-keyex") => Authentication::Kerberos,
                Some("none") => Authentication::None,
                _ => return Authentication::Unknown,
            };
        }
        found
    }
}

/// Opens the user-owned file that sshd names in `SSH_USER_AUTH` under `ExposeAuthInfo`. The user
/// can set that variable too, so the file counts only if it looks exactly as sshd creates it.
fn exposed_by_sshd(plan: &LoginPlan, monitor: Process) -> Option<File> {
    let (environment, user) = (&plan.launch.environment, &plan.identity.credentials);
    let path = environment.get("SSH_USER_AUTH")?;
    // sshd adds its own variables last, and a variable that was there before keeps its place. Only
    // a login shell gets them in that order.
    let is_from_sshd = !plan.launch.is_shell
        || environment.position("SSH_USER_AUTH") > environment.position("SSH_CONNECTION");
    if !is_from_sshd || path.strip_prefix(FILE_PREFIX)?.contains(&b'/') {
        return None;
    }
    let handle = open_as(user, paths::from_bytes(path), OFlag::O_PATH | OFlag::O_NOFOLLOW).ok()?;
    let found = handle.metadata().ok()?;
    // sshd writes the file after the connection began, and before it forks our ancestor.
    let changed = Duration::new(found.ctime().try_into().ok()?, found.ctime_nsec() as u32);
    let mut below_sshd = Process::current().self_and_ancestors().map(|(process, _)| process);
    let first =
        below_sshd.by_ref().take_while(|process| Some(*process) != plan.origin.sshd).last()?;
    let in_time =
        started_at(monitor)? <= changed + CLOCK_STEP && changed <= started_at(first)? + CLOCK_STEP;
    let is_as_made =
        found.mode() == libc::S_IFREG | 0o600 && found.uid() == user.uid && found.nlink() == 1;
    (in_time && is_as_made).then(|| open_as(user, &proc_fd_path(&handle), OFlag::O_RDONLY).ok())?
}

/// The start time of a process, since the Unix epoch.
fn started_at(process: Process) -> Option<Duration> {
    let now = |clock| clock_gettime(clock).ok().map(Duration::from);
    let booted = now(ClockId::CLOCK_REALTIME)?.checked_sub(now(ClockId::CLOCK_BOOTTIME)?)?;
    let ticks_per_second = u32::try_from(sysconf(SysconfVar::CLK_TCK).ok()??).ok()?;
    Some(booted + Duration::from_secs(process.stat().ok()?.started).checked_div(ticks_per_second)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_method_is_known_unless_a_password_took_part() {
        for (text, expected) in [
            ("publickey ssh-ed25519 AAAA\n", Authentication::Key),
            ("gssapi-with-mic ann@EXAMPLE.NET\n", Authentication::Kerberos),
            ("none\n", Authentication::None),
            ("password\npublickey ssh-ed25519 AAAA\n", Authentication::Unknown),
            ("keyboard-interactive/pam\n", Authentication::Unknown),
            ("", Authentication::Unknown),
        ] {
            let lines = text.lines().map(String::from).collect();
            assert_eq!(AuthInfo { lines, is_from_pam: true }.method(), expected, "{text}");
        }
    }
}
