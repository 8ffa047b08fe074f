//! Links a login that attaches to tmux with the login in which the tmux server runs. The commands in
//! the server's windows belong to the server's login, and their output goes to the client's.

use base::sync;
use host::{peer::Peer, procfs::Process, programs, registry::Registry};
use rpc::{
    Client,
    proto::{Exec, TmuxAttach, event::What},
};
use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};
use sys::pidfd::PidFd;

/// A client is examined this often until it has connected. One that only sends a command to the
/// server has usually exited by the first time.
const CHECK_INTERVAL: Duration = Duration::from_millis(100);
const MAX_CHECKS: usize = 100;
const MAX_WATCHED_CLIENTS: usize = 64;
/// A client's socket is among its first descriptors.
const MAX_DESCRIPTORS: usize = 64;

pub struct TmuxLinks {
    client: Arc<Client>,
    registry: Registry,
    watched: AtomicUsize,
}

impl TmuxLinks {
    pub fn new(client: Arc<Client>, registry: Registry) -> Arc<Self> {
        Arc::new(Self { client, registry, watched: 0.into() })
    }

    pub fn note_exec(self: &Arc<Self>, process: Process, exec: &Exec) {
        if !programs::is_named(&exec.command, "tmux") {
            return;
        }
        let Ok(handle) = PidFd::open(process.0) else { return };
        let links = self.clone();
        let watch = move || {
            links.watch(process, &handle);
            links.watched.fetch_sub(1, Ordering::Relaxed);
        };
        if self.watched.fetch_add(1, Ordering::Relaxed) >= MAX_WATCHED_CLIENTS
            || sync::spawn("tmux", watch).is_err()
        {
            self.watched.fetch_sub(1, Ordering::Relaxed);
        }
    }

    fn watch(&self, process: Process, handle: &PidFd) {
        let checks = (0..MAX_CHECKS).take_while(|_| !handle.exits_within(CHECK_INTERVAL));
        let Some(server) = checks.filter_map(|_| server_of(process, handle)).next() else { return };
        let login = server.inspect(|server| self.registry.login_of(server).flatten());
        if let Some(login) = login.filter(|login| login.id != self.client.login().session) {
            let pid = process.0.as_raw() as u32;
            let attach =
                TmuxAttach { pid, server_user: login.name().into(), server_session: login.id };
            self.client.record(self.client.event(What::Attach(attach)));
        }
    }
}

/// The tmux process that listens on the socket to which `client` is connected.
fn server_of(client: Process, handle: &PidFd) -> Option<Peer> {
    let is_socket =
        |fd: &i32| client.link(&format!("fd/{fd}")).is_ok_and(|to| to.starts_with(b"socket:"));
    let is_tmux = |peer: &Peer| {
        peer.inspect(|peer| peer.link("exe").ok()).is_some_and(|program| {
            // The package may have been upgraded since the server started.
            programs::is_named(program.strip_suffix(b" (deleted)").unwrap_or(&program), "tmux")
        })
    };
    let sockets = client.descriptors().ok()?.into_iter().take(MAX_DESCRIPTORS).filter(is_socket);
    sockets.filter_map(|fd| Peer::of(handle.duplicate(fd).ok()?).ok()).find(is_tmux)
}
