//! The agent protocol (RFC 9987), as far as a guard has to understand it.

use crate::base::text::{clipped, shown};
use base64::{Engine, engine::general_purpose::STANDARD_NO_PAD};
use ring::digest::{SHA256, digest};
use std::io::{self, Read, Write};

/// OpenSSH's limit.
pub const MAX_BYTES: usize = 256 << 10;
pub const FAILURE: &[u8] = &[5];
pub const LIST: &[u8] = &[11];

/// Reads one frame, without its length.
pub fn read(mut from: impl Read) -> io::Result<Vec<u8>> {
    let mut length = [0; 4];
    from.read_exact(&mut length)?;
    let length @ 1..=MAX_BYTES = u32::from_be_bytes(length) as usize else {
        return Err(io::ErrorKind::InvalidData.into());
    };
    let mut frame = vec![0; length];
    from.read_exact(&mut frame).map(|()| frame)
}

pub fn write(mut to: impl Write, frame: &[u8]) -> io::Result<()> {
    to.write_all(&[&(frame.len() as u32).to_be_bytes(), frame].concat())
}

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

#[derive(Debug, PartialEq)]
pub enum Request<'a> {
    /// Asks about the agent, and uses no key.
    Query,
    Sign {
        key: &'a [u8],
        data: &'a [u8],
    },
    Bind(Bind<'a>),
    /// Changes the agent, or may: the word for it in the audit log.
    Manage(&'static str),
    Unknown,
}

impl<'a> Request<'a> {
    /// `None` if it is malformed. Bytes left over count as that: the agent might read them.
    pub fn parse(frame: &'a [u8]) -> Option<Self> {
        let mut fields = Fields(frame);
        let request = match fields.byte()? {
            11 => Self::Query,
            13 => {
                let (key, data, _flags) = (fields.string()?, fields.string()?, fields.number()?);
                Self::Sign { key, data }
            }
            17 | 20 | 25 | 26 => return Some(Self::Manage("add")),
            9 | 18 | 19 | 21 => return Some(Self::Manage("remove")),
            22 => return Some(Self::Manage("lock")),
            23 => return Some(Self::Manage("unlock")),
            27 => match fields.string()? {
                b"query" => Self::Query,
                b"session-bind@openssh.com" => Self::Bind(Bind {
                    host_key: fields.string()?,
                    session: fields.string()?,
                    signature: fields.string()?,
                    forwarding: fields.byte()? != 0,
                }),
                // For all we know it signs.
                _ => return Some(Self::Manage("extension")),
            },
            _ => return Some(Self::Unknown),
        };
        fields.0.is_empty().then_some(request)
    }
}

/// What a signature is for, going by the data to be signed.
#[derive(Debug, PartialEq)]
pub enum Purpose<'a> {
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

impl<'a> Purpose<'a> {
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
            Self::File { namespace } => format!("sshsig:{}", clipped(&shown(namespace), 128)),
            Self::Unknown => "unknown".into(),
        }
    }
}

/// The key itself, if `blob` is a certificate for it.
fn certified_key(blob: &[u8]) -> Option<Vec<u8>> {
    let mut fields = Fields(blob);
    let kind = str::from_utf8(fields.string()?).ok()?.strip_suffix("-cert-v01@openssh.com")?;
    let count = match kind {
        "ssh-ed25519" => 1,
        "ssh-rsa" | "rsa-sha2-256" | "rsa-sha2-512" | "sk-ssh-ed25519" => 2,
        "sk-ecdsa-sha2-nistp256" => 3,
        "ssh-dss" => 4,
        _ => kind.starts_with("ecdsa-sha2-").then_some(2)?,
    };
    let _nonce = fields.string()?;
    let kind = if kind.starts_with("sk-") { format!("{kind}@openssh.com") } else { kind.into() };
    let parts = [Some(kind.as_bytes())].into_iter().chain((0..count).map(|_| fields.string()));
    Some(parts.map(|part| Some(encode(part?))).collect::<Option<Vec<_>>>()?.concat())
}

fn encode(string: &[u8]) -> Vec<u8> {
    [&(string.len() as u32).to_be_bytes(), string].concat()
}

/// The one encoding of a key. An agent takes several for the same key, and a rule on a fingerprint
/// has to hold for all of them. `None` for what no agent should take.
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
    let is_full_name =
        [&b"ssh-"[..], b"ecdsa-sha2-", b"sk-"].iter().any(|start| kind.starts_with(start));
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
            // The name of a curve, or of a security key's application.
            while let [text @ .., 0] = part {
                part = text;
            }
        }
        plain.extend(encode(part));
    }
    Some(plain)
}

/// As `ssh-add -l` shows it.
pub fn fingerprint(plain_key: &[u8]) -> String {
    format!("SHA256:{}", STANDARD_NO_PAD.encode(digest(&SHA256, plain_key)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::testing::{bytes_from, for_seeds};

    fn strings(parts: &[&[u8]]) -> Vec<u8> {
        parts.iter().flat_map(|part| encode(part)).collect()
    }

    #[test]
    fn a_signing_request_parses_whole_and_at_no_other_length() {
        for_seeds(|rng| {
            let (key, data) = (bytes_from(rng, b"\0\x01k", 9), bytes_from(rng, b"\0\x01d", 9));
            let mut frame = [&[13][..], &strings(&[&key, &data]), &[0; 4]].concat();
            assert_eq!(Request::parse(&frame), Some(Request::Sign { key: &key, data: &data }));
            assert_eq!(Request::parse(&frame[..rng.usize(..frame.len())]), None);
            frame.push(0);
            assert_eq!(Request::parse(&frame), None);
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
