//! Verifies `session-bind@openssh.com`, in which a host's signature ties an agent connection to an
//! SSH session with that host.

use super::request::{Bind, plain_key};
use rpc::parser::Binding;
use signature::Verifier;
use ssh_key::{PublicKey, Signature};

/// The limit of OpenSSH's agent.
const MAX_SESSION_BYTES: usize = 128;

pub fn verify(bind: &Bind) -> Result<Binding, &'static str> {
    if bind.session.len() > MAX_SESSION_BYTES {
        return Err("too long a session id");
    }
    let key = plain_key(bind.host_key)
        .and_then(|key| PublicKey::from_bytes(&key).ok())
        .ok_or("the host key is of an unsupported kind")?;
    let signature =
        Signature::try_from(bind.signature).map_err(|_| "the signature is malformed")?;
    key.key_data().verify(bind.session, &signature).map_err(|_| "the host did not sign this")?;
    Ok(Binding {
        host_key: bind.host_key.into(),
        session: bind.session.into(),
        forwarding: bind.forwarding,
    })
}
