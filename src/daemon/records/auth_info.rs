//! Naming the keys and certificates with which a user logged in.

use crate::{base::text::clipped, record::Proof};
use ssh_key::{Certificate, HashAlg, PublicKey};

const MAX_PROOFS: usize = 8;

/// Each line is one that sshd writes for `ExposeAuthInfo`: a method, and what it has to say.
pub fn describe(lines: &[String]) -> Option<Vec<Proof>> {
    let proofs: Vec<Proof> = lines.iter().take(MAX_PROOFS).map(|line| describe_one(line)).collect();
    (!proofs.is_empty()).then_some(proofs)
}

fn describe_one(line: &str) -> Proof {
    let (method, rest) = line.split_once(' ').unwrap_or((line, ""));
    let short = |text: &str| clipped(text, 255).to_owned();
    let mut proof = Proof { method: Some(short(method)), ..Proof::default() };
    let key = rest.split(' ').take(2).collect::<Vec<_>>().join(" ");
    if let Ok(certificate) = Certificate::from_openssh(&key) {
        proof.key = Some(certificate.public_key().fingerprint(HashAlg::Sha256).to_string());
        proof.ca = Some(certificate.signature_key().fingerprint(HashAlg::Sha256).to_string());
        proof.certificate_id = Some(short(certificate.key_id()));
        proof.serial = Some(certificate.serial());
    } else if let Ok(key) = PublicKey::from_openssh(&key) {
        proof.key = Some(key.fingerprint(HashAlg::Sha256).to_string());
    } else if method.starts_with("gssapi") && !rest.is_empty() {
        proof.principal = Some(short(rest));
    }
    proof
}
