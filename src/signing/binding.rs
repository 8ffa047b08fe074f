//! `session-bind@openssh.com`: a host's signed word that a connection to it exists.

use super::frame::{Bind, plain_key};
use crate::{base::sync::lock, command::images::ImageId};
use signature::Verifier;
use ssh_key::{PublicKey, Signature};
use std::{collections::VecDeque, sync::Mutex};

/// Both as in OpenSSH's agent.
const MAX_HOPS: usize = 16;
const MAX_SESSION_BYTES: usize = 128;
const MAX_REMEMBERED: usize = 4096;

/// A binding whose signature has been verified.
pub struct Binding {
    /// As the host sent it, which may be a certificate.
    pub host_key: Vec<u8>,
    pub session: Vec<u8>,
    pub forwarding: bool,
}

/// The sessions that were bound lately.
#[derive(Default)]
pub struct Seen(Mutex<VecDeque<Sighting>>);

struct Sighting {
    session: Vec<u8>,
    sender: Option<ImageId>,
    for_login: bool,
}

impl Seen {
    /// `earlier` are the bindings of the same connection, and `sender` the program that sent it.
    pub fn verify(
        &self,
        bind: &Bind,
        earlier: &[Binding],
        sender: Option<ImageId>,
    ) -> Result<Binding, &'static str> {
        if earlier.iter().any(|hop| !hop.forwarding || hop.session == bind.session) {
            return Err("the connection is bound already");
        }
        if earlier.len() >= MAX_HOPS || bind.session.len() > MAX_SESSION_BYTES {
            return Err("too many hops, or too long a session id");
        }
        let key = plain_key(bind.host_key)
            .and_then(|key| PublicKey::from_bytes(&key).ok())
            .ok_or("the host key is of an unsupported kind")?;
        let signature =
            Signature::try_from(bind.signature).map_err(|_| "the signature is malformed")?;
        key.key_data()
            .verify(bind.session, &signature)
            .map_err(|_| "the host did not sign this")?;

        // ssh binds a session once to log in, and again each time that it forwards the agent.
        let mut seen = lock(&self.0);
        let for_login = !bind.forwarding;
        match seen.iter_mut().find(|earlier| earlier.session == bind.session) {
            Some(earlier) if earlier.sender != sender || (earlier.for_login && for_login) => {
                return Err("it is a replay");
            }
            Some(earlier) => earlier.for_login |= for_login,
            None => {
                seen.truncate(MAX_REMEMBERED - 1);
                seen.push_front(Sighting { session: bind.session.into(), sender, for_login });
            }
        }
        Ok(Binding {
            host_key: bind.host_key.into(),
            session: bind.session.into(),
            forwarding: bind.forwarding,
        })
    }
}
