//! Records a confined command that fails, and tells its user of the confinement. The kernel's own
//! error looks like a fault of the file or the disk.

use super::{exits, stays_inside::stays_inside, user_message};
use base::{
    sync::{self, Waitable},
    text::sanitized,
};
use command::running::{RunningProgram, RunningPrograms};
use host::{
    procfs::Process,
    programs::{self, Fact},
};
use nix::{poll::PollFlags, unistd::geteuid};
use rpc::{
    Client, RecordedBy, monotonic_micros,
    proto::{ConfinedFailure, Event, Exec, Exit, Verdict, event::What},
};
use std::{collections::HashMap, fs::File, io::IsTerminal, sync::Arc, time::Duration};
use sys::{credentials::Credentials, descriptor::ready, pidfd::PidFd};

/// Beyond this many at once, a failure has only its exit record.
const MAX_WATCHED: usize = 64;
/// A command may close its standard error and go on, and a reader must then see the end. Under sudo
/// it would not anyway.
const HOLD_WITHOUT_SUDO: Duration = Duration::from_secs(1);
const TIMEOUT: Duration = Duration::from_secs(1);

pub struct ConfinedFailures {
    client: Arc<Client>,
    user: Credentials,
    /// The commands that have not been dealt with, by the `seq` of their execs.
    watched: Waitable<HashMap<u64, Arc<PidFd>>>,
}

struct Watched {
    process: Process,
    handle: Arc<PidFd>,
    exit: Exit,
    stderr: Option<File>,
    is_under_sudo: bool,
    exec: Exec,
    permission: Verdict,
}

impl ConfinedFailures {
    pub fn new(client: Arc<Client>, user: Credentials) -> Self {
        Self { client, user, watched: Waitable::default() }
    }

    /// The process must be stopped. A helper's failure is left to the command that starts it.
    pub fn watch(
        self: &Arc<Self>,
        process: Process,
        exec: &Exec,
        (program, all): (&RunningProgram, &RunningPrograms),
    ) {
        let Some(permission) = program.confined_by.as_deref().filter(|_| !exec.confined) else {
            return;
        };
        let Ok(handle) = PidFd::open(process.0).map(Arc::new) else { return };
        let is_sudo =
            |above: &Process| all.of(*above).is_some_and(|one| one.executable.is_setuid_root);
        let ancestors = process.self_and_ancestors().skip(1).map(|(above, _)| above);
        let sudo = ancestors.take_while(is_sudo).last();
        // A terminal that sudo has made is gone as soon as the command is.
        let stderr = user_message::stderr_of(process).and_then(|own| match sudo {
            Some(sudo) if own.is_terminal() => user_message::stderr_of(sudo),
            // A line that comes late could land in the middle of other data there.
            _ if own.metadata().is_ok_and(|found| found.is_file()) => None,
            _ => Some(own),
        });
        let Exec { cwd, run_as, as_other, file_args, .. } = exec;
        let exit = exits::of_exec(exec, program.seq, monotonic_micros());
        let Exit { command, args, called, .. } = exit.clone();
        let (cwd, run_as, as_other, file_args) =
            (cwd.clone(), *run_as, *as_other, file_args.clone());
        let exec =
            Exec { command, args, called, cwd, run_as, as_other, file_args, ..Exec::default() };
        let (seq, is_under_sudo, permission) = (program.seq, sudo.is_some(), permission.clone());
        if self
            .watched
            .change(|all| all.len() < MAX_WATCHED && all.insert(seq, handle.clone()).is_none())
        {
            let one = Watched { process, handle, exit, stderr, is_under_sudo, exec, permission };
            let this = self.clone();
            let work = move || {
                this.await_exit(one);
                this.watched.change(|all| all.remove(&seq));
            };
            if sync::spawn("confined", work).is_err() {
                self.watched.change(|all| all.remove(&seq));
            }
        }
    }

    /// Waits until every command that has ended is dealt with. Returns false on a timeout.
    pub fn finish_within(&self, timeout: Duration) -> bool {
        let is_done = |all: &HashMap<u64, Arc<PidFd>>| all.values().all(|one| one.is_alive());
        is_done(&self.watched.wait_at_most(timeout, is_done))
    }

    fn await_exit(&self, mut one: Watched) {
        if !one.is_under_sudo && !one.handle.exits_within(HOLD_WITHOUT_SUDO) {
            one.stderr.take_if(|stderr| !stderr.is_terminal());
        }
        while ready(&*one.handle, PollFlags::POLLIN, None).is_empty() {}
        let exit =
            exits::completed(one.exit, one.process, exits::status_of(one.process, &one.handle));
        let exec_seq = exit.exec_seq;
        let status = exit.exit_status.or_else(|| {
            self.client.ask(&Event::now(What::Exit(exit)), RecordedBy::Caller).exit_status
        });
        let Some(exit_status) = status.filter(|status| is_failure(&one.exec.command, *status))
        else {
            return;
        };
        let (exec, permission) = (Some(one.exec.clone()), Some(one.permission.clone()));
        let failure = ConfinedFailure { exec, exec_seq, exit_status, permission };
        self.client.record(self.client.event(What::ConfinedFailure(failure.into())));
        let as_user = geteuid().is_root().then(|| self.user.use_for_file_access()).transpose();
        let Verdict { rule, confinement, .. } = one.permission;
        if let (Some(stderr), Some(confinement), Ok(_user)) = (one.stderr, confinement, as_user)
            && !stays_inside(&one.exec, &confinement)
        {
            let name = sanitized(&one.exec.command);
            let line = format!(
                "{name}: exited with {exit_status}; rule {rule} confines it to: {confinement} (see `sessionctl why`)"
            );
            user_message::write(stderr, &line, TIMEOUT);
        }
    }
}

/// A signal is none, nor is a status by which the program only says "no".
fn is_failure(command: &[u8], status: u32) -> bool {
    let is_an_answer = |fact| matches!(fact, Fact::AnswersWithStatusUpTo(most) if status <= most);
    (1..128).contains(&status) && !programs::facts(command).any(is_an_answer)
}

#[cfg(test)]
mod tests {
    use super::is_failure;

    #[test]
    fn no_match_and_a_closed_pipe_are_no_failures() {
        let failing = |name: &str| [0, 1, 2, 141].map(|status| is_failure(name.as_bytes(), status));
        assert_eq!(failing("/usr/bin/cat"), [false, true, true, false]);
        assert_eq!(failing("/usr/bin/grep"), [false, false, true, false]);
    }
}
