//! One client's conversation with the agent, a frame at a time.

use super::{Guard, judge::Asker, upstream::Connection};
use crate::{
    command::images::ImageId,
    host::{peer::Peer, registry::Entry},
    signing::{
        binding::Binding,
        frame::{self, Bind, FAILURE, LIST, Request},
    },
    sys::descriptor::read_with_sender,
};
use std::{
    io::{self, Read},
    os::unix::net::UnixStream,
    sync::atomic::Ordering,
    time::Duration,
};

/// Reads a client's bytes, and notices if another process than the one that connected wrote any.
struct Witness<'a> {
    stream: &'a UnixStream,
    pid: i32,
    all_from_peer: bool,
}

impl Read for Witness<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let (count, sender) = read_with_sender(self.stream, buffer)?;
        self.all_from_peer &= sender == Some(self.pid);
        Ok(count)
    }
}

struct Conversation<'a> {
    guard: &'a Guard,
    /// The client's login, if its agent comes first.
    own_login: Option<i32>,
    /// With the login whose agent it is.
    upstream: Option<(i32, Connection)>,
    /// Logins whose agent has failed this client once.
    failed: Vec<i32>,
    bindings: Vec<Binding>,
    /// The same, to tell the next agent if this one goes.
    binding_frames: Vec<Vec<u8>>,
    /// A hop is missing from the path, so no agent could enforce a key's constraints.
    unverified_hop: bool,
}

impl Guard {
    pub(super) fn relay(&self, stream: UnixStream, peer: &Peer, login: Option<&Entry>) {
        let has_ended =
            |pid: &i32| *pid == self.login.pid && self.login_has_ended.load(Ordering::Relaxed);
        let mut conversation = Conversation {
            guard: self,
            own_login: login.map(|login| login.pid).filter(|pid| !has_ended(pid)),
            upstream: None,
            failed: Vec::new(),
            bindings: Vec::new(),
            binding_frames: Vec::new(),
            unverified_hop: false,
        };
        loop {
            let mut witness =
                Witness { stream: &stream, pid: peer.pid.as_raw(), all_from_peer: true };
            let Ok(frame) = frame::read(&mut witness) else { return };
            let Some(request) = Request::parse(&frame) else { return };
            let asker = Asker { peer, is_sender: witness.all_from_peer, login, stream: &stream };
            let reply = conversation.answer(&asker, request, &frame);
            if frame::write(&stream, reply.as_deref().unwrap_or(FAILURE)).is_err() {
                return;
            }
        }
    }
}

impl Conversation<'_> {
    fn answer(&mut self, asker: &Asker, request: Request, frame: &[u8]) -> Option<Vec<u8>> {
        // A key may be waiting for a touch or a PIN.
        let patient = Some(self.guard.config.sign_timeout_ms.into());
        match request {
            Request::Query => self.pass_on(frame, None),
            Request::Sign { key, data } => {
                // The agent can answer the probe while we decide.
                self.connect(true);
                let bindings = if self.unverified_hop {
                    Err("a hop of the forwarding path is unverified")
                } else {
                    Ok(&self.bindings[..])
                };
                self.guard
                    .may_sign(asker, key, data, bindings)
                    .then(|| self.pass_on(frame, patient))?
            }
            Request::Bind(bind) => self.bind(asker, &bind, frame),
            Request::Manage(operation) => {
                self.guard.may_manage(asker, operation).then(|| self.pass_on(frame, patient))?
            }
            Request::Unknown => None,
        }
    }

    fn bind(&mut self, asker: &Asker, bind: &Bind, frame: &[u8]) -> Option<Vec<u8>> {
        match self.guard.seen_bindings.verify(bind, &self.bindings, asker.peer.inspect(ImageId::of))
        {
            Ok(binding) => {
                // It holds here even if the agent is too old to know the extension.
                let reply = self.pass_on(frame, None);
                self.bindings.push(binding);
                self.binding_frames.push(frame.into());
                reply
            }
            Err(why) => {
                self.unverified_hop |= bind.forwarding;
                self.guard.refuse_binding(asker, bind, why);
                None
            }
        }
    }

    /// Connects to the best agent that is left, unless there is a connection already.
    fn connect(&mut self, probe: bool) {
        if self.upstream.is_some() {
            return;
        }
        // A dead link and a slow key look alike, so something quick goes before a signature.
        let probe = (probe && self.binding_frames.is_empty()).then_some(LIST);
        let preamble: Vec<&[u8]> =
            self.binding_frames.iter().map(Vec::as_slice).chain(probe).collect();
        let mut logins = self.guard.logins();
        logins.retain(|login| !self.failed.contains(&login.pid));
        logins.sort_by_key(|login| Some(login.pid) != self.own_login);
        let patience = self.guard.config.upstream_timeout_ms.into();
        let open = |login: Entry| {
            Some((login.pid, Connection::open(&login.agent?, &preamble, patience).ok()?))
        };
        self.upstream = logins.into_iter().find_map(open);
    }

    /// Gets the answer of the best agent that has one. `long_wait` is for a request that needs it.
    fn pass_on(&mut self, frame: &[u8], long_wait: Option<Duration>) -> Option<Vec<u8>> {
        loop {
            self.connect(long_wait.is_some());
            let (login, mut upstream) = self.upstream.take()?;
            match upstream.catch_up().map(|()| upstream.exchange(frame, long_wait)) {
                Ok(Ok(reply)) => {
                    self.upstream = Some((login, upstream));
                    return Some(reply);
                }
                // The agent is there, and its key was not touched.
                Ok(Err(error))
                    if error.kind() == io::ErrorKind::WouldBlock && long_wait.is_some() =>
                {
                    return None;
                }
                _ => self.failed.push(login),
            }
        }
    }
}
