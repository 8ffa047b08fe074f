//! Converts the events that supervisors report to audit records, and masks their secrets.

use super::{
    line::{CONFINED_FAILURE, CallerRecord, ProcessRecord, Record},
    mask::Masker,
};
use base::text::{to_utf8, truncated};
use host::programs;
use rpc::{
    Source,
    file_use::stored_name,
    proto::{
        self, AgentUse, Decision, Event, Exec, Login, Outcome, Variable, Verdict, event::What,
        variable::Effect,
    },
};

const MAX_MESSAGE_BYTES: usize = 4096;

fn non_empty(text: &str) -> Option<String> {
    (!text.is_empty()).then(|| text.into())
}

fn texts(words: &[Vec<u8>]) -> Vec<String> {
    words.iter().map(|word| to_utf8(word)).collect()
}

impl Record {
    /// Converts an event to a record. `run_as` is the user name for an exec's uid.
    pub fn new(login: &Login, event: &Event, run_as: Option<&str>, masker: &Masker) -> Self {
        // Only a supervisor numbers a login's records, so the kernel layer's have no `seq`.
        let by_kernel = login.kind == Source::Kernel.word();
        let begin = |name| Self {
            seq: Some(event.seq).filter(|_| !by_kernel),
            account: non_empty(&login.account),
            ..Self::at(event.time_micros, name, &login.session, &login.user)
        };
        let mut message =
            event.verdict.as_ref().map(|verdict| verdict.message.clone()).unwrap_or_default();
        let record = match &event.what {
            Some(What::Start(_)) => Self {
                typed_user: non_empty(&login.typed_user),
                group_ids: Some(login.group_ids.clone()).filter(|ids| !ids.is_empty()),
                login_kind: non_empty(&login.kind),
                port: Some(login.port.clone()),
                remote_address: Some(login.remote_address.clone()),
                privilege_level: Some(login.privilege_level),
                profile: non_empty(&login.profile),
                original_command: non_empty(&to_utf8(&masker.line(&login.original_command))),
                claimed_command: non_empty(&to_utf8(&masker.line(&login.claimed_command))),
                socket_address: non_empty(truncated(&login.socket_address, MAX_MESSAGE_BYTES)),
                recording: non_empty(&login.recording),
                network: login.is_offline.then_some(false),
                ..begin("session_start")
            },
            Some(What::Exec(exec)) => {
                for name in [&exec.command, &exec.called] {
                    message = masker.message(name, &exec.args, &message);
                }
                Self {
                    command: Some(to_utf8(&exec.command)),
                    args: Some(texts(&masker.mask_exec_args(exec))),
                    cwd: non_empty(&to_utf8(&exec.cwd)),
                    pid: Some(exec.pid).filter(|pid| *pid != 0),
                    ppid: Some(exec.ppid).filter(|pid| *pid != 0),
                    run_as: run_as.map(String::from),
                    outside_login: (by_kernel && login.session.is_empty()).then_some(true),
                    ..begin(if exec.mapped { "mapping" } else { "exec" }).with_origin(exec, masker)
                }
            }
            Some(What::Agent(usage)) => begin("agent").with_agent_use(usage, masker),
            Some(What::End(end)) => Self {
                exit_status: Some(end.exit_status),
                elapsed_seconds: Some(
                    event.time_micros.saturating_sub(login.started_micros) / 1_000_000,
                ),
                ..begin("session_end")
            },
            Some(What::Exit(exit)) => Self {
                exec_seq: Some(exit.exec_seq),
                exit_status: exit.exit_status,
                elapsed_ms: Some(exit.elapsed_ms),
                ..begin("exit")
            },
            Some(What::Lost(lost)) => {
                let place = if by_kernel { Source::Kernel } else { Source::Wrapper };
                Self { source: Some(place.to_string()), count: Some(lost.count), ..begin("lost") }
            }
            Some(What::RecordingGap(gap)) => Self {
                bytes: Some(gap.bytes).filter(|bytes| *bytes > 0),
                message: non_empty(truncated(&gap.cause, MAX_MESSAGE_BYTES)),
                ..begin("recording_gap")
            },
            Some(What::File(file)) => Self {
                path: stored_name(&file.path),
                access: non_empty(truncated(&file.access, 16)),
                target: stored_name(&file.target),
                failed: file.failed.then_some(true),
                ..begin("file")
            },
            Some(What::Attach(attach)) => Self {
                pid: Some(attach.pid),
                server_session: non_empty(truncated(&attach.server_session, 64)),
                ..begin("attach")
            },
            // An operator's action is not part of the session that it names, so it has no `seq`.
            Some(What::Operation(operation)) => Self {
                action: non_empty(truncated(&operation.action, MAX_MESSAGE_BYTES)),
                target: non_empty(truncated(&operation.target, MAX_MESSAGE_BYTES)),
                result: non_empty(truncated(&operation.result, MAX_MESSAGE_BYTES)),
                message: non_empty(truncated(&operation.message, MAX_MESSAGE_BYTES)),
                reason: non_empty(truncated(&operation.reason, MAX_MESSAGE_BYTES)),
                until: (operation.until != 0)
                    .then(|| Self::timestamp(operation.until.saturating_mul(1_000_000))),
                ..Self::at(event.time_micros, "operator", &login.session, &login.user)
            },
            Some(What::Approval(decision)) => Self {
                request: non_empty(truncated(&decision.request, 64)),
                approver: non_empty(truncated(&decision.approver, 255)),
                approver_session: non_empty(truncated(&decision.approver_session, 64)),
                approver_key: non_empty(truncated(&decision.approver_key, 64)),
                signature: non_empty(&decision.signature),
                text: non_empty(&decision.text),
                account: non_empty(&login.account),
                result: Some(if decision.approved { "approved" } else { "refused" }.into()),
                message: non_empty(truncated(&decision.message, MAX_MESSAGE_BYTES)),
                command: decision.exec.as_ref().map(|exec| to_utf8(&exec.command)),
                args: decision.exec.as_ref().map(|exec| texts(&masker.mask_exec_args(exec))),
                run_as: non_empty(truncated(&decision.run_as, 255)),
                ..Self::at(event.time_micros, "approval", &login.session, &login.user)
            },
            Some(What::Rescue(rescue)) => Self {
                source: Some(Source::Rescue.to_string()),
                message: non_empty(truncated(&rescue.fault, MAX_MESSAGE_BYTES)),
                ..begin("rescue")
            },
            Some(What::Network(refused)) => Self { count: Some(refused.count), ..begin("network") },
            Some(What::ConfinedFailure(failure)) => {
                let exec = &failure.exec.clone().unwrap_or_default();
                let permission = failure.permission.clone().unwrap_or_default();
                Self {
                    command: Some(to_utf8(&exec.command)),
                    args: Some(texts(&masker.mask_exec_args(exec))),
                    cwd: non_empty(&to_utf8(&exec.cwd)),
                    run_as: run_as.map(String::from),
                    parent_seq: Some(failure.exec_seq),
                    exit_status: Some(failure.exit_status),
                    rule: non_empty(truncated(&permission.rule, MAX_MESSAGE_BYTES)),
                    message: non_empty(truncated(&permission.message, MAX_MESSAGE_BYTES)),
                    confinement: permission.confinement.map(|confine| Box::new(confine.into())),
                    ..begin(CONFINED_FAILURE)
                }
            }
            Some(What::Gate(program)) => Self {
                command: Some(to_utf8(&program.command)),
                args: Some(texts(&masker.mask_exec_args(program))),
                pid: Some(program.pid),
                outside_login: Some(true),
                ..Self::at(event.time_micros, "gate", "", &login.user)
            },
            // A later release of the wrapper sent an event that this one does not know.
            None => begin("unknown"),
        };
        match &event.verdict {
            Some(verdict) => record.with_verdict(verdict, event.outcome(), &message),
            None => record,
        }
    }

    /// For a tmux client's `attach` event, the record that goes under the server's login.
    pub fn for_tmux_server(login: &Login, event: &Event) -> Option<Self> {
        let Some(What::Attach(attach)) = &event.what else { return None };
        let (session, user) =
            (truncated(&attach.server_session, 64), truncated(&attach.server_user, 255));
        Some(Self {
            pid: Some(attach.pid),
            client_session: Some(login.session.clone()),
            ..Self::at(event.time_micros, "attach", session, user)
        })
    }

    /// Adds how an exec was called, what started it, and its environment.
    fn with_origin(self, exec: &Exec, masker: &Masker) -> Self {
        let if_set = |flag: bool| flag.then_some(true);
        let own_name = programs::tool_name(&exec.command);
        let called = [&exec.argv0, &exec.called]
            .into_iter()
            .find(|name| !name.is_empty() && *name != own_name);
        // Values are kept only for variables that affect which code runs. Others may hold secrets.
        let (loading, others): (Vec<_>, Vec<_>) =
            exec.env.iter().partition(|one| one.effect() != Effect::Unspecified);
        let value = |variable: &Variable| {
            let masked = masker.line(&[&variable.name[..], b"=", &variable.value].concat());
            (
                to_utf8(&variable.name),
                to_utf8(masked.get(variable.name.len() + 1..).unwrap_or(b"***")),
            )
        };
        Self {
            as_other: if_set(exec.as_other),
            run_as_group: non_empty(&exec.run_as_group),
            edits_as: exec.sudo.as_ref().filter(|sudo| sudo.edits).map(|sudo| sudo.target.clone()),
            parent_seq: Some(exec.parent_seq).filter(|seq| *seq != 0),
            called: called.map(|name| to_utf8(name)),
            identity: non_empty(&to_utf8(&exec.identity)),
            doubt: non_empty(&exec.unnamed_because),
            chosen: if_set(exec.is_user_chosen),
            reason: non_empty(truncated(
                &to_utf8(&masker.line(exec.reason.as_bytes())),
                MAX_MESSAGE_BYTES,
            )),
            interprets: if_set(exec.interprets),
            unverified: if_set(exec.unverified),
            confined: if_set(exec.confined),
            env: (!loading.is_empty()).then(|| loading.into_iter().map(value).collect()),
            env_names: (!others.is_empty())
                .then(|| others.iter().map(|one| to_utf8(&one.name)).collect()),
            ..self
        }
    }

    fn with_verdict(self, verdict: &Verdict, outcome: Outcome, message: &str) -> Self {
        let outcome = match outcome {
            _ if verdict.allows() => "permitted",
            Outcome::Unspecified => "prevented",
            Outcome::Killed => "killed",
            Outcome::Finished => "finished",
            Outcome::WouldDeny => "would_deny",
        };
        let message = truncated(message, MAX_MESSAGE_BYTES);
        Self {
            decision: Some(if verdict.allows() { "allow" } else { "deny" }.into()),
            source: Some(verdict.source.clone()),
            outcome: Some(outcome.into()),
            rule: non_empty(&verdict.rule),
            server: non_empty(&verdict.server),
            request: non_empty(&verdict.request),
            approver: non_empty(&verdict.approver),
            approver_key: non_empty(&verdict.approver_key),
            notify: verdict.notify.then_some(true),
            confined: self.confined.or(verdict.confinement.is_some().then_some(true)),
            confinement: verdict.confinement.clone().map(|confine| Box::new(confine.into())),
            timeout_minutes: Some(verdict.timeout_minutes).filter(|minutes| *minutes > 0),
            idle_minutes: Some(verdict.idle_minutes).filter(|minutes| *minutes > 0),
            message: if verdict.decision() == Decision::Error {
                Some(format!("server error: {message}"))
            } else {
                non_empty(message)
            },
            ..self
        }
    }

    fn with_agent_use(self, usage: &AgentUse, masker: &Masker) -> Self {
        let process = |process: &proto::Process| {
            let (argv0, args) = process.argv.split_at(process.argv.len().min(1));
            // A process that sets its title has its whole command line in the first word.
            let argv0 = argv0.iter().map(|word| to_utf8(&masker.line(word)));
            ProcessRecord {
                pid: Some(process.pid),
                name: Some(to_utf8(&process.name)),
                executable: Some(to_utf8(&process.executable)),
                argv: Some(argv0.chain(texts(&masker.args(&process.name, args))).collect()),
                argv_verified: Some(process.argv_verified),
                name_verified: Some(process.name_verified),
            }
        };
        let caller = usage.caller.as_ref().map(|caller| CallerRecord {
            process: caller.process.as_ref().map(process),
            ancestry: Some(caller.ancestry.iter().map(process).collect()),
            cwd: Some(to_utf8(&caller.cwd)),
            cgroup: non_empty(&caller.cgroup),
            in_container: Some(caller.in_container),
            in_session: Some(caller.in_session),
            tmux_window: non_empty(&caller.tmux_window),
            coding_agent: non_empty(&caller.coding_agent),
            env: Some(
                caller.env.iter().map(|(name, value)| (name.clone(), to_utf8(value))).collect(),
            ),
            login_uid: caller.login_uid,
            groups: Some(caller.groups.clone()),
            capabilities: Some(format!("{:x}", caller.capabilities)),
            no_new_privs: Some(caller.no_new_privs),
            security_label: non_empty(&caller.security_label),
            foreign_namespaces: Some(caller.foreign_namespaces.clone()),
            ..CallerRecord::default()
        });
        Self {
            operation: non_empty(&usage.operation),
            key: non_empty(&usage.key),
            kind: non_empty(&usage.kind),
            destination: non_empty(&usage.destination),
            destination_source: non_empty(&usage.destination_source),
            host_key: non_empty(&usage.host_key),
            forwarded: Some(usage.forwarded),
            action: non_empty(&usage.action),
            agent_rule: non_empty(&usage.rule),
            caller: Some(
                CallerRecord {
                    uid: Some(usage.uid),
                    known: Some(caller.is_some()),
                    ..caller.unwrap_or_default()
                }
                .into(),
            ),
            ..self
        }
    }
}
