//! The wire format (RFC 8907, sections 4, 6 and 7).

use base::text::{to_printable, to_utf8, truncated};
use md5::{Digest, Md5};
use rpc::{
    attribute::{Attribute, MAX_ARGUMENTS, MAX_FIELD_BYTES, to_ascii},
    proto::{Authentication, Login},
};
use serde::{Deserialize, Serialize};

pub const HEADER_BYTES: usize = 12;
/// The largest body that a reply's own length fields can describe.
pub const MAX_REPLY_BYTES: usize = 6 + 2 * 65_535 + MAX_ARGUMENTS * (1 + MAX_FIELD_BYTES);

pub const VERSION: u8 = 0xc0;
pub const UNENCRYPTED: u8 = 0x01;
pub const SINGLE_CONNECT: u8 = 0x04;
const AUTHORIZATION: u8 = 2;
const ACCOUNTING: u8 = 3;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct PacketHeader {
    pub version: u8,
    pub kind: u8,
    pub sequence: u8,
    pub flags: u8,
    pub session: u32,
    pub length: u32,
}

impl PacketHeader {
    pub fn parse(bytes: [u8; HEADER_BYTES]) -> Self {
        let [version, kind, sequence, flags, s0, s1, s2, s3, length @ ..] = bytes;
        let (session, length) = (u32::from_be_bytes([s0, s1, s2, s3]), u32::from_be_bytes(length));
        Self { version, kind, sequence, flags, session, length }
    }

    /// Obfuscates or deobfuscates a body. The operation is its own inverse.
    pub fn obfuscate(&self, key: &[u8], body: &mut [u8]) {
        let mut seed = Md5::new();
        seed.update(self.session.to_be_bytes());
        seed.update(key);
        seed.update([self.version, self.sequence]);
        let mut pad = seed.clone().finalize();
        for block in body.chunks_mut(pad.len()) {
            block.iter_mut().zip(pad).for_each(|(byte, mask)| *byte ^= mask);
            pad = seed.clone().chain_update(pad).finalize();
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum RequestPurpose {
    Authorize,
    Start,
    Stop,
    /// The RFC's WATCHDOG, which adds information about a task that was already reported.
    Update,
}

/// How the user logged in, as the RFC's `authen_method`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum AuthenMethod {
    None = 0x01,
    Krb5 = 0x02,
    Local = 0x05,
    /// Also used when the method is unknown, since servers expect this value.
    #[default]
    TacacsPlus = 0x06,
}

/// A TACACS+ request. The accounting spool stores this struct, so its fields are a stored format.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct TacacsRequest {
    pub purpose: RequestPurpose,
    pub privilege_level: u8,
    pub user: String,
    pub port: String,
    pub remote_address: String,
    pub args: Vec<String>,
    #[serde(default)]
    pub authen_method: AuthenMethod,
}

impl TacacsRequest {
    pub fn new(purpose: RequestPurpose, login: &Login, args: Vec<String>) -> Self {
        Self {
            purpose,
            privilege_level: login.privilege_level as u8,
            // This is the only field in which the RFC allows UTF-8.
            user: to_printable(login.user.as_bytes()),
            port: to_ascii(login.port.as_bytes()),
            remote_address: to_ascii(login.remote_address.as_bytes()),
            args,
            authen_method: match login.authentication() {
                Authentication::Unknown => AuthenMethod::TacacsPlus,
                Authentication::None => AuthenMethod::None,
                Authentication::Key => AuthenMethod::Local,
                Authentication::Kerberos => AuthenMethod::Krb5,
            },
        }
    }

    /// The fields that ask about the start of a login.
    pub fn login_fields() -> Vec<String> {
        vec!["service=shell".into(), "cmd=".into()]
    }

    pub fn is_about_login(&self) -> bool {
        self.args == ["service=shell", "cmd="]
    }

    pub fn kind(&self) -> u8 {
        if self.purpose == RequestPurpose::Authorize { AUTHORIZATION } else { ACCOUNTING }
    }

    pub fn fits(&self) -> bool {
        self.args.len() <= MAX_ARGUMENTS
            && self.fields().all(|field| field.len() <= MAX_FIELD_BYTES)
    }

    fn fields(&self) -> impl Iterator<Item = &String> {
        [&self.user, &self.port, &self.remote_address].into_iter().chain(&self.args)
    }

    /// Encodes a request that [fits](Self::fits). Without a key, as over TLS, it is not obfuscated.
    pub fn encode(&self, session: u32, single_connect: bool, key: Option<&[u8]>) -> Vec<u8> {
        let fields: Vec<&str> = self
            .fields()
            .take(3 + MAX_ARGUMENTS)
            .map(|field| truncated(field, MAX_FIELD_BYTES))
            .collect();
        let mut body = match self.purpose {
            RequestPurpose::Authorize => vec![],
            RequestPurpose::Start => vec![0x02],
            RequestPurpose::Stop => vec![0x04],
            RequestPurpose::Update => vec![0x08],
        };
        // `authen_type` is ASCII for a password and otherwise unset. `authen_service` is LOGIN.
        let authen_type = u8::from(self.authen_method == AuthenMethod::TacacsPlus);
        body.extend([self.authen_method as u8, self.privilege_level, authen_type, 0x01]);
        let mut lengths: Vec<u8> = fields.iter().map(|field| field.len() as u8).collect();
        lengths.insert(3, (fields.len() - 3) as u8);
        body.extend(lengths);
        body.extend(fields.concat().bytes());

        let flags = if key.is_none() { UNENCRYPTED } else { 0 }
            | if single_connect { SINGLE_CONNECT } else { 0 };
        let header = PacketHeader {
            version: VERSION,
            kind: self.kind(),
            sequence: 1,
            flags,
            session,
            length: body.len() as u32,
        };
        if let Some(key) = key {
            header.obfuscate(key, &mut body);
        }
        [
            &[VERSION, header.kind, 1, flags],
            &session.to_be_bytes(),
            &header.length.to_be_bytes(),
            &body[..],
        ]
        .concat()
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct TacacsReply {
    pub status: u8,
    pub message: String,
    pub args: Vec<Attribute>,
}

impl TacacsReply {
    /// `None` unless the lengths add up exactly, which is the protocol's only check of the key.
    pub fn decode(kind: u8, body: &[u8]) -> Option<Self> {
        let (status, count, message, data, rest) = match (kind, body) {
            (AUTHORIZATION, &[status, count, m0, m1, d0, d1, ref rest @ ..]) => {
                (status, count, [m0, m1], [d0, d1], rest)
            }
            (ACCOUNTING, &[m0, m1, d0, d1, status, ref rest @ ..]) => {
                (status, 0, [m0, m1], [d0, d1], rest)
            }
            _ => return None,
        };
        let (lengths, mut rest) = rest.split_at_checked(count.into())?;
        let mut take = |length: usize| rest.split_off(..length);
        let message = to_utf8(take(u16::from_be_bytes(message).into())?);
        take(u16::from_be_bytes(data).into())?;
        let args: Vec<&[u8]> =
            lengths.iter().map(|length| take((*length).into())).collect::<Option<_>>()?;
        // Do not escape the arguments: if the server echoes ours, they must compare equal.
        let parse = |arg: &&[u8]| Attribute::parse(&String::from_utf8_lossy(arg));
        let args = args.iter().filter(|arg| !arg.is_empty()).map(parse).collect();
        rest.is_empty().then_some(Self { status, message, args })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::Value;
    use testing::{bytes_from, for_seeds};

    fn unhex(text: &Value) -> Vec<u8> {
        let digits = text.as_str().unwrap().as_bytes().chunks(2);
        digits.map(|pair| u8::from_str_radix(str::from_utf8(pair).unwrap(), 16).unwrap()).collect()
    }

    #[test]
    fn packets_captured_from_real_servers_are_reproduced() {
        let exchanges: Vec<Value> =
            serde_json::from_str(include_str!("../../tests/data/tacacs-exchanges.json")).unwrap();
        assert_eq!(exchanges.len(), 15);
        for exchange in exchanges {
            let (sent, got) = (&exchange["request"], &exchange["reply"]);
            let text = |value: &Value| value.as_str().unwrap().to_owned();
            let request = TacacsRequest {
                purpose: match sent["acct_flags"].as_u64() {
                    None => RequestPurpose::Authorize,
                    Some(2) => RequestPurpose::Start,
                    Some(_) => RequestPurpose::Stop,
                },
                privilege_level: sent["priv_lvl"].as_u64().unwrap() as u8,
                user: text(&sent["user"]),
                port: text(&sent["port"]),
                remote_address: text(&sent["rem_addr"]),
                args: sent["args"].as_array().unwrap().iter().map(text).collect(),
                authen_method: AuthenMethod::TacacsPlus,
            };
            let session = u32::from_str_radix(&text(&sent["session_id"]), 16).unwrap();
            let key = exchange["key"]
                .as_str()
                .map(str::as_bytes)
                .filter(|_| sent["flags"].as_u64().unwrap() & 1 == 0);
            let single_connect = sent["flags"].as_u64().unwrap() & 4 != 0;
            assert_eq!(
                request.encode(session, single_connect, key),
                unhex(&exchange["request_hex"]),
                "{}",
                exchange["name"]
            );

            let mut packet = unhex(&exchange["reply_hex"]);
            let (header, body) = packet.split_first_chunk_mut().unwrap();
            let header = PacketHeader::parse(*header);
            assert_eq!(
                (header.session, header.sequence, header.length as usize),
                (session, 2, body.len())
            );
            key.inspect(|key| header.obfuscate(key, body));
            let expected = got["status"].as_str().map(|status| TacacsReply {
                status: [("PASS_ADD", 1), ("SUCCESS", 1), ("PASS_REPL", 2), ("FAIL", 16)]
                    .iter()
                    .find(|known| known.0 == status)
                    .unwrap()
                    .1,
                message: text(&got["server_msg"]),
                args: got["args"]
                    .as_array()
                    .into_iter()
                    .flatten()
                    .map(|arg| Attribute::parse(&text(arg)))
                    .collect(),
            });
            assert_eq!(TacacsReply::decode(header.kind, body), expected, "{}", exchange["name"]);
        }
    }

    #[test]
    fn a_reply_decodes_whole_and_at_no_other_length() {
        for_seeds(|rng| {
            let message = bytes_from(rng, b"a\n\xff", 40);
            let args: Vec<Vec<u8>> = (0..rng.usize(..4))
                .map(|_| [b"k", &bytes_from(rng, b"=*v", 5)[..]].concat())
                .collect();
            let mut body = vec![16, args.len() as u8, 0, message.len() as u8, 0, 0];
            body.extend(
                args.iter().map(|arg| arg.len() as u8).chain(message.clone()).chain(args.concat()),
            );
            let reply = TacacsReply::decode(AUTHORIZATION, &body).unwrap();
            assert_eq!(
                (base::text::unescape(&reply.message), reply.args.len()),
                (message, args.len())
            );
            assert_eq!(TacacsReply::decode(AUTHORIZATION, &body[..rng.usize(..body.len())]), None);
            body.push(rng.u8(..));
            assert_eq!(TacacsReply::decode(AUTHORIZATION, &body), None);
        });
    }
}
