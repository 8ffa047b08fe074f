//! Whether sshd started this process. Then its flags and its environment are the operator's and
//! sshd's word; otherwise they are the user's.

use crate::host::{paths::basename, procfs::Process};
use nix::unistd::{getpgrp, getsid};

pub struct Origin {
    /// The process of sshd that serves this connection.
    pub sshd: Option<Process>,
    /// The user's name in the title of sshd's privileged process.
    pub login_name: Option<String>,
}

fn is_sshd(process: Process) -> bool {
    // An unprivileged wrapper cannot see sshd's executable, and has nothing to protect either.
    let name = process.link("exe").or_else(|_| process.read("comm")).unwrap_or_default();
    [&b"sshd"[..], b"dropbear"].iter().any(|server| basename(&name).starts_with(server))
}

impl Origin {
    pub fn find() -> Self {
        Self::of_login().unwrap_or(Self { sshd: None, login_name: None })
    }

    fn of_login() -> Option<Self> {
        // sshd's child leads a session. A shim shares its process group; a typed command has its own.
        let leader = getsid(None).ok().filter(|leader| *leader == getpgrp())?;
        let mut ancestors = Process::current().lineage().map(|(process, _)| process).take(5);
        ancestors.find(|process| process.0 == leader)?;
        let sshd = ancestors.next().filter(|parent| is_sshd(*parent))?;
        // Any user can run an sshd of their own, but not one that is root's child.
        let is_root = |process: &Process| process.status().is_ok_and(|status| status.real_uid == 0);
        let privileged = [sshd]
            .into_iter()
            .chain(ancestors.next())
            .take_while(|process| is_sshd(*process))
            .find(is_root)?;
        // The title is "sshd: NAME [priv]".
        let title = String::from_utf8(privileged.command_line().ok()?.into_iter().next()?).ok()?;
        let login_name =
            title.split_once(": ").and_then(|(_, rest)| rest.trim_end().strip_suffix(" [priv]"));
        Some(Self { sshd: Some(sshd), login_name: login_name.map(String::from) })
    }
}
