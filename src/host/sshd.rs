//! Recognizes the processes of an SSH server, and reads who logged in through them.

use super::{
    paths::{basename, from_bytes},
    procfs::Process,
    trust,
};
use base::text::to_utf8;
use nix::unistd::geteuid;
use std::{fs::File, io::Read, os::unix::fs::MetadataExt, path::Path};
use sys::pam_protocol::AUTH_INFO_NAME;

const MAX_AUTH_INFO_BYTES: u64 = 64 << 10;

/// The name of a process's program. It is empty unless that is one of the system's, since anyone can
/// give a program any name.
pub fn program_of(process: Process) -> Vec<u8> {
    let Ok(link) = process.link("exe") else {
        // An unprivileged wrapper cannot see root's executables, and has nothing to protect either.
        let name = (!geteuid().is_root()).then(|| process.read("comm").ok()).flatten();
        return name.unwrap_or_default().trim_ascii_end().into();
    };
    // An upgrade may have replaced the file since, and a chroot may lack it. In a namespace of their
    // own, users can put a file at any path, but it is then theirs.
    let path = link.strip_suffix(b" (deleted)").unwrap_or(&link);
    let is_genuine = trust::is_system(from_bytes(path))
        && process.path("exe").metadata().is_ok_and(|file| file.uid() == 0);
    if is_genuine { basename(path).into() } else { Vec::new() }
}

pub fn is_sshd(process: Process) -> bool {
    let program = program_of(process);
    program.starts_with(b"sshd") || program.starts_with(b"dropbear")
}

/// The program that does what sshd's `internal-sftp` does, if it is installed.
pub fn sftp_server() -> Option<&'static str> {
    let paths = [
        "/usr/lib/openssh/sftp-server",
        "/usr/libexec/openssh/sftp-server",
        "/usr/lib/ssh/sftp-server",
        "/usr/libexec/ssh/sftp-server",
        "/usr/libexec/sftp-server",
    ];
    paths.into_iter().find(|path| Path::new(path).exists())
}

/// OpenSSH's privileged process for the login that `process` descends from, and the name under which
/// it has authenticated that login.
pub fn monitor_above(process: Process) -> Option<(Process, String)> {
    process.self_and_ancestors().find_map(|(ancestor, _)| {
        let is_genuine = ancestor.link("exe").is_ok()
            && program_of(ancestor).starts_with(b"sshd")
            && ancestor.status().is_ok_and(|status| status.real_uid == 0);
        Some((
            ancestor,
            name_in_title(is_genuine.then(|| ancestor.command_line())?.ok()?.first()?)?,
        ))
    })
}

/// The lines of `ExposeAuthInfo`, one for each method by which the user has authenticated.
pub fn auth_info_in(file: File) -> Vec<String> {
    let mut text = String::new();
    let _ = file.take(MAX_AUTH_INFO_BYTES).read_to_string(&mut text);
    text.lines().map(String::from).collect()
}

/// Opens the memory file in which the gate's PAM module has left those lines.
pub fn saved_by_pam_module(monitor: Process) -> Option<File> {
    let wanted = [b"/memfd:", AUTH_INFO_NAME.to_bytes(), b" (deleted)"].concat();
    let mut entries = monitor.descriptors().ok()?.into_iter().map(|fd| format!("fd/{fd}"));
    monitor.open(&entries.find(|entry| monitor.link(entry).is_ok_and(|link| link == wanted))?).ok()
}

/// The title is `sshd: NAME [priv]`, and since OpenSSH 10 `sshd-session: NAME [postauth]`. sshd
/// has put it through vis(3), which writes a byte that is not ASCII as `\ooo`.
pub fn name_in_title(title: &[u8]) -> Option<String> {
    let (_, rest) = str::from_utf8(title).ok()?.trim_end().split_once(": ")?;
    let mut rest = rest.strip_suffix(" [priv]").or(rest.strip_suffix(" [postauth]"))?.as_bytes();
    let mut name = Vec::new();
    while let [first, after @ ..] = rest {
        let (byte, after) = match rest {
            [b'\\', b'\\', after @ ..] => (b'\\', after),
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', after @ ..] => {
                ((a - b'0') << 6 | (b - b'0') << 3 | (c - b'0'), after)
            }
            _ => (*first, after),
        };
        name.push(byte);
        rest = after;
    }
    (!name.is_empty()).then(|| to_utf8(&name))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_name_is_read_from_old_and_new_titles() {
        for (title, name) in [
            ("sshd: ann [priv]   ", Some("ann")),
            ("sshd-session: ann [priv]", Some("ann")),
            ("sshd-session: ann lee [postauth]", Some("ann lee")),
            (r"sshd: j\303\266rg [priv]", Some("jörg")),
            (r"sshd: CORP\\123 [priv]", Some(r"CORP\123")),
            ("sshd: ann@pts/0", None),
            ("/usr/sbin/dropbear", None),
        ] {
            assert_eq!(name_in_title(title.as_bytes()).as_deref(), name, "{title}");
        }
    }
}
