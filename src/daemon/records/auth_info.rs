//! Identifies the keys and certificates with which a user logged in.

use base::text::truncated;
use record::AuthMethod;
use ssh_key::{Certificate, HashAlg, PublicKey};

const MAX_METHODS: usize = 8;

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
    let key = rest.split(' ').take(2).collect::<Vec<_>>().join(" ");
    if let Ok(certificate) = Certificate::from_openssh(&key) {
        entry.key = Some(certificate.public_key().fingerprint(HashAlg::Sha256).to_string());
        entry.ca = Some(certificate.signature_key().fingerprint(HashAlg::Sha256).to_string());
        entry.certificate_id = Some(short(certificate.key_id()));
        entry.serial = Some(certificate.serial());
    } else if let Ok(key) = PublicKey::from_openssh(&key) {
        entry.key = Some(key.fingerprint(HashAlg::Sha256).to_string());
    } else if method.starts_with("gssapi") && !rest.is_empty() {
        entry.principal = Some(short(rest));
    }
    entry
}
