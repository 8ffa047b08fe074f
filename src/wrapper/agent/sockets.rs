//! A supervisor's listening sockets, and the link that leads clients to one of them.
//!
//! All of a user's logins share one path, `socket`, so that a copy of it in a tmux pane never goes
//! stale. It is a link to the socket of the leader, the supervisor that holds the lock. The others
//! wait for that lock. The leader hands each connection over to the supervisor of the connecting
//! process, since that supervisor saw its exec.

use crate::privilege::Identity;
use base::{
    error::{Context, Result},
    sync::Waitable,
};
use host::{registry::Registry, root_files::RootPath};
use nix::{
    sys::socket::{setsockopt, sockopt::PassCred},
    unistd::Pid,
};
use std::{
    fs::{self, File},
    io,
    os::unix::net::UnixListener,
    path::{Path, PathBuf},
};

pub struct Sockets {
    pub directory: RootPath,
    pub(super) listeners: [UnixListener; 2],
    pub(super) connections: Waitable<[usize; 2]>,
    pub(super) lock: File,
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
            // Connections inherit `SO_PASSCRED`, so even a client's first bytes carry credentials.
            let pass_credentials =
                |listener: &_| setsockopt(listener, PassCred, &(extension == "sock"));
            directory
                .entry(&own_name(extension))
                .listen_for(identity.credentials.uid, pass_credentials)
        };
        let bound = (|| {
            io::Result::Ok(([bind("sock")?, bind("ctl")?], directory.entry("lock").open_private()?))
        })();
        let (listeners, lock) =
            bound.context(format_args!("cannot listen in {}", directory.display()))?;
        Ok(Self { directory, listeners, connections: Waitable::default(), lock })
    }

    pub(super) fn become_leader(&self) -> io::Result<()> {
        self.directory.entry("socket").link_to(&own_name("sock"))
    }

    pub(super) fn is_leading(&self) -> bool {
        fs::read_link(self.directory.join("socket"))
            .is_ok_and(|target| target == Path::new(&own_name("sock")))
    }

    pub(super) fn remove_files(&self) {
        for extension in ["sock", "ctl"] {
            let _ = self.directory.entry(&own_name(extension)).remove();
        }
    }
}

impl Drop for Sockets {
    fn drop(&mut self) {
        self.remove_files();
    }
}
