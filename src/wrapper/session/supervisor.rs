//! The supervisor's main loop. It serves until the shell's last descendant has exited, and then
//! delivers the remaining records.

use super::{
    front::{FrontChannel, FrontMessage, shell_code},
    plan::LoginPlan,
    reaper::{Children, Reaper, Wakeup},
    shell_process, systemd_scope,
    undelivered::{LOGOUT_TIMEOUT, save_undelivered_records},
};
use crate::{agent::Guard, exec::Pipeline, terminal::Relay};
use config::wrapper::OnShellExit;
use host::{
    process_tree,
    registry::{LoginEntry, Registry},
};
use rpc::proto::{End, event::What};
use std::{
    os::fd::AsFd,
    process::ExitStatus,
    sync::Arc,
    time::{Duration, Instant},
};
use sys::pidfd::PidFd;

const KILL_GRACE: Duration = Duration::from_secs(2);

pub struct Session {
    pub pipeline: Arc<Pipeline>,
    pub reaper: Arc<Reaper>,
    pub shell: PidFd,
    pub shell_leads_session: bool,
    pub registry: Registry,
    pub entry: LoginEntry,
    pub guard: Option<Arc<Guard>>,
    pub relay: Option<Relay>,
}

/// The state of the supervisor's main thread.
struct Supervisor<'a> {
    session: Session,
    plan: &'a LoginPlan,
    /// `None` once the front has been told to exit, or has gone.
    front: Option<FrontChannel>,
    /// When the supervisor began to kill the login's processes, if it has.
    killing_since: Option<Instant>,
}

impl Session {
    pub fn supervise(self, plan: &LoginPlan, front: FrontChannel) {
        let mut supervisor =
            Supervisor { session: self, plan, front: Some(front), killing_since: None };
        let status = supervisor.wait_for_last_process();
        supervisor.finish(status);
    }
}

impl Supervisor<'_> {
    /// Returns the shell's status once no process of the login is left.
    fn wait_for_last_process(&mut self) -> ExitStatus {
        let mut shell_was_running = true;
        loop {
            let children = self.session.reaper.collect();
            let shell_status = self.session.reaper.shell_status();
            match shell_status {
                Some(status) if children == Children::Empty => return status,
                Some(status) if shell_was_running => self.on_shell_exit(status),
                _ => {}
            }
            shell_was_running = shell_status.is_none();
            if let Some(since) = self.killing_since {
                process_tree::kill_descendants();
                // A process that is blocked on a dead disk cannot die, and must not delay logout.
                if let Some(status) = shell_status.filter(|_| since.elapsed() > KILL_GRACE) {
                    self.release_front(status);
                }
            }
            self.wait_for_event(children);
        }
    }

    /// Handles the shell's exit while other processes of the login are still running.
    fn on_shell_exit(&mut self, status: ExitStatus) {
        self.session.guard.iter().for_each(|guard| guard.login_has_ended());
        self.session.pipeline.confined_failures.finish_within(LOGOUT_TIMEOUT);
        match self.plan.settings.supervision.on_shell_exit {
            OnShellExit::Wait => {}
            OnShellExit::Kill => self.begin_killing(),
            OnShellExit::Detach => {
                if let Some(relay) = &self.session.relay {
                    relay.shell_has_ended(self.killing_since);
                }
                self.session.pipeline.client.flush(LOGOUT_TIMEOUT);
                self.release_front(status);
            }
        }
    }

    fn wait_for_event(&mut self, children: Children) {
        let Session { reaper, guard, shell, shell_leads_session, .. } = &self.session;
        let timeout = match children {
            Children::HiddenByTracee => Some(Duration::from_millis(1)),
            _ => self.killing_since.map(|_| Duration::from_millis(100)),
        };
        match reaper.sleep(timeout, self.front.as_ref().map(|front| front.0.as_fd())) {
            Wakeup::Children => {}
            Wakeup::Terminate { sender } => {
                let parser = guard.as_ref().and_then(|guard| guard.agent.parser.process.process());
                let is_from_systemd = sender.as_raw() == 1;
                if !(is_from_systemd && systemd_scope::leave_if_processes_survive(parser)) {
                    self.begin_killing();
                }
            }
            // SIGKILL is the one signal that the front cannot pass on, so it is passed on here.
            Wakeup::FrontGone => {
                let _ = shell.signal(libc::SIGKILL);
                // sshd sent the signal to the front's process group, but meant it for the shell's.
                if *shell_leads_session {
                    process_tree::kill_group(reaper.shell, self.plan.identity.credentials.uid);
                }
                shell_process::close_stderr();
                self.front = None;
            }
        }
    }

    fn begin_killing(&mut self) {
        if self.killing_since.is_none() {
            process_tree::end_descendants(KILL_GRACE);
            self.killing_since = Some(Instant::now());
        }
    }

    /// Lets the front exit with the shell's status, while the supervisor stays behind.
    fn release_front(&mut self, status: ExitStatus) {
        if let Some(front) = self.front.take() {
            shell_process::close_stderr();
            front.send(FrontMessage::Detached(status));
        }
    }

    /// Stops the login's services, and delivers its last records.
    fn finish(mut self, status: ExitStatus) {
        let (pipeline, relay) = (self.session.pipeline.clone(), self.session.relay.take());
        self.session.guard.iter().for_each(|guard| guard.stop());
        pipeline.confined_failures.finish_within(LOGOUT_TIMEOUT);
        relay.iter().for_each(|relay| relay.close(self.killing_since));
        self.session.registry.remove(&self.session.entry);

        self.await_step(status, |timeout| pipeline.workers.finish_within(timeout));
        pipeline.exits.record_ended();
        if let Some(relay) = &relay {
            self.await_step(status, |timeout| relay.flush(timeout));
            relay.report_lost_bytes();
        }
        let client = &pipeline.client;
        client.record(client.event(What::End(End { exit_status: shell_code(status).into() })));
        self.await_step(status, |timeout| client.flush(timeout));
        save_undelivered_records(self.plan, client);
        self.front.inspect(|front| front.send(FrontMessage::Finished(status)));
    }

    /// Waits for one step of the logout. Unless `on_shell_exit` is `wait`, the user waits briefly.
    fn await_step(&mut self, status: ExitStatus, finishes_within: impl Fn(Duration) -> bool) {
        if self.plan.settings.supervision.on_shell_exit != OnShellExit::Wait {
            if finishes_within(LOGOUT_TIMEOUT) {
                return;
            }
            self.release_front(status);
        }
        finishes_within(self.plan.settings.supervision.timeout + LOGOUT_TIMEOUT);
    }
}
