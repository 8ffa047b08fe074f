//! Verifies `session-bind@openssh.com`, in which a host's signature ties an agent connection to an
//! SSH session with that host.

use super::frame::{Bind, plain_key};
use crate::{base::sync::lock, command::running::RunningProgramId};
use signature::Verifier;
use ssh_key::{PublicKey, Signature};
use std::{collections::VecDeque, sync::Mutex};

/// This limit and the next are those of OpenSSH's agent.
const MAX_HOPS: usize = 16;
const MAX_SESSION_BYTES: usize = 128;
const MAX_REMEMBERED: usize = 4096;

/// A binding whose signature has been verified.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Binding {
    /// The key as the host sent it, which may be a certificate.
    #[prost(bytes, tag = 1)]
    pub host_key: Vec<u8>,
    #[prost(bytes, tag = 2)]
    pub session: Vec<u8>,
    #[prost(bool, tag = 3)]
    pub forwarding: bool,
}

impl Binding {
    pub fn verify(bind: &Bind) -> Result<Self, &'static str> {
        if bind.session.len() > MAX_SESSION_BYTES {
            return Err("too long a session id");
        }
        let key = plain_key(bind.host_key)
            .and_then(|key| PublicKey::from_bytes(&key).ok())
            .ok_or("the host key is of an unsupported kind")?;
        let signature =
            Signature::try_from(bind.signature).map_err(|_| "the signature is malformed")?;
        key.key_data()
            .verify(bind.session, &signature)
            .map_err(|_| "the host did not sign this")?;
        Ok(Self {
            host_key: bind.host_key.into(),
            session: bind.session.into(),
            forwarding: bind.forwarding,
        })
    }
}

pub enum Hop {
    New,
    /// The connection already has this exact binding, which ssh-agent treats as success.
    Repeated,
}

/// The recently bound sessions, which are kept to detect replays.
#[derive(Default)]
pub struct SeenBindings(Mutex<VecDeque<BindingOrigin>>);

struct BindingOrigin {
    session: Vec<u8>,
    sender: Option<RunningProgramId>,
    for_login: bool,
}

impl SeenBindings {
    /// Checks a new binding against `earlier`, the bindings of the same connection, and against
    /// replays. `sender` is the program that sent it.
    pub fn admit(
        &self,
        bind: &Binding,
        earlier: &[Binding],
        sender: Option<RunningProgramId>,
    ) -> Result<Hop, &'static str> {
        if earlier.iter().all(|hop| hop.forwarding) && earlier.contains(bind) {
            return Ok(Hop::Repeated);
        }
        if earlier.iter().any(|hop| !hop.forwarding || hop.session == bind.session) {
            return Err("the connection is bound already");
        }
        if earlier.len() >= MAX_HOPS {
            return Err("too many hops");
        }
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
                seen.push_front(BindingOrigin { session: bind.session.clone(), sender, for_login });
            }
        }
        Ok(Hop::New)
    }
}
