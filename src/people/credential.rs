//! A public key or a certificate of SSH.

use ssh_key::{Certificate, HashAlg, PublicKey, public::KeyData};

/// sshd lists one method a line, and no configuration asks for this many.
const MAX_METHODS: usize = 8;

pub enum Credential {
    Key(KeyData),
    Certificate(Box<Certificate>),
}

pub(super) fn fingerprint(key: &KeyData) -> String {
    key.fingerprint(HashAlg::Sha256).to_string()
}

impl Credential {
    /// Reads the key's type and its base64, as in a `.pub` file. Any words after those are ignored.
    pub fn parse(text: &str) -> Option<Self> {
        let text = Vec::from_iter(text.split_whitespace().take(2)).join(" ");
        match Certificate::from_openssh(&text) {
            Ok(certificate) => Some(Self::Certificate(certificate.into())),
            Err(_) => Some(Self::of(PublicKey::from_openssh(&text).ok()?.key_data())),
        }
    }

    pub(super) fn of(key: &KeyData) -> Self {
        match key.certificate() {
            Some(certificate) => Self::Certificate(certificate.clone().into()),
            None => Self::Key(key.clone()),
        }
    }

    /// Those with which a user has logged in, from the lines that sshd reports. The key of a
    /// `hostbased` line is a host's.
    pub fn all_in(auth_info: &[String]) -> impl Iterator<Item = Self> {
        let lines = auth_info.iter().take(MAX_METHODS);
        lines.filter_map(|line| Self::parse(line.strip_prefix("publickey ")?))
    }

    pub(super) fn key(&self) -> &KeyData {
        match self {
            Self::Key(key) => key,
            Self::Certificate(certificate) => certificate.public_key(),
        }
    }

    /// That of the key, also for a certificate.
    pub fn fingerprint(&self) -> String {
        fingerprint(self.key())
    }

    pub fn certificate(&self) -> Option<&Certificate> {
        match self {
            Self::Key(_) => None,
            Self::Certificate(certificate) => Some(certificate),
        }
    }

    /// The fingerprint of the key that has signed the certificate.
    pub fn authority(&self) -> Option<String> {
        Some(fingerprint(self.certificate()?.signature_key()))
    }
}
