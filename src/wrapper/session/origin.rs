//! Finds out what started this process. If sshd did, the flags and the environment come from the
//! operator and from sshd. Otherwise they come from the user.

use host::{
    procfs::Process,
    root_files::terminal_name,
    sshd::{is_sshd, name_in_title, program_of},
};
use nix::unistd::{Group, Pid, getpgid, getpgrp, getsid};
use std::io;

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

/// Whether a Dropbear process was started as root. One that has given that up keeps utmp as its saved
/// gid, and only that, which no exec by a user can bring about.
fn was_started_as_root(process: Process) -> bool {
    let status = String::from_utf8_lossy(&process.read("status").unwrap_or_default()).into_owned();
    let gids = status.lines().find_map(|line| line.strip_prefix("Gid:")).unwrap_or_default();
    let [real, _, saved, _] =
        Vec::from_iter(gids.split_whitespace().flat_map(str::parse::<u32>))[..]
    else {
        return false;
    };
    let is_utmp =
        || matches!(Group::from_name("utmp"), Ok(Some(utmp)) if utmp.gid.as_raw() == saved);
    let has_kept_utmp = saved != real
        && is_utmp()
        && process.status().is_ok_and(|status| !status.access.groups.contains(&saved));
    is_root(&process) || (has_kept_utmp && process.shares_namespace("user").is_ok_and(|same| same))
}

fn is_root(process: &Process) -> bool {
    process.status().is_ok_and(|status| status.real_uid == 0)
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
        // Any user can run the system's SSH server, but not as root or as root's child.
        let (monitor, name) = if is_dropbear {
            (Some(sshd).filter(|sshd| was_started_as_root(*sshd))?, LoginName::InEnvironment)
        } else {
            let servers = [sshd].into_iter().chain(ancestors.next());
            let monitor = servers.take_while(|process| is_sshd(*process)).find(is_root)?;
            let title = monitor.command_line().ok()?.into_iter().next()?;
            (monitor, name_in_title(&title).map_or(LoginName::Unknown, LoginName::InTitle))
        };
        Some(Self { kind: LoginKind::Ssh, sshd: Some(sshd), monitor: Some(monitor), name })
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

/// The kind of login, by the parent's program.
fn local_kind() -> LoginKind {
    match &program_of(Process(Pid::parent()))[..] {
        b"login" => LoginKind::Console,
        b"su" | b"runuser" => LoginKind::Su,
        b"sudo" => LoginKind::Sudo,
        b"cron" | b"crond" => LoginKind::Cron,
        _ => LoginKind::Other,
    }
}
