//! The run-time directory, in which supervisors make themselves known to each other and to
//! `sessionctl`. Everyone may read it, as everyone may run `who`; only its owner writes.

use super::{paths::FileId, procfs::Process, root_files::RootPath};
use base::error::{Context, Result};
use nix::unistd::{Pid, geteuid};
use serde::{Deserialize, Serialize};
use std::{
    collections::HashSet,
    fs,
    path::{Path, PathBuf},
};
use sys::pidfd::PidFd;

pub const SYSTEM_DIR: &str = "/run/session-wrapper";

#[derive(Debug, Clone)]
pub struct Registry {
    dir: RootPath,
    /// This process's own entry, which it need not read.
    own: Option<LoginEntry>,
}

/// One supervised login. Supervisors of two releases run side by side after an upgrade, so a new
/// field needs a default.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct LoginEntry {
    pub id: String,
    pub user: String,
    pub uid: u32,
    /// The supervisor's pid and start time.
    pub pid: i32,
    pub pid_started: u64,
    pub started: String,
    pub profile: String,
    pub port: String,
    pub remote_address: String,
    /// False for a wrapper that was started by hand, or by cron.
    pub by_sshd: bool,
    pub terminal: Option<PathBuf>,
    pub agent: Option<ForwardedAgent>,
    /// The supervisor's `Login.revision`.
    #[serde(default)]
    pub revision: u32,
    /// Who opened the SSH connection behind this login. After su or sudo, that is not `user`.
    pub ssh_user: Option<String>,
    /// Who is behind it, if `user` is a shared account.
    pub person: Option<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ForwardedAgent {
    pub path: PathBuf,
    pub file: FileId,
}

impl LoginEntry {
    pub fn supervisor(&self) -> Option<PidFd> {
        Process(Pid::from_raw(self.pid)).open_pidfd(self.pid_started)
    }

    /// The name under which rules and records know the login.
    pub fn name(&self) -> &str {
        self.person.as_ref().unwrap_or(&self.user)
    }

    /// Whether both logins were made under one name. The uid is not enough, as names can share one.
    pub fn has_account_of(&self, other: &LoginEntry) -> bool {
        self.uid == other.uid && self.user == other.user
    }

    pub fn has_user_of(&self, other: &LoginEntry) -> bool {
        self.has_account_of(other) && self.person == other.person
    }
}

impl Registry {
    pub fn system() -> Self {
        Self { dir: RootPath::fixed(SYSTEM_DIR), own: None }
    }

    /// The per-user registry of an unprivileged wrapper.
    pub fn personal() -> Self {
        Self {
            dir: RootPath::fixed("/tmp").entry(&format!("session-wrapper-{}", geteuid())),
            own: None,
        }
    }

    /// Whether only root and we can change the directory. Anyone can create one in /tmp, and list a
    /// process of their choice in it.
    pub fn is_trustworthy(&self) -> bool {
        crate::paths::PathWalk::new(&self.dir)
            .check_only_changeable_by(|owner| owner == 0 || owner == geteuid().as_raw())
            .is_ok()
    }

    pub fn prepare(&self) -> Result<()> {
        self.dir.make_directory(0o755)?;
        self.dir.entry("sessions").make_directory(0o755)
    }

    fn file(&self, pid: i32) -> RootPath {
        self.dir.entry("sessions").entry(&format!("{pid}.json"))
    }

    /// The directory for the agent sockets of one user's logins.
    pub fn agent_directory(&self, uid: u32, user: &str) -> RootPath {
        self.dir.entry(&format!("agent-{uid}-{}", digest(user)))
    }

    /// Lists the login that this process supervises.
    pub fn add(&mut self, entry: &LoginEntry) -> Result<()> {
        self.own = Some(entry.clone());
        let file = self.file(entry.pid);
        file.write_atomically(&serde_json::to_vec(entry).context(file.display())?, 0o644)
            .context(file.display())
    }

    pub fn remove(&self, entry: &LoginEntry) {
        let _ = self.file(entry.pid).remove();
    }

    fn own(&self, pid: i32) -> Option<LoginEntry> {
        self.own.as_ref().filter(|own| own.pid == pid).cloned()
    }

    fn read(&self, pid: i32) -> Option<LoginEntry> {
        self.own(pid).or_else(|| serde_json::from_slice(&self.file(pid).read().ok()?).ok())
    }

    /// The login that the process `pid` supervises. A killed supervisor leaves its file behind.
    pub fn get(&self, pid: i32) -> Option<LoginEntry> {
        // With `hidepid` a user cannot see a supervisor's start time, only that the id is in use.
        let is_live = |entry: &LoginEntry| match Process(Pid::from_raw(pid)).stat() {
            Ok(stat) => stat.started == entry.pid_started && !stat.has_exited(),
            Err(_) => PidFd::open(Pid::from_raw(pid)).is_ok(),
        };
        self.own(pid).or_else(|| self.read(pid).filter(is_live))
    }

    /// The logins whose supervisors have a file `PID.extension` in `dir`, the newest first.
    pub fn listed_in(&self, dir: &Path, extension: &str) -> Vec<LoginEntry> {
        let pid =
            |file: fs::DirEntry| file.file_name().to_str()?.strip_suffix(extension)?.parse().ok();
        let pids = fs::read_dir(dir).into_iter().flatten().flatten().filter_map(pid);
        let mut entries: Vec<LoginEntry> = pids.filter_map(|pid| self.get(pid)).collect();
        entries.sort_by(|a, b| b.started.cmp(&a.started));
        entries
    }

    pub fn all(&self) -> Vec<LoginEntry> {
        self.listed_in(&self.dir.join("sessions"), ".json")
    }

    pub fn open_ids(&self) -> HashSet<String> {
        self.all().into_iter().map(|entry| entry.id).collect()
    }

    /// The login that a process belongs to, if any. A supervisor is a subreaper, so its descendants
    /// always keep it as an ancestor. The outer `None` means that the lookup failed.
    pub fn login_of(&self, process: Process) -> Option<Option<LoginEntry>> {
        // An ancestor that exits cuts the walk short. That must not count as "in no login".
        (0..4).find_map(|_| {
            for (ancestor, stat) in process.self_and_ancestors() {
                let login = self
                    .read(ancestor.0.as_raw())
                    .filter(|entry| entry.pid_started == stat.started);
                if login.is_some() || stat.parent.as_raw() == 0 {
                    return Some(login);
                }
            }
            None
        })
    }
}

pub fn random_id<const BYTES: usize>() -> Result<String> {
    let mut bytes = [0; BYTES];
    ring::rand::SecureRandom::fill(&ring::rand::SystemRandom::new(), &mut bytes)
        .context("no random numbers")?;
    Ok(base::text::hex(&bytes))
}

/// A short file name for any text.
pub fn digest(text: &str) -> String {
    base::text::sha256_hex(text)[..24].into()
}
