//! The `confirm` action, and the control socket over which `sessionctl approve` answers it.

use super::{authorize::AgentClient, guard::Guard};
use base::text::{sanitized, truncated};
use host::{peer::Peer, registry::LoginEntry, root_files::open_as};
use nix::{fcntl::OFlag, poll::PollFlags};
use rpc::{
    Source,
    agent_control::{APPROVE, ControlReply, LIST, PendingConfirmation},
    proto::{AgentUse, Decision, Verdict},
};
use std::{
    collections::BTreeMap,
    io::{IsTerminal, Read, Write},
    os::unix::{fs::MetadataExt, net::UnixStream},
    path::Path,
    process::{Command, Stdio},
    time::{Duration, Instant},
};
use sys::descriptor::ready;

fn summarize(usage: &AgentUse) -> String {
    let process = usage.caller.as_ref().and_then(|caller| caller.process.as_ref());
    let who = process.map_or("an unknown process".into(), |process| {
        format!("{} (pid {})", truncated(&sanitized(&process.executable), 200), process.pid)
    });
    let place = if usage.destination.is_empty() {
        String::new()
    } else {
        format!(" at {}", truncated(&usage.destination, 200))
    };
    sanitized(format!("{who} wants to sign with {} for {}{place}", usage.key, usage.kind))
}

fn approved_by(who: &str) -> Verdict {
    Verdict::new(Decision::Allow, Source::Confirmation, format!("approved by {who}"))
}

impl Guard {
    pub(super) fn confirm(
        &self,
        client: &AgentClient,
        usage: &AgentUse,
        max_pending: usize,
    ) -> Verdict {
        let refuse = |why: &str| Verdict::deny(Source::Confirmation, why);
        if usage.caller.is_none() {
            // Without the caller, its login could not be barred from approving the request.
            return refuse("the process that asks is unknown");
        }
        let Ok(id) = host::registry::random_id::<4>() else {
            return refuse("no random numbers");
        };
        let session = client.login.map(|login| login.id.clone());
        let request = PendingConfirmation {
            id: id.clone(),
            user: self.login.name().into(),
            session,
            summary: summarize(usage),
        };
        {
            let mut pending = self.confirmations.lock();
            if pending.len() >= max_pending {
                return refuse("too many requests are waiting for confirmation");
            }
            pending.insert(id.clone(), (request.clone(), None));
        }
        self.announce(client, &request);
        let verdict = self.await_answer(client, &request, usage).unwrap_or_else(|why| refuse(&why));
        self.confirmations.lock().remove(&id);
        verdict
    }

    fn await_answer(
        &self,
        client: &AgentClient,
        request: &PendingConfirmation,
        usage: &AgentUse,
    ) -> Result<Verdict, String> {
        let deadline = Instant::now() + Duration::from(self.config.confirm_timeout_ms);
        let helper = self.config.confirm_command.split_first().map(|(program, args)| {
            let mut command = Command::new(program);
            let details = [
                ("ID", &request.id),
                ("SUMMARY", &request.summary),
                ("KEY", &usage.key),
                ("DESTINATION", &usage.destination),
            ];
            command
                .args(args)
                .envs(details.map(|(name, value)| (format!("CONFIRM_{name}"), value)));
            self.helpers.start(command, Stdio::null())
        });
        let mut helper =
            helper.transpose().map_err(|error| format!("cannot start confirm_command: {error}"))?;
        while Instant::now() < deadline {
            let answer = |pending: &BTreeMap<_, (_, Option<Verdict>)>| {
                pending.get(&request.id).and_then(|(_, answer)| answer.clone())
            };
            if let Some(verdict) = answer(
                &self
                    .confirmations
                    .wait_at_most(Duration::from_millis(25), |pending| answer(pending).is_some()),
            ) {
                return Ok(verdict);
            }
            match helper.as_mut().and_then(|helper| helper.outcome()) {
                Some(true) => return Ok(approved_by("confirm_command")),
                Some(false) => return Err("refused by confirm_command".into()),
                None if ready(client.stream, PollFlags::empty(), Some(Duration::ZERO))
                    .is_empty() => {}
                None => return Err("the client has gone".into()),
            }
        }
        Err("nobody confirmed it in time".into())
    }

    fn announce(&self, client: &AgentClient, request: &PendingConfirmation) {
        let message = format!(
            "{}. To allow it, run in another login: sessionctl approve {}",
            request.summary, request.id
        );
        let write = |terminal: &Path| {
            let mut terminal =
                open_as(&self.helpers.identity.credentials, terminal, OFlag::O_WRONLY).ok()?;
            // Check the owner, since a terminal's name is reused after its login has ended.
            (terminal.is_terminal() && terminal.metadata().ok()?.uid() == self.login.uid)
                .then_some(())?;
            terminal.write(format!("\r\nsession-wrapper: {message}\r\n").as_bytes()).ok()
        };
        let logins = self.registry.all().into_iter().filter(|login| login.has_user_of(&self.login));
        let terminals: std::collections::BTreeSet<_> =
            logins.filter_map(|login| login.terminal).collect();
        if terminals.iter().filter_map(|terminal| write(terminal)).count() == 0 {
            client.tell(&message);
        }
    }

    /// Serves one command on the control socket.
    pub(super) fn serve_control_command(&self, command: u8, peer: &Peer, mut stream: UnixStream) {
        let mut id = String::new();
        if (&stream).take(64).read_to_string(&mut id).is_ok() {
            let reply = self.run_control_command(command, &id, peer);
            let _ = stream.write_all(&serde_json::to_vec(&reply).unwrap_or_default());
        }
    }

    fn run_control_command(&self, command: u8, id: &str, peer: &Peer) -> ControlReply {
        // If the approver has exited, its login can no longer be determined.
        let login: Option<LoginEntry> = peer
            .inspect(|process| self.registry.login_of(process))
            .ok_or("cannot tell who is asking")?;
        let is_own_login = login.as_ref().is_some_and(|login| login.has_user_of(&self.login));
        if peer.uid != 0 && !is_own_login {
            return Err(format!(
                "only root, or {} in a supervised login, may see or answer these",
                self.login.name()
            ));
        }
        self.confirmations.change(|pending| {
            if command == LIST {
                return Ok(pending.values().map(|(request, _)| request.clone()).collect());
            }
            let Some((request, answer @ None)) = pending.get_mut(id) else { return Ok(Vec::new()) };
            let by = login
                .as_ref()
                .map_or("root".into(), |login| format!("{} in session {}", login.name(), login.id));
            *answer = Some(match &login {
                _ if command != APPROVE => {
                    Verdict::deny(Source::Confirmation, format!("refused by {by}"))
                }
                Some(login) if Some(&login.id) == request.session.as_ref() => {
                    return Err("the login that asks cannot approve; use another one".into());
                }
                // The requesting session could use cron to start a second wrapper and approve
                // itself.
                Some(login) if !login.by_sshd && peer.uid != 0 => {
                    return Err("only a login through sshd can approve".into());
                }
                _ => approved_by(&by),
            });
            Ok(vec![request.clone()])
        })
    }
}
