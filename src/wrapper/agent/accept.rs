//! Accepts clients of the agent socket, and hands each over to the supervisor of its own login.

use super::guard::Guard;
use base::sync;
use host::{accounts, peer::Peer, registry::LoginEntry};
use nix::{
    poll::{PollFd, PollFlags, PollTimeout, poll},
    unistd::geteuid,
};
use std::{
    io,
    os::{fd::AsFd, unix::net::UnixStream},
    sync::Arc,
    time::{Duration, Instant},
};
use sys::descriptor::{self, connect_within};

/// The limit for each of the two sockets. Further connections are closed at once.
const MAX_CONNECTIONS: usize = 256;

const HANDOVER_TIMEOUT: Duration = Duration::from_millis(200);

/// The control command that passes a client's connection to another supervisor.
const HANDOVER: u8 = b'H';

#[derive(Clone, Copy)]
enum SocketKind {
    Agent,
    Control,
}

impl Guard {
    pub(super) fn listen(self: &Arc<Self>) -> io::Result<()> {
        if self.sockets.lock.try_lock().is_ok() {
            self.sockets.become_leader()?;
        } else {
            let guard = self.clone();
            sync::spawn("agent-standby", move || {
                if let Err(error) =
                    guard.sockets.lock.lock().and_then(|()| guard.sockets.become_leader())
                {
                    tracing::warn!("cannot take over the agent socket: {error}");
                }
            })?;
        }
        let guard = self.clone();
        sync::spawn("agent-accept", move || {
            loop {
                let mut fds = guard
                    .sockets
                    .listeners
                    .each_ref()
                    .map(|listener| PollFd::new(listener.as_fd(), PollFlags::POLLIN));
                let _ = sys::retry(|| poll(&mut fds, PollTimeout::NONE));
                for socket_kind in [SocketKind::Agent, SocketKind::Control]
                    .into_iter()
                    .filter(|socket_kind| fds[*socket_kind as usize].any() == Some(true))
                {
                    guard.accept(socket_kind);
                }
            }
        })
    }

    fn accept(self: &Arc<Self>, socket_kind: SocketKind) {
        let count = move |guard: &Guard, by: isize| {
            guard.sockets.connections.change(|counts| {
                counts[socket_kind as usize] =
                    counts[socket_kind as usize].saturating_add_signed(by);
                counts[socket_kind as usize]
            })
        };
        let has_room = count(self, 1) <= MAX_CONNECTIONS;
        let accepted = self.sockets.listeners[socket_kind as usize].accept();
        // When descriptors run out the listener stays readable, so sleep to avoid a busy loop.
        let stream = accepted
            .inspect_err(|_| std::thread::sleep(Duration::from_millis(50)))
            .ok()
            .filter(|_| has_room);
        let guard = self.clone();
        let served = stream.map(|(stream, _)| {
            sync::spawn("agent-client", move || {
                match socket_kind {
                    SocketKind::Agent => guard.receive_client(stream, true),
                    SocketKind::Control => guard.receive_control(stream),
                }
                count(&guard, -1);
            })
        });
        if !matches!(served, Some(Ok(()))) {
            count(self, -1);
        }
    }

    fn receive_control(&self, stream: UnixStream) {
        let timeout = Some(Duration::from_secs(5));
        let (Ok(peer), Ok(())) = (
            Peer::of(&stream),
            stream.set_read_timeout(timeout).and(stream.set_write_timeout(timeout)),
        ) else {
            return;
        };
        match descriptor::receive(&stream) {
            Ok(Some((HANDOVER, Some(client)))) if peer.uid == geteuid().as_raw() => {
                drop(stream);
                self.receive_client(client.into(), false);
            }
            Ok(Some((command, None))) => self.serve_control_command(command, &peer, stream),
            _ => {}
        }
    }

    fn receive_client(&self, stream: UnixStream, may_hand_over: bool) {
        let Ok(peer) = Peer::of(&stream) else { return };
        let login = match peer.inspect(|process| Some(self.registry.login_of(process))) {
            Some(Some(login)) => login,
            Some(None) => return self.refuse_other_user(&peer),
            // The client has exited, so it is treated as an unknown process outside any login.
            None => None,
        };
        // A login without a forwarded agent has no control socket. Its clients are served here, or
        // in a shared account by another login of their person.
        let hand_over = |other: &LoginEntry| {
            let control = self.sockets.directory.join(format!("{}.ctl", other.pid));
            connect_within(&control, HANDOVER_TIMEOUT)
                .is_ok_and(|control| descriptor::send(control, HANDOVER, &stream).is_ok())
        };
        if let Some(other) = &login
            && may_hand_over
            && other.pid != self.login.pid
            && other.has_account_of(&self.login)
            && (hand_over(other)
                || (!other.has_user_of(&self.login)
                    && self.logins_like(other).iter().any(hand_over)))
        {
            return;
        }
        if !self.serves(&peer, login.as_ref()) {
            return self.refuse_other_user(&peer);
        }
        self.relay(stream, &peer, login.as_ref());
    }

    fn serves(&self, peer: &Peer, login: Option<&LoginEntry>) -> bool {
        match login {
            // A root process in the user's login is the user under sudo.
            Some(login) => {
                login.has_user_of(&self.login) && (peer.uid == self.login.uid || peer.uid == 0)
            }
            // Outside a login only the uid is known. If names share it, only the first is served.
            None => peer.uid == self.login.uid && accounts::name_of(peer.uid) == self.login.name(),
        }
    }

    /// Stops serving, and leaves the shared socket path working for the user's other logins.
    pub fn stop(&self) {
        let sockets = &self.sockets;
        let sharing = || self.registry.listed_in(&sockets.directory, ".sock");
        if sockets.is_leading() && sharing().iter().all(|login| login.pid == self.login.pid) {
            let _ = sockets.directory.entry("socket").remove();
        } else if sockets.is_leading() {
            let _ = sockets.lock.unlock();
            let deadline = Instant::now() + HANDOVER_TIMEOUT;
            let is_queued = || {
                !descriptor::ready(&sockets.listeners[0], PollFlags::POLLIN, Some(Duration::ZERO))
                    .is_empty()
            };
            while (sockets.is_leading() || is_queued()) && Instant::now() < deadline {
                std::thread::sleep(Duration::from_micros(200));
            }
            // Wait for clients that connected through the old link to be handed over.
            drop(
                sockets.connections.wait_at_most(HANDOVER_TIMEOUT, |counts| {
                    counts[SocketKind::Agent as usize] == 0
                }),
            );
        }
        sockets.remove_files();
    }
}
