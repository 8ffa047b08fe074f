//! Identifies the keys and certificates with which a user logged in.

use base::text::truncated;
use people::Credential;
use record::{AuthMethod, Record};

const MAX_METHODS: usize = 8;
/// OpenSSH's limit.
const MAX_PRINCIPALS: usize = 256;

/// Parses the lines that sshd writes for `ExposeAuthInfo`. Each has a method and its details.
pub fn describe(lines: &[String]) -> Option<Vec<AuthMethod>> {
    let methods: Vec<AuthMethod> =
        lines.iter().take(MAX_METHODS).map(|line| describe_one(line)).collect();
    (!methods.is_empty()).then_some(methods)
}

fn describe_one(line: &str) -> AuthMethod {
    let (method, rest) = line.split_once(' ').unwrap_or((line, ""));
    let short = |text: &str| truncated(text, 255).to_owned();
    let mut entry = AuthMethod { method: Some(short(method)), ..AuthMethod::default() };
    if let Some(credential) = Credential::parse(rest) {
        (entry.key, entry.ca) = (Some(credential.fingerprint()), credential.authority());
        if let Some(certificate) = credential.certificate() {
            let principals = certificate.valid_principals().iter().take(MAX_PRINCIPALS);
            let end = i64::try_from(certificate.valid_before()).ok().filter(|end| *end < 1 << 37);
            entry.certificate_id = Some(short(certificate.key_id()));
            entry.serial = Some(certificate.serial());
            entry.principals = Some(principals.map(|name| short(name)).collect());
            entry.expires = end.map(|seconds| Record::timestamp(seconds * 1_000_000));
        }
    } else if method.starts_with("gssapi") && !rest.is_empty() {
        entry.principal = Some(short(rest));
    }
    entry
}
