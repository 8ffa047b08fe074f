//! Relays one client's requests to a forwarded agent, one frame at a time.

use super::{
    authorize::AgentClient,
    bindings::Hop,
    frame::{self, EXTENSION_FAILURE, FAILURE, LIST, RequestKind},
    guard::Guard,
    upstream::AgentConnection,
};
use command::running::RunningProgramId;
use host::{peer::Peer, registry::LoginEntry};
use rpc::parser::{Binding, ExtensionAnswer, agent_question::What, extension_answer::Kind};
use std::{
    io::{self, Read},
    os::unix::net::UnixStream,
    sync::atomic::Ordering,
    time::Duration,
};
use sys::descriptor::read_with_sender;

/// Reads a client's bytes, and notices if another process than the one that connected wrote any.
struct SenderCheckingReader<'a> {
    stream: &'a UnixStream,
    pid: i32,
    all_from_peer: bool,
}

impl Read for SenderCheckingReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let (count, sender) = read_with_sender(self.stream, buffer)?;
        self.all_from_peer &= sender == Some(self.pid);
        Ok(count)
    }
}

struct Conversation<'a> {
    guard: &'a Guard,
    /// The supervisor pid of the client's own login, if that login's agent is to be tried first.
    own_login: Option<i32>,
    /// The current agent connection, with the supervisor pid of the login that forwarded it.
    upstream: Option<(i32, AgentConnection)>,
    /// Logins whose agent has failed this client once.
    failed: Vec<i32>,
    /// Logins whose agent gets the long timeout, because it timed out once or is the last one left.
    slow: Vec<i32>,
    bindings: Vec<Binding>,
    /// The raw frames of `bindings`, which are replayed to the next agent after a failover.
    binding_frames: Vec<Vec<u8>>,
    /// Whether a forwarding hop was refused. No agent could then enforce a key's constraints.
    unverified_hop: bool,
}

impl Guard {
    pub(super) fn relay(&self, stream: UnixStream, peer: &Peer, login: Option<&LoginEntry>) {
        let has_ended =
            |pid: &i32| *pid == self.login.pid && self.login_has_ended.load(Ordering::Relaxed);
        let mut conversation = Conversation {
            guard: self,
            own_login: login.map(|login| login.pid).filter(|pid| !has_ended(pid)),
            upstream: None,
            failed: Vec::new(),
            slow: Vec::new(),
            bindings: Vec::new(),
            binding_frames: Vec::new(),
            unverified_hop: false,
        };
        loop {
            let mut reader = SenderCheckingReader {
                stream: &stream,
                pid: peer.pid.as_raw(),
                all_from_peer: true,
            };
            let Ok(frame) = frame::read(&mut reader) else { return };
            let client =
                AgentClient { peer, is_sender: reader.all_from_peer, login, stream: &stream };
            let Some(reply) = conversation.answer(&client, &frame) else { return };
            if frame::write(&stream, &reply).is_err() {
                return;
            }
        }
    }
}

impl Conversation<'_> {
    /// `None` if the request is malformed, which ends the conversation.
    fn answer(&mut self, client: &AgentClient, frame: &[u8]) -> Option<Vec<u8>> {
        // A key may be waiting for a touch or a PIN.
        let long_wait = Some(self.guard.config.sign_timeout_ms.into());
        Some(match RequestKind::of(frame)? {
            RequestKind::List => self.forward(frame, None),
            RequestKind::Sign => {
                // Connect first, so that the agent answers the probe during authorization.
                self.connect(true);
                let bindings = if self.unverified_hop {
                    Err("a hop of the forwarding path is unverified")
                } else {
                    Ok(&self.bindings[..])
                };
                if self.guard.may_sign(client, frame, bindings)? {
                    self.forward(frame, long_wait)
                } else {
                    FAILURE.into()
                }
            }
            RequestKind::Extension => self.extension(client, frame)?,
            RequestKind::Manage(operation) if self.guard.may_manage(client, operation) => {
                self.forward(frame, long_wait)
            }
            RequestKind::Manage(_) | RequestKind::Unknown => FAILURE.into(),
        })
    }

    fn extension(&mut self, client: &AgentClient, frame: &[u8]) -> Option<Vec<u8>> {
        let parser = &self.guard.agent.parser;
        let Ok::<ExtensionAnswer, _>(answer) = parser.ask(What::Extension(frame.into())) else {
            // The parser process is gone. The next signature is refused too, with the reason.
            return Some(FAILURE.into());
        };
        Some(match answer.kind() {
            Kind::Malformed => return None,
            Kind::Bind => self.bind(client, &answer, frame),
            Kind::Query => {
                let list = self.forward(frame, None);
                parser.ask(What::ExtensionList(list)).unwrap_or(FAILURE.into())
            }
            Kind::Other => {
                // Record the refusal. The client sees an unsupported extension.
                self.guard.may_manage(client, "extension");
                FAILURE.into()
            }
        })
    }

    fn bind(&mut self, client: &AgentClient, bound: &ExtensionAnswer, frame: &[u8]) -> Vec<u8> {
        let sender = client.peer.inspect(RunningProgramId::of);
        let why = match &bound.binding {
            None => bound.refusal.as_str(),
            Some(binding) => {
                match self.guard.seen_bindings.admit(binding, &self.bindings, sender) {
                    Ok(Hop::Repeated) => return self.forward(frame, None),
                    Ok(Hop::New) => {
                        // The guard keeps the binding even if the agent is too old to support it.
                        let reply = self.forward(frame, None);
                        self.bindings.push(binding.clone());
                        self.binding_frames.push(frame.into());
                        return reply;
                    }
                    Err(why) => why,
                }
            }
        };
        self.unverified_hop |= bound.forwarding;
        self.guard.refuse_binding(client, bound, why);
        EXTENSION_FAILURE.into()
    }

    /// Connects to the best agent that is left, unless there is a connection already.
    fn connect(&mut self, probe: bool) {
        if self.upstream.is_some() {
            return;
        }
        // A dead connection and a slow key look alike, so a quick request precedes a signature.
        let probe = (probe && self.binding_frames.is_empty()).then_some(LIST);
        let preamble: Vec<&[u8]> =
            self.binding_frames.iter().map(Vec::as_slice).chain(probe).collect();
        let mut logins = self.guard.logins_like(&self.guard.login);
        logins.retain(|login| !self.failed.contains(&login.pid));
        logins.sort_by_key(|login| {
            (self.slow.contains(&login.pid), Some(login.pid) != self.own_login)
        });
        let (config, identity) = (&self.guard.config, &self.guard.helpers.identity);
        let count = logins.len();
        for (position, login) in logins.into_iter().enumerate() {
            // The last agent gets the long timeout, since there is no other to fail over to.
            if position + 1 == count && !self.slow.contains(&login.pid) {
                self.slow.push(login.pid);
            }
            let timeout = if self.slow.contains(&login.pid) {
                config.sign_timeout_ms.max(config.upstream_timeout_ms)
            } else {
                config.upstream_timeout_ms
            };
            if let Some(agent) = &login.agent
                && let Ok(connection) =
                    AgentConnection::open(agent, identity, &preamble, timeout.into())
            {
                self.upstream = Some((login.pid, connection));
                return;
            }
        }
    }

    /// Forwards a request to the best agent that answers. `long_wait` overrides the usual timeout.
    fn forward(&mut self, frame: &[u8], long_wait: Option<Duration>) -> Vec<u8> {
        loop {
            self.connect(long_wait.is_some());
            let Some((login, mut upstream)) = self.upstream.take() else { return FAILURE.into() };
            let is_silence = |error: &io::Error| error.kind() == io::ErrorKind::WouldBlock;
            match upstream.skip_preamble_replies().map(|()| upstream.exchange(frame, long_wait)) {
                Ok(Ok(reply)) => {
                    self.upstream = Some((login, upstream));
                    return reply;
                }
                // The agent is alive but the user did not touch the key, so do not fail over.
                Ok(Err(error)) if is_silence(&error) && long_wait.is_some() => {
                    return FAILURE.into();
                }
                Ok(Err(error)) | Err(error)
                    if is_silence(&error) && !self.slow.contains(&login) =>
                {
                    self.slow.push(login)
                }
                _ => self.failed.push(login),
            }
        }
    }
}
