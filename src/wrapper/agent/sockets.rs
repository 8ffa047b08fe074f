//! Listening, and getting each client to the right supervisor.
//!
//! A user has one path, `socket`, for all logins, so that no copy of it in a tmux pane goes stale.
//! It is a link to the socket of whichever supervisor holds the lock; the others wait for that
//! lock. The holder passes each connection on to the supervisor of the process that made it,
//! which is the one that saw its exec.

use super::Guard;
use crate::{
    base::{
        error::{Context, Result},
        sync::{self, Spares, Waitable},
    },
    host::{
        accounts,
        peer::Peer,
        registry::{Entry, Registry},
        root_files::RootPath,
    },
    sys::{
        self,
        descriptor::{self, connect_within},
    },
    wrapper::privilege::Identity,
};
use nix::{
    poll::{PollFd, PollFlags, PollTimeout, poll},
    sys::socket::{setsockopt, sockopt::PassCred},
    unistd::{Pid, geteuid},
};
use std::{
    fs::{self, File},
    io,
    os::{
        fd::AsFd,
        unix::net::{UnixListener, UnixStream},
    },
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, Instant},
};

/// On each of the two sockets. Further connections are closed at once.
const MAX_CONNECTIONS: usize = 256;
const HANDOVER_TIMEOUT: Duration = Duration::from_millis(200);
/// The first byte on the control socket, when a client's connection comes with it.
const HANDOVER: u8 = b'H';

#[derive(Clone, Copy)]
enum SocketKind {
    Agent,
    Control,
}

pub struct Sockets {
    pub directory: RootPath,
    listeners: [UnixListener; 2],
    connections: Waitable<[usize; 2]>,
    lock: File,
}

/// The session's `SSH_AUTH_SOCK`.
pub fn socket_path(registry: &Registry, identity: &Identity) -> PathBuf {
    registry.agent_directory(identity.credentials.uid, &identity.name).join("socket")
}

fn own_name(extension: &str) -> String {
    format!("{}.{extension}", Pid::this())
}

impl Sockets {
    pub fn bind(registry: &Registry, identity: &Identity) -> Result<Self> {
        let directory = registry.agent_directory(identity.credentials.uid, &identity.name);
        registry.prepare()?;
        directory.make_directory(0o755)?;
        let bind = |extension| {
            // Connections inherit this, so even a client's first bytes come with their sender.
            let tell_senders =
                |listener: &_| setsockopt(listener, PassCred, &(extension == "sock"));
            directory.entry(&own_name(extension)).listen_for(identity.credentials.uid, tell_senders)
        };
        let bound = (|| {
            io::Result::Ok(([bind("sock")?, bind("ctl")?], directory.entry("lock").open_private()?))
        })();
        let (listeners, lock) =
            bound.context(format_args!("cannot listen in {}", directory.display()))?;
        Ok(Self { directory, listeners, connections: Waitable::default(), lock })
    }

    fn lead(&self) -> io::Result<()> {
        self.directory.entry("socket").link_to(&own_name("sock"))
    }

    fn is_leading(&self) -> bool {
        fs::read_link(self.directory.join("socket"))
            .is_ok_and(|target| target == Path::new(&own_name("sock")))
    }

    fn withdraw(&self) {
        for extension in ["sock", "ctl"] {
            let _ = self.directory.entry(&own_name(extension)).remove();
        }
    }
}

impl Drop for Sockets {
    fn drop(&mut self) {
        self.withdraw();
    }
}

impl Guard {
    pub(super) fn listen(self: &Arc<Self>) -> io::Result<()> {
        if self.sockets.lock.try_lock().is_ok() {
            self.sockets.lead()?;
        } else {
            let guard = self.clone();
            sync::spawn("agent-standby", move || {
                if let Err(error) = guard.sockets.lock.lock().and_then(|()| guard.sockets.lead()) {
                    tracing::warn!("cannot take over the agent socket: {error}");
                }
            })?;
        }
        let guard = self.clone();
        sync::spawn("agent-accept", move || {
            let threads = Spares::default();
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
                    guard.accept(socket_kind, &threads);
                }
            }
        })
    }

    fn accept(self: &Arc<Self>, socket_kind: SocketKind, threads: &Spares) {
        let count = move |guard: &Guard, by: isize| {
            guard.sockets.connections.change(|counts| {
                counts[socket_kind as usize] =
                    counts[socket_kind as usize].saturating_add_signed(by);
                counts[socket_kind as usize]
            })
        };
        let has_room = count(self, 1) <= MAX_CONNECTIONS;
        let accepted = self.sockets.listeners[socket_kind as usize].accept();
        // Out of descriptors, the listener stays readable.
        let stream = accepted
            .inspect_err(|_| std::thread::sleep(Duration::from_millis(50)))
            .ok()
            .filter(|_| has_room);
        let guard = self.clone();
        let served = stream.map(|(stream, _)| {
            threads.run("agent-client", move || {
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
            Ok(Some((order, None))) => self.obey(order, &peer, stream),
            _ => {}
        }
    }

    fn receive_client(&self, stream: UnixStream, may_hand_over: bool) {
        let Ok(peer) = Peer::of(&stream) else { return };
        let login = match peer.inspect(|process| Some(self.registry.login_of(process))) {
            Some(Some(login)) => login,
            Some(None) => return self.refuse_stranger(&peer),
            // It has exited, and is judged as an unknown process outside any login.
            None => None,
        };
        if !self.serves(&peer, login.as_ref()) {
            return self.refuse_stranger(&peer);
        }
        // A login without a forwarded agent has no socket. Its processes are served here.
        if let Some(other) =
            login.as_ref().filter(|login| may_hand_over && login.pid != self.login.pid)
            && let Ok(control) = connect_within(
                &self.sockets.directory.join(format!("{}.ctl", other.pid)),
                HANDOVER_TIMEOUT,
            )
            && descriptor::send(control, HANDOVER, &stream).is_ok()
        {
            return;
        }
        self.relay(stream, &peer, login.as_ref());
    }

    fn serves(&self, peer: &Peer, login: Option<&Entry>) -> bool {
        match login {
            // Root here is the user under sudo.
            Some(login) => {
                login.has_user_of(&self.login) && (peer.uid == self.login.uid || peer.uid == 0)
            }
            // Outside any login only the uid is known, and that stands for its first name alone.
            None => peer.uid == self.login.uid && accounts::name_of(peer.uid) == self.login.user,
        }
    }

    /// Leaves the path working for the user's other logins.
    pub fn stop(&self) {
        let sockets = &self.sockets;
        if sockets.is_leading() && self.logins().iter().all(|login| login.pid == self.login.pid) {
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
            // Those that came by the old link are on their way to their own supervisors.
            drop(
                sockets.connections.wait_at_most(HANDOVER_TIMEOUT, |counts| {
                    counts[SocketKind::Agent as usize] == 0
                }),
            );
        }
        sockets.withdraw();
    }
}
