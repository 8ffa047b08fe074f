//! The supervisor's life: serve until the shell's last descendant is gone, and leave the records
//! in order.

use super::{
    Plan,
    front::{Channel, News, shell_code},
    reaper::{Reaper, Tree, Wakeup},
    shell_process::{self, InheritedProcessState},
    startup, systemd_scope,
};
use crate::{
    base::logging::complain,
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
pub const LOGOUT_PATIENCE: Duration = Duration::from_millis(250);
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

pub fn run(mut plan: Plan, inheritance: InheritedProcessState, front: Channel) -> ! {
    match startup::start(&mut plan, inheritance, &front) {
        Ok(session) => session.live(&plan, front),
        Err(error) => {
            complain(PROGRAM, error);
            // The child has seen its socket close, and leaves.
            let _ = sys::process::wait(None, 0);
            front.send(News::Finished(ExitStatus::from_raw(i32::from(FAILURE) << 8)));
        }
    }
    exit_now(0)
}

impl Session {
    fn live(self, plan: &Plan, front: Channel) {
        let (mode, client) = (plan.settings.on_shell_exit, &self.pipeline.client);
        let mut front = Some(front);
        let release = |front: &mut Option<Channel>, status| {
            if let Some(front) = front.take() {
                shell_process::let_go_of_stderr();
                front.send(News::Detached(status));
            }
        };
        let (mut logged_out, mut ending) = (false, None::<Instant>);
        let status = loop {
            let tree = self.reaper.collect();
            match self.reaper.shell_status() {
                Some(status) if tree == Tree::Drained => break status,
                Some(status) if !std::mem::replace(&mut logged_out, true) => {
                    self.guard.iter().for_each(|guard| guard.login_has_ended());
                    if mode == OnShellExit::Kill {
                        ending.get_or_insert_with(end_the_tree);
                    } else if mode == OnShellExit::Detach {
                        if let Some(relay) = &self.relay {
                            relay.shell_has_ended(ending);
                        }
                        client.flush(LOGOUT_PATIENCE);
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
            let patience = match tree {
                Tree::Obscured => Some(Duration::from_millis(1)),
                _ => ending.map(|_| Duration::from_millis(100)),
            };
            match self.reaper.sleep(patience, front.as_ref().map(|front| front.0.as_fd())) {
                Wakeup::Children => {}
                Wakeup::Terminate { sender } => {
                    let reader = self.guard.as_ref().and_then(|guard| guard.reader.process());
                    if sender.as_raw() != 1 || !systemd_scope::leave_for_survivors(reader) {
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
                    shell_process::let_go_of_stderr();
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
            if mode == OnShellExit::Wait || !finish(LOGOUT_PATIENCE) {
                if mode != OnShellExit::Wait {
                    release(&mut front, status);
                }
                finish(plan.settings.timeout + LOGOUT_PATIENCE);
            }
        };
        within(&|patience| self.pipeline.workers.finish_within(patience));
        self.pipeline.exits.record_ended();
        if let Some(relay) = &self.relay {
            within(&|patience| relay.flush(patience));
            relay.account_for_loss();
        }
        client.record(client.event(What::End(End { exit_status: shell_code(status).into() })));
        within(&|patience| client.flush(patience));
        leave_records(plan, client);
        front.inspect(|front| front.send(News::Finished(status)));
    }
}

fn end_the_tree() -> Instant {
    process_tree::end_descendants(KILL_GRACE);
    Instant::now()
}

/// Puts what the daemon has not taken where it will find it, or says that it is lost.
pub fn leave_records(plan: &Plan, client: &Client) {
    let records = client.abandon();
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
