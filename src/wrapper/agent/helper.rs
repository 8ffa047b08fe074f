//! Starts programs such as `tmux` and `confirm_command` for the user. They run as the user, under a
//! seccomp filter that the same pipeline serves, so they cannot be used to escape supervision.

use crate::{exec::Pipeline, privilege::Identity};
use base::sync;
use host::filter::{ConfinedCalls, Debuggers, LoginMounts, confine};
use nix::{poll::PollFlags, sys::signal::SigSet, unistd::Pid};
use std::{
    io::{self, Read},
    os::{fd::OwnedFd, unix::net::UnixStream},
    process::{Child, Command, Stdio},
    sync::Arc,
    time::{Duration, Instant},
};
use sys::{descriptor, pidfd::PidFd, seccomp::Listener};

pub struct Helpers {
    pub pipeline: Arc<Pipeline>,
    pub identity: Identity,
    pub rulesets: Arc<[OwnedFd]>,
}

/// A running helper. Dropping it kills its process group.
pub struct Helper {
    child: Child,
    handle: PidFd,
}

impl Helpers {
    /// `command` names its program by an absolute path.
    pub fn start(&self, mut command: Command, stdout: Stdio) -> io::Result<Helper> {
        let (ours, theirs) = UnixStream::pair()?;
        let pipeline = self.pipeline.clone();
        sync::spawn("helper", move || {
            if let Ok(Some((_, Some(listener)))) = descriptor::receive(ours) {
                pipeline.serve_helper(&Listener(listener));
            }
        })?;
        let Identity { name, home, credentials, needs_switch, .. } = self.identity.clone();
        let rulesets = self.rulesets.clone();
        sys::process::before_exec(&mut command, move || {
            nix::unistd::setsid()?;
            confine(
                &theirs,
                &rulesets,
                Debuggers::Forbidden,
                LoginMounts::Ordinary,
                ConfinedCalls::Unreported,
                true,
            )?;
            if needs_switch {
                credentials.switch_permanently()?;
            }
            Ok(SigSet::empty().thread_set_mask()?)
        });
        command
            .env("PATH", "/usr/local/bin:/usr/bin:/bin")
            .env("USER", name)
            .envs(home.map(|home| ("HOME", home)));
        let mut child =
            command.stdin(Stdio::null()).stdout(stdout).stderr(Stdio::null()).spawn()?;
        // `spawn` returns just before the ptrace exec stop, which the tracing thread must collect.
        // So the child is not waited for until its pidfd shows that it has exited.
        match PidFd::open(Pid::from_raw(child.id() as i32)) {
            Ok(handle) => Ok(Helper { child, handle }),
            Err(errno) => child.kill().and_then(|()| child.wait()).and(Err(errno.into())),
        }
    }

    /// Returns the first line that `command` prints within `timeout`.
    pub fn first_line(&self, command: Command, timeout: Duration) -> Option<Vec<u8>> {
        let mut helper = self.start(command, Stdio::piped()).ok()?;
        let (mut stdout, deadline) = (helper.child.stdout.take()?, Instant::now() + timeout);
        let (mut output, mut chunk) = (Vec::new(), [0; 256]);
        while output.len() < 4096 && !output.contains(&b'\n') {
            let ready = descriptor::ready(
                &stdout,
                PollFlags::POLLIN,
                Some(deadline.saturating_duration_since(Instant::now())),
            );
            let count = (!ready.is_empty())
                .then(|| stdout.read(&mut chunk).ok())?
                .filter(|count| *count > 0)?;
            output.extend(&chunk[..count]);
        }
        output.split(|byte| *byte == b'\n').next().map(Vec::from)
    }
}

impl Helper {
    /// Returns whether the helper succeeded, or `None` while it is running.
    pub fn outcome(&mut self) -> Option<bool> {
        (!self.handle.is_alive()).then(|| self.child.wait().is_ok_and(|status| status.success()))
    }
}

impl Drop for Helper {
    fn drop(&mut self) {
        if self.handle.is_alive() {
            let _ = sys::process::signal(Pid::from_raw(-(self.child.id() as i32)), libc::SIGKILL);
        }
        self.handle.exits_within(Duration::from_secs(5));
        let _ = self.child.try_wait();
    }
}
