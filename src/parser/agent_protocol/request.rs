//! Parses the parts of the SSH agent protocol (RFC 9987) that the guard needs.

use base::text::{sanitized, truncated};
use base64::{Engine, engine::general_purpose::STANDARD_NO_PAD};
use ring::digest::{SHA256, digest};

const SESSION_BIND: &[u8] = b"session-bind@openssh.com";

/// Reads SSH's wire types off the front of a slice.
struct Fields<'a>(&'a [u8]);

impl<'a> Fields<'a> {
    fn byte(&mut self) -> Option<u8> {
        self.0.split_off_first().copied()
    }

    fn number(&mut self) -> Option<u32> {
        Some(u32::from_be_bytes(self.0.split_off(..4)?.try_into().ok()?))
    }

    fn string(&mut self) -> Option<&'a [u8]> {
        let length = self.number()? as usize;
        self.0.split_off(..length)
    }
}

#[derive(Debug, PartialEq)]
pub struct Bind<'a> {
    pub host_key: &'a [u8],
    pub session: &'a [u8],
    pub signature: &'a [u8],
    pub forwarding: bool,
}

/// A request to sign, or for an extension.
#[derive(Debug, PartialEq)]
pub enum AgentRequest<'a> {
    /// Asks which extensions the agent has.
    Query,
    Sign {
        key: &'a [u8],
        data: &'a [u8],
    },
    Bind(Bind<'a>),
    /// An unknown extension, which could be a way to sign.
    OtherExtension,
}

impl<'a> AgentRequest<'a> {
    /// Returns `None` for a malformed request, or for trailing bytes, which the agent might read.
    pub fn parse(frame: &'a [u8]) -> Option<Self> {
        let mut fields = Fields(frame);
        let request = match fields.byte()? {
            13 => {
                let (key, data, _flags) = (fields.string()?, fields.string()?, fields.number()?);
                Self::Sign { key, data }
            }
            27 => match fields.string()? {
                b"query" => Self::Query,
                SESSION_BIND => Self::Bind(Bind {
                    host_key: fields.string()?,
                    session: fields.string()?,
                    signature: fields.string()?,
                    forwarding: fields.byte()? != 0,
                }),
                _ => return Some(Self::OtherExtension),
            },
            _ => return None,
        };
        fields.0.is_empty().then_some(request)
    }
}

/// Filters an agent's answer to `query`, removing the extensions that the guard refuses.
pub fn without_refused_extensions(reply: &[u8]) -> Vec<u8> {
    let mut fields = Fields(reply);
    // Agents that follow an early draft answer with 6, and do not repeat the word "query".
    let Some(kind @ (6 | 29)) = fields.byte() else { return reply.into() };
    let names = std::iter::from_fn(|| fields.string());
    let passed = names.filter(|name| [SESSION_BIND, b"query"].contains(name));
    [kind].into_iter().chain(passed.flat_map(encode)).collect()
}

/// What a signature is for, going by the data to be signed.
#[derive(Debug, PartialEq)]
pub enum SignaturePurpose<'a> {
    /// RFC 4252, section 7. With OpenSSH's host-bound method the data names the host's key too.
    Login {
        session: &'a [u8],
        user: &'a [u8],
        host_key: Option<&'a [u8]>,
    },
    /// `ssh-keygen -Y sign`.
    File {
        namespace: &'a [u8],
    },
    Unknown,
}

impl<'a> SignaturePurpose<'a> {
    pub fn of(data: &'a [u8]) -> Self {
        let file =
            || Some(Self::File { namespace: Fields(data.strip_prefix(b"SSHSIG")?).string()? });
        let login = || {
            let mut fields = Fields(data);
            let (session, 50, user) = (fields.string()?, fields.byte()?, fields.string()?) else {
                return None;
            };
            let (_service, _method, _signed) = (fields.string()?, fields.string()?, fields.byte()?);
            let (_algorithm, _key) = (fields.string()?, fields.string()?);
            Some(Self::Login { session, user, host_key: fields.string() })
        };
        file().or_else(login).unwrap_or(Self::Unknown)
    }

    pub fn kind(&self) -> String {
        match self {
            Self::Login { .. } => "userauth".into(),
            Self::File { namespace } => format!("sshsig:{}", truncated(&sanitized(namespace), 128)),
            Self::Unknown => "unknown".into(),
        }
    }
}

/// The key itself, if `blob` is a certificate for it.
fn certified_key(blob: &[u8]) -> Option<Vec<u8>> {
    let mut fields = Fields(blob);
    let name = str::from_utf8(fields.string()?).ok()?;
    let (kind, domain) = match name.strip_suffix("-cert-v01@openssh.com") {
        Some(kind) => (kind, "@openssh.com"),
        None => (name.strip_suffix("-cert")?, ""),
    };
    let _nonce = fields.string()?;
    let (count, domain) = match kind {
        "ssh-ed25519" => (1, ""),
        "ssh-rsa" | "rsa-sha2-256" | "rsa-sha2-512" => (2, ""),
        "ssh-dss" => (4, ""),
        _ if kind.starts_with("ecdsa-sha2-") => (2, ""),
        "sk-ssh-ed25519" => (2, "@openssh.com"),
        "sk-ecdsa-sha2-nistp256" => (3, "@openssh.com"),
        _ => (count_of_key_fields(fields.0)?, domain),
    };
    let mut key = encode(format!("{kind}{domain}").as_bytes());
    for _ in 0..count {
        key.extend(encode(fields.string()?));
    }
    Some(key)
}

/// Counts the key fields in a certificate of an unknown type. A key of any type is a series of
/// strings, and the fields that follow it are the same in every certificate.
fn count_of_key_fields(after_nonce: &[u8]) -> Option<usize> {
    let is_the_rest = |rest: &[u8]| {
        let mut fields = Fields(rest);
        let _serial = fields.0.split_off(..8)?;
        let (1 | 2) = fields.number()? else { return None };
        let (_id, _principals) = (fields.string()?, fields.string()?);
        let _validity = fields.0.split_off(..16)?;
        // Options, extensions, a reserved field, the authority's key and its signature.
        for _ in 0..5 {
            fields.string()?;
        }
        fields.0.is_empty().then_some(())
    };
    let mut fields = Fields(after_nonce);
    (1..=8).find(|_| fields.string().is_some() && is_the_rest(fields.0).is_some())
}

fn encode(string: &[u8]) -> Vec<u8> {
    [&(string.len() as u32).to_be_bytes(), string].concat()
}

/// Returns the canonical encoding of a key, or `None` if no agent should accept it. An agent
/// accepts several encodings of one key, and a rule on a fingerprint must match all of them.
pub fn plain_key(blob: &[u8]) -> Option<Vec<u8>> {
    let key = certified_key(blob).unwrap_or_else(|| blob.into());
    let mut fields = Fields(&key);
    let kind = match fields.string()? {
        b"rsa-sha2-256" | b"rsa-sha2-512" => b"ssh-rsa",
        b"webauthn-sk-ecdsa-sha2-nistp256@openssh.com" => {
            &b"sk-ecdsa-sha2-nistp256@openssh.com"[..]
        }
        kind => kind,
    };
    // OpenSSH also knows short names such as "rsa" and "ed25519-sk", and lets a name end in NUL.
    let is_full_name = kind.contains(&b'@')
        || [&b"ssh-"[..], b"ecdsa-sha2-", b"sk-"].iter().any(|start| kind.starts_with(start));
    let is_proper = is_full_name
        && kind.iter().all(|byte| byte.is_ascii_graphic() && !byte.is_ascii_uppercase());
    let mut plain = is_proper.then(|| encode(kind))?;
    while !fields.0.is_empty() {
        let mut part = fields.string()?;
        if kind == b"ssh-rsa" || kind == b"ssh-dss" {
            while let [0, 0..=0x7f, ..] = part {
                part = &part[1..];
            }
        } else if part.starts_with(b"nistp") || (kind.starts_with(b"sk-") && fields.0.is_empty()) {
            // Strip trailing NULs from the name of a curve, or of a security key's application.
            while let [text @ .., 0] = part {
                part = text;
            }
        }
        plain.extend(encode(part));
    }
    Some(plain)
}

/// Returns the fingerprint as `ssh-add -l` shows it.
pub fn fingerprint(plain_key: &[u8]) -> String {
    format!("SHA256:{}", STANDARD_NO_PAD.encode(digest(&SHA256, plain_key)))
}

/// Returns a key's fingerprint, or an empty string if the key is malformed.
pub fn fingerprint_of(blob: &[u8]) -> String {
    plain_key(blob).map(|key| fingerprint(&key)).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;
    use testing::{bytes_from, for_seeds};

    fn strings(parts: &[&[u8]]) -> Vec<u8> {
        parts.iter().flat_map(|part| encode(part)).collect()
    }

    #[test]
    fn a_signing_request_parses_whole_and_at_no_other_length() {
        for_seeds(|rng| {
            let (key, data) = (bytes_from(rng, b"\0\x01k", 9), bytes_from(rng, b"\0\x01d", 9));
            let mut frame = [&[13][..], &strings(&[&key, &data]), &[0; 4]].concat();
            assert_eq!(
                AgentRequest::parse(&frame),
                Some(AgentRequest::Sign { key: &key, data: &data })
            );
            assert_eq!(AgentRequest::parse(&frame[..rng.usize(..frame.len())]), None);
            frame.push(0);
            assert_eq!(AgentRequest::parse(&frame), None);
        });
    }

    #[test]
    fn a_certificate_of_an_unknown_kind_counts_as_its_key() {
        for_seeds(|rng| {
            let parts: Vec<Vec<u8>> =
                (0..rng.usize(1..4)).map(|_| bytes_from(rng, b"key", 40)).collect();
            let parts: Vec<u8> = parts.iter().flat_map(|part| encode(part)).collect();
            let serial = rng.u64(..) >> rng.u32(..64);
            let tail = [
                &serial.to_be_bytes()[..],
                &[0, 0, 0, 1],
                &strings(&[b"id", &strings(&[b"ann"])]),
                &[0; 8],
                &[0xff; 8],
                &strings(&[b"", b"", b"", &strings(&[b"ssh-ed25519", b"ca"]), b"signature"]),
            ];
            for (certificate, key) in [
                ("ssh-new-cert-v01@openssh.com", "ssh-new@openssh.com"),
                ("ssh-new-cert", "ssh-new"),
            ] {
                let blob =
                    [strings(&[certificate.as_bytes(), b"nonce"]), parts.clone(), tail.concat()];
                assert_eq!(
                    plain_key(&blob.concat()),
                    Some([encode(key.as_bytes()), parts.clone()].concat())
                );
            }
        });
    }

    #[test]
    fn every_encoding_of_a_key_has_the_same_fingerprint() {
        let plain = strings(&[b"ssh-rsa", b"\x01\x00\x01", b"\x00\xc1"]);
        for blob in [
            strings(&[b"ssh-rsa", b"\x00\x01\x00\x01", b"\x00\x00\xc1"]),
            strings(&[b"rsa-sha2-512", b"\x01\x00\x01", b"\x00\xc1"]),
            strings(&[
                b"ssh-rsa-cert-v01@openssh.com",
                b"nonce",
                b"\x01\x00\x01",
                b"\x00\xc1",
                b"rest",
            ]),
        ] {
            assert_eq!(plain_key(&blob).as_ref(), Some(&plain));
        }
        assert_eq!(plain_key(&strings(&[b"ssh-ed25519\0", b"k"])), None);
        assert_eq!(plain_key(&strings(&[b"ed25519-sk", b"k"])), None);
        let curve = |name| plain_key(&strings(&[b"ecdsa-sha2-nistp256", name, b"\x04\xff\0"]));
        assert_eq!(curve(b"nistp256\0"), curve(b"nistp256"));
    }
}
