//! The supervisor's life: serve until the shell's last descendant is gone, and leave the records
//! in order.

use super::{
    LoginPlan,
    front::{FrontChannel, FrontMessage, shell_code},
    reaper::{Children, Reaper, Wakeup},
    shell_process::{self, InheritedProcessState},
    startup, systemd_scope,
};
use crate::{
    base::logging::print_error,
    config::{
        wrapper::OnShellExit,
        wrapper_flags::{FAILURE, PROGRAM},
    },
    host::{
        process_tree,
        registry::{Entry, Registry},
    },
    rpc::{
        Client,
        proto::{End, event::What},
        undelivered,
    },
    sys::{self, pidfd::PidFd, process::exit_now},
    wrapper::{agent::Guard, exec::Pipeline, privilege::Privilege, terminal::Relay},
};
use std::{
    os::{fd::AsFd, unix::process::ExitStatusExt},
    process::ExitStatus,
    sync::Arc,
    time::{Duration, Instant},
};

/// How long a logout waits for its records to reach the daemon. The rest is done behind its back.
pub const LOGOUT_TIMEOUT: Duration = Duration::from_millis(250);
const KILL_GRACE: Duration = Duration::from_secs(2);

pub struct Session {
    pub pipeline: Arc<Pipeline>,
    pub reaper: Arc<Reaper>,
    pub shell: PidFd,
    pub shell_leads_session: bool,
    pub registry: Registry,
    pub entry: Entry,
    pub guard: Option<Arc<Guard>>,
    pub relay: Option<Relay>,
}

pub fn run(mut plan: LoginPlan, process_state: InheritedProcessState, front: FrontChannel) -> ! {
    match startup::start(&mut plan, process_state, &front) {
        Ok(session) => session.live(&plan, front),
        Err(error) => {
            print_error(PROGRAM, error);
            // The child has seen its socket close, and leaves.
            let _ = sys::process::wait(None, 0);
            front.send(FrontMessage::Finished(ExitStatus::from_raw(i32::from(FAILURE) << 8)));
        }
    }
    exit_now(0)
}

impl Session {
    fn live(self, plan: &LoginPlan, front: FrontChannel) {
        let (mode, client) = (plan.settings.on_shell_exit, &self.pipeline.client);
        let mut front = Some(front);
        let release = |front: &mut Option<FrontChannel>, status| {
            if let Some(front) = front.take() {
                shell_process::close_stderr();
                front.send(FrontMessage::Detached(status));
            }
        };
        let (mut logged_out, mut ending) = (false, None::<Instant>);
        let status = loop {
            let tree = self.reaper.collect();
            match self.reaper.shell_status() {
                Some(status) if tree == Children::Empty => break status,
                Some(status) if !std::mem::replace(&mut logged_out, true) => {
                    self.guard.iter().for_each(|guard| guard.login_has_ended());
                    if mode == OnShellExit::Kill {
                        ending.get_or_insert_with(end_the_tree);
                    } else if mode == OnShellExit::Detach {
                        if let Some(relay) = &self.relay {
                            relay.shell_has_ended(ending);
                        }
                        client.flush(LOGOUT_TIMEOUT);
                        release(&mut front, status);
                    }
                }
                _ => {}
            }
            if let Some(since) = ending {
                process_tree::kill_descendants();
                // What waits for a dead disk cannot die yet, and should not hold up the logout.
                if let Some(status) =
                    self.reaper.shell_status().filter(|_| since.elapsed() > KILL_GRACE)
                {
                    release(&mut front, status);
                }
            }
            let time_limit = match tree {
                Children::HiddenByTracee => Some(Duration::from_millis(1)),
                _ => ending.map(|_| Duration::from_millis(100)),
            };
            match self.reaper.sleep(time_limit, front.as_ref().map(|front| front.0.as_fd())) {
                Wakeup::Children => {}
                Wakeup::Terminate { sender } => {
                    let parser = self.guard.as_ref().and_then(|guard| guard.parser.process());
                    if sender.as_raw() != 1 || !systemd_scope::leave_if_processes_survive(parser) {
                        ending.get_or_insert_with(end_the_tree);
                    }
                }
                // SIGKILL is the one signal that the front cannot pass on.
                Wakeup::FrontGone => {
                    let _ = self.shell.signal(libc::SIGKILL);
                    // sshd sent it to the front's group, which stands for the shell's.
                    if self.shell_leads_session {
                        process_tree::kill_group(self.reaper.shell, plan.identity.credentials.uid);
                    }
                    shell_process::close_stderr();
                    front = None;
                }
            }
        };

        self.guard.iter().for_each(|guard| guard.stop());
        if let Some(relay) = &self.relay {
            relay.close(ending);
        }
        self.registry.remove(&self.entry);
        let mut within = |finish: &dyn Fn(Duration) -> bool| {
            if mode == OnShellExit::Wait || !finish(LOGOUT_TIMEOUT) {
                if mode != OnShellExit::Wait {
                    release(&mut front, status);
                }
                finish(plan.settings.timeout + LOGOUT_TIMEOUT);
            }
        };
        within(&|time_limit| self.pipeline.workers.finish_within(time_limit));
        self.pipeline.exits.record_ended();
        if let Some(relay) = &self.relay {
            within(&|time_limit| relay.flush(time_limit));
            relay.account_for_loss();
        }
        client.record(client.event(What::End(End { exit_status: shell_code(status).into() })));
        within(&|time_limit| client.flush(time_limit));
        save_undelivered_records(plan, client);
        front.inspect(|front| front.send(FrontMessage::Finished(status)));
    }
}

fn end_the_tree() -> Instant {
    process_tree::end_descendants(KILL_GRACE);
    Instant::now()
}

/// Puts what the daemon has not taken where it will find it, or says that it is lost.
pub fn save_undelivered_records(plan: &LoginPlan, client: &Client) {
    let records = client.take_undelivered();
    let count = records.len();
    let left = match plan.privilege {
        _ if records.is_empty() => Ok(()),
        Privilege::None => Err(error!("the daemon is out of reach")),
        _ => undelivered::leave(&plan.settings.endpoint, client.login(), records),
    };
    if let Err(why) = left {
        tracing::warn!(
            "{count} audit records of session {} are lost: {why}",
            client.login().session
        );
    }
}
