//! What the login's environment has to tell a TACACS+ server.

use super::Plan;
use crate::{
    host::{paths, procfs},
    rpc::{
        attribute::is_plain_value,
        proto::{Authentication, PassedOn},
    },
};
use std::{
    fs::{File, OpenOptions},
    io::Read,
    os::unix::fs::{MetadataExt, OpenOptionsExt},
};

const MAX_AUTH_INFO_BYTES: u64 = 64 << 10;

/// The variables that the configuration names, if they are set and have a plain form.
pub fn passed_on(plan: &Plan) -> Vec<PassedOn> {
    let mut passed_on = Vec::new();
    for (attribute, variable) in &plan.settings.config.tacacs_variables {
        match plan.launch.environment.text(variable) {
            Some(value) if is_plain_value(&value) => {
                passed_on.push(PassedOn { attribute: attribute.clone(), value })
            }
            Some(_) => tracing::info!("{variable} is too long or not plain, and is not passed on"),
            None => {}
        }
    }
    passed_on
}

/// With `ExposeAuthInfo`, sshd lists the methods that succeeded in a file of the user's.
pub fn authentication(plan: &Plan) -> Authentication {
    auth_info(plan).map_or(Authentication::Unknown, |text| from_methods(&text))
}

/// The same, for the audit log. The daemon makes sense of the keys.
pub fn proofs(plan: &Plan) -> Vec<String> {
    auth_info(plan).unwrap_or_default().lines().map(String::from).collect()
}

fn auth_info(plan: &Plan) -> Option<String> {
    plan.origin.sshd?;
    let path = paths::from_bytes(plan.launch.environment.get("SSH_USER_AUTH")?);
    // A client may have set the variable, and merely opening a device as root has effects.
    let flags = libc::O_PATH | libc::O_NOFOLLOW;
    let handle = OpenOptions::new().read(true).custom_flags(flags).open(path).ok()?;
    let found = handle.metadata().ok()?;
    if !found.is_file() || found.uid() != plan.identity.credentials.uid {
        return None;
    }
    let mut text = String::new();
    let file = File::open(procfs::reopening(&handle)).ok()?;
    file.take(MAX_AUTH_INFO_BYTES).read_to_string(&mut text).ok()?;
    Some(text)
}

/// Each line begins with a method. A password among them may have gone to the TACACS+ server.
fn from_methods(text: &str) -> Authentication {
    let mut found = Authentication::Unknown;
    for line in text.lines() {
        found = match line.split(' ').next() {
            Some("publickey" | "hostbased") => Authentication::Key,
            Some("gssapi-with-mic" | "gssapi-keyex") => Authentication::Kerberos,
            Some("none") => Authentication::None,
            _ => return Authentication::Unknown,
        };
    }
    found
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
            assert_eq!(from_methods(text), expected, "{text}");
        }
    }
}
