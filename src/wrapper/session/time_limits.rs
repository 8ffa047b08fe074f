//! Enforces the `timeout` and `idletime` of a TACACS+ server's shell profile.

use crate::terminal::Endpoints;
use base::{
    error::{Context, Result},
    sync,
};
use config::{wrapper::OnShellExit, wrapper_flags::PROGRAM};
use host::procfs::Process;
use nix::unistd::Pid;
use rpc::proto::Verdict;
use std::{
    fs::File,
    hash::{DefaultHasher, Hash, Hasher},
    io::{IsTerminal, Write, stdin},
    os::{fd::AsFd, unix::fs::MetadataExt},
    time::{Duration, Instant},
};
use sys::pidfd::PidFd;

/// How often the limits are checked. The kernel updates a terminal's times only every 8 s.
const CHECK_INTERVAL: Duration = Duration::from_secs(4);
const NOTICE_TIMEOUT: Duration = Duration::from_secs(1);
const HANG_UP_GRACE: Duration = Duration::from_secs(2);

struct LimitWatcher {
    timeout_minutes: u32,
    idle_minutes: u32,
    shell: PidFd,
    terminal: Option<File>,
    on_shell_exit: OnShellExit,
}

/// The shell's terminal as an open file. Its name is not used, since the caller can choose it.
pub fn terminal_of(endpoints: Option<&Endpoints>) -> Option<File> {
    match endpoints.and_then(Endpoints::terminal) {
        Some((inner, _)) => inner.try_clone().ok(),
        None => stdin().as_fd().try_clone_to_owned().ok().map(File::from).filter(File::is_terminal),
    }
}

/// Starts a thread to enforce the limits in the login's verdict, if any, until the shell exits.
pub fn enforce(
    verdict: &Verdict,
    shell: Pid,
    terminal: Option<File>,
    on_shell_exit: OnShellExit,
) -> Result<()> {
    let Verdict { timeout_minutes, idle_minutes, .. } = *verdict;
    if timeout_minutes == 0 && idle_minutes == 0 {
        return Ok(());
    }
    let shell = PidFd::open(shell).context("cannot start")?;
    let watcher = LimitWatcher { timeout_minutes, idle_minutes, shell, terminal, on_shell_exit };
    sync::spawn("limits", move || watcher.run()).context("cannot start")?;
    Ok(())
}

fn has_passed(minutes: u32, since: Instant) -> bool {
    minutes > 0 && since.elapsed().as_secs() >= 60 * u64::from(minutes)
}

impl LimitWatcher {
    fn run(self) {
        let began = Instant::now();
        let (mut last_seen, mut last_active) = (None, began);
        while !self.shell.exits_within(CHECK_INTERVAL) {
            if self.idle_minutes > 0 && last_seen != Some(self.activity()) {
                (last_seen, last_active) = (Some(self.activity()), Instant::now());
            }
            if has_passed(self.timeout_minutes, began) {
                return self.end(&format!("has lasted {} min", self.timeout_minutes));
            }
            if has_passed(self.idle_minutes, last_active) {
                return self.end(&format!("has been idle for {} min", self.idle_minutes));
            }
        }
    }

    /// A number that changes when the terminal is read or written. Without a terminal, it changes
    /// when a process of the login starts, ends, reads or writes.
    fn activity(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        if let Some(terminal) = &self.terminal {
            terminal.metadata().ok().map(|file| (file.atime(), file.mtime())).hash(&mut hasher);
        } else {
            for (process, stat) in Process::current().descendants() {
                (stat.started, process.read("io").ok()).hash(&mut hasher);
            }
        }
        hasher.finish()
    }

    fn end(&self, what: &str) {
        let notice = format!("this login {what}, which is the server's limit");
        tracing::warn!("{notice}");
        if let Some(Ok(mut terminal)) = self.terminal.as_ref().map(File::try_clone) {
            // The write has a timeout, since it blocks if the terminal's output is stopped.
            let line = format!("\r\n{PROGRAM}: {notice}\r\n");
            sync::run_for_at_most("notice", NOTICE_TIMEOUT, move || {
                _ = terminal.write_all(line.as_bytes())
            });
        }
        if self.terminal.is_some() && self.on_shell_exit == OnShellExit::Detach {
            // sshd closes the terminal when the shell ends. A tmux server stays, as after a logout.
            let _ = self.shell.signal(libc::SIGHUP);
            self.shell.exits_within(HANG_UP_GRACE);
            let _ = self.shell.signal(libc::SIGKILL);
        } else {
            // Any process of the login could keep the connection open. `SIGTERM` ends them all.
            let _ = sys::process::signal(Pid::this(), libc::SIGTERM);
        }
    }
}
