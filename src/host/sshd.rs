//! Recognizes the processes of an SSH server, and reads who logged in through them.

use super::{paths::basename, procfs::Process};
use crate::base::text::to_utf8;

pub fn program_of(process: Process) -> Vec<u8> {
    // An unprivileged wrapper cannot see root's executables, and has nothing to protect either.
    let name = process.link("exe").or_else(|_| process.read("comm")).unwrap_or_default();
    // An upgrade may have replaced the file since.
    basename(name.strip_suffix(b" (deleted)").unwrap_or(&name).trim_ascii_end()).into()
}

pub fn is_sshd(process: Process) -> bool {
    let program = program_of(process);
    program.starts_with(b"sshd") || program.starts_with(b"dropbear")
}

/// The name under which OpenSSH authenticated the login that `process` descends from.
pub fn user_above(process: Process) -> Option<String> {
    process.self_and_ancestors().find_map(|(ancestor, _)| {
        // Only root can start a process that is root's and runs a program of this name.
        let is_genuine = ancestor.link("exe").is_ok()
            && program_of(ancestor).starts_with(b"sshd")
            && ancestor.status().is_ok_and(|status| status.real_uid == 0);
        name_in_title(is_genuine.then(|| ancestor.command_line())?.ok()?.first()?)
    })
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
