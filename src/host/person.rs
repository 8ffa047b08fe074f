//! The person behind this process: whoever opened its SSH login, whichever user they have become
//! since. No variable, flag or uid of the process is believed. Reading this needs root.

use super::{accounts, procfs::Process, registry::Registry, sshd};

pub struct SshLogin {
    pub user: String,
    pub uid: u32,
    /// The id of the login, if it is supervised.
    pub session: Option<String>,
    /// What sshd has told PAM about it. This is empty once the connection has closed.
    pub auth_info: Vec<String>,
}

pub fn ssh_login() -> Option<SshLogin> {
    let login = Registry::system().login_of(Process::current())?;
    // A job that outlives its connection has no sshd above it, but still has its supervisor.
    let typed = login.as_ref().and_then(|login| login.ssh_user.clone());
    let (monitor, in_title) = sshd::monitor_above(Process::current()).unzip();
    let typed = typed.or(in_title)?;
    let uid = accounts::by_name(&typed).ok()??.uid.as_raw();
    let (user, _account) = accounts::canonical(&typed, uid);
    let auth_info = monitor.and_then(sshd::saved_by_pam_module).map(sshd::auth_info_in);
    let (session, auth_info) = (login.map(|login| login.id), auth_info.unwrap_or_default());
    Some(SshLogin { user, uid, session, auth_info })
}

/// The kernel's login uid, which su and sudo leave unchanged. `None` if it is unset or root's.
pub fn login_uid() -> Option<u32> {
    let text = String::from_utf8(Process::current().read("loginuid").ok()?).ok()?;
    text.trim().parse().ok().filter(|uid| ![0, u32::MAX].contains(uid))
}
