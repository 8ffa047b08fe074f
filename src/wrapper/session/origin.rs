//! Finds out what started this process. If sshd did, the flags and the environment come from the
//! operator and from sshd. Otherwise they come from the user.

use crate::host::{
    procfs::Process,
    root_files::terminal_name,
    sshd::{is_sshd, name_in_title, program_of},
};
use nix::unistd::{Pid, getpgid, getpgrp, getsid};
use std::{io, os::unix::fs::MetadataExt};

keywords! {
    LoginKind {
        Ssh = "ssh",
        Console = "console",
        Su = "su",
        Sudo = "sudo",
        Cron = "cron",
        Other = "other",
    }
}

pub struct LoginOrigin {
    pub kind: LoginKind,
    /// The process of sshd that serves this connection.
    pub sshd: Option<Process>,
    /// The process of sshd that accepted the connection and authenticated the user. With OpenSSH it
    /// stays root, and has no descriptor that the user can make it open.
    pub monitor: Option<Process>,
    pub name: LoginName,
}

/// Where the SSH server reports the name under which the user logged in.
pub enum LoginName {
    /// OpenSSH has it in the title of its privileged process.
    InTitle(String),
    /// Dropbear sets `LOGNAME`, and takes no variable from a client.
    InEnvironment,
    Unknown,
}

/// Whether a Dropbear process was started as root. Under inetd, none of them stays root. But it
/// keeps utmp as its saved gid, which an exec would reset, so a user's process cannot have that.
fn was_started_as_root(process: Process) -> bool {
    let status = String::from_utf8_lossy(&process.read("status").unwrap_or_default()).into_owned();
    let gids = status.lines().find_map(|line| line.strip_prefix("Gid:")).unwrap_or_default();
    let [real, effective, saved, _] = gids.split_whitespace().collect::<Vec<_>>()[..] else {
        return false;
    };
    saved != real && saved != effective && process.shares_namespace("user").is_ok_and(|same| same)
}

impl LoginOrigin {
    pub fn find() -> Self {
        Self::of_login().unwrap_or_else(|| Self {
            kind: local_kind(),
            sshd: None,
            monitor: None,
            name: LoginName::Unknown,
        })
    }

    fn of_login() -> Option<Self> {
        // A shim script shares our process group. A typed command has a group of its own.
        let mut ancestors =
            Process::current().self_and_ancestors().map(|(process, _)| process).take(6);
        let mut child = ancestors.next()?;
        let sshd = loop {
            let parent = ancestors.next()?;
            if is_sshd(parent) {
                break parent;
            }
            if getpgid(Some(parent.0)) != Ok(getpgrp()) {
                return None;
            }
            child = parent;
        };
        // OpenSSH's child leads a session. Dropbear's does only if it has a terminal.
        let is_dropbear = program_of(sshd).starts_with(b"dropbear");
        let leads = getsid(None) == Ok(child.0) && getpgrp() == child.0;
        if !(leads || is_dropbear && getpgid(Some(sshd.0)) == Ok(getpgrp())) {
            return None;
        }
        // Any user can run an sshd of their own, but not one that is root or root's child.
        let is_root = |process: &Process| process.status().is_ok_and(|status| status.real_uid == 0);
        let privileged = [sshd]
            .into_iter()
            .chain(ancestors.next())
            .take_while(|process| is_sshd(*process))
            .find(is_root);
        let monitor = if is_dropbear { Some(sshd) } else { privileged };
        let name = if is_dropbear {
            if privileged.is_none() && !was_started_as_root(sshd) {
                return None;
            }
            LoginName::InEnvironment
        } else {
            let title = privileged?.command_line().ok()?.into_iter().next()?;
            name_in_title(&title).map_or(LoginName::Unknown, LoginName::InTitle)
        };
        Some(Self { kind: LoginKind::Ssh, sshd: Some(sshd), monitor, name })
    }

    /// The TACACS+ port: the terminal, or else the kind of login.
    pub fn port(&self) -> String {
        match terminal_name(io::stdin()) {
            Some(terminal) => terminal.to_string_lossy().into(),
            // Clients of the daemon have always sent "ssh" for a session without a terminal.
            None if self.kind == LoginKind::Other => LoginKind::Ssh.to_string(),
            None => self.kind.to_string(),
        }
    }
}

/// The kind of login, by the parent's program. Root must own it, as anyone can name one `login`.
fn local_kind() -> LoginKind {
    let parent = Process(Pid::parent());
    if std::fs::metadata(parent.path("exe")).is_ok_and(|file| file.uid() != 0) {
        return LoginKind::Other;
    }
    match &program_of(parent)[..] {
        b"login" => LoginKind::Console,
        b"su" | b"runuser" => LoginKind::Su,
        b"sudo" => LoginKind::Sudo,
        b"cron" | b"crond" => LoginKind::Cron,
        _ => LoginKind::Other,
    }
}
