//! One line of `audit.jsonl`. This is a stored format: fields may be added, and none may change.

use super::{file_use::stored_name, mask::Masker};
use crate::{
    base::text::{is_unprintable, to_utf8, truncated},
    programs,
    rpc::{
        Source,
        proto::{
            self, AgentUse, Confinement, Decision, Event, Exec, Login, Outcome, Variable, Verdict,
            event::What, variable::Effect,
        },
    },
};
use serde::{Deserialize, Serialize};
use std::{collections::BTreeMap, io};

const VERSION: u32 = 1;
/// A record that is written at least this long before or after its `time` gets a `logged` field.
pub const ON_TIME_MICROS: i64 = 2_000_000;
const MAX_MESSAGE_BYTES: usize = 4096;

/// Declares a struct whose fields are all optional, and are omitted from the JSON when absent.
macro_rules! sparse {
    ($(#[$doc:meta])* $name:ident { $($(#[$field_doc:meta])* $field:ident: $kind:ty,)+ }) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
        pub struct $name {
            $($(#[$field_doc])* #[serde(skip_serializing_if = "Option::is_none")] pub $field: Option<$kind>,)+
        }
    };
}

sparse! {
    Record {
        v: u32,
        time: String,
        event: String,
        session: String,
        user: String,
        seq: u64,
        host: String,
        /// A reader of the archive adds this to a record that names a host other than its own.
        claimed_host: String,
        logged: String,
        command: String,
        args: Vec<String>,
        /// Set if `args` has been cut. The next two fields then describe the whole arguments.
        truncated: bool,
        args_bytes: u64,
        args_digest: String,
        decision: String,
        source: String,
        outcome: String,
        rule: String,
        server: String,
        message: String,
        cwd: String,
        pid: u32,
        ppid: u32,
        run_as: String,
        as_other: bool,
        run_as_group: String,
        edits_as: String,
        parent_seq: u64,
        called: String,
        identity: String,
        doubt: String,
        chosen: bool,
        reason: String,
        request: String,
        approver: String,
        approver_session: String,
        until: String,
        interprets: bool,
        unverified: bool,
        confined: bool,
        /// Set where a rule confines the command. Its descendants have only `confined`.
        confinement: Box<ConfinementRecord>,
        outside_login: bool,
        env: BTreeMap<String, String>,
        env_names: Vec<String>,
        typed_user: String,
        account: String,
        group_ids: Vec<u32>,
        login_kind: String,
        port: String,
        remote_address: String,
        privilege_level: u32,
        profile: String,
        original_command: String,
        claimed_command: String,
        socket_address: String,
        authenticated_by: Vec<AuthMethod>,
        authenticated_by_source: String,
        recording: String,
        bytes: u64,
        digest: String,
        files: BTreeMap<String, String>,
        target: String,
        result: String,
        release: String,
        complete: bool,
        unshipped_bytes: u64,
        last_seq: u64,
        last_hash: String,
        path: String,
        access: String,
        failed: bool,
        server_session: String,
        client_session: String,
        exit_status: u32,
        elapsed_seconds: i64,
        exec_seq: u64,
        elapsed_ms: u64,
        timeout_minutes: u32,
        idle_minutes: u32,
        count: u64,
        operation: String,
        key: String,
        kind: String,
        destination: String,
        destination_source: String,
        host_key: String,
        forwarded: bool,
        action: String,
        agent_rule: String,
        caller: Box<CallerRecord>,
        /// Set on the start of a login, and on every record that does not come from root.
        reporter: Reporter,
        /// The daemon adds the chain's fields to the finished line, so this is only ever read.
        chain_seq: u64,
    }
}

sparse! {
    /// The process that sent a record to the daemon. Over TCP, all fields are absent.
    Reporter {
        uid: u32,
        pid: i32,
        login_uid: u32,
        executable: String,
    }
}

sparse! {
    /// One of the methods by which a user logged in.
    AuthMethod {
        method: String,
        key: String,
        certificate_id: String,
        serial: u64,
        ca: String,
        principal: String,
    }
}

/// A rule's `confine`.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct ConfinementRecord {
    pub read: Vec<String>,
    pub write: Vec<String>,
    pub capabilities: Vec<String>,
    pub sockets: Vec<String>,
}

impl From<Confinement> for ConfinementRecord {
    fn from(Confinement { read, write, capabilities, sockets, .. }: Confinement) -> Self {
        Self { read, write, capabilities, sockets }
    }
}

impl std::fmt::Display for ConfinementRecord {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { read, write, capabilities, sockets } = self.clone();
        Confinement { read, write, capabilities, sockets, writable_by_rules: Vec::new() }.fmt(f)
    }
}

sparse! {
    CallerRecord {
        uid: u32,
        /// False if the process had gone, or was not the one that connected.
        known: bool,
        process: ProcessRecord,
        ancestry: Vec<ProcessRecord>,
        cwd: String,
        cgroup: String,
        in_container: bool,
        in_session: bool,
        tmux_window: String,
        coding_agent: String,
        env: BTreeMap<String, String>,
        login_uid: u32,
        groups: Vec<u32>,
        capabilities: String,
        no_new_privs: bool,
        security_label: String,
        foreign_namespaces: Vec<String>,
    }
}

sparse! {
    ProcessRecord {
        pid: u32,
        name: String,
        executable: String,
        argv: Vec<String>,
        argv_verified: bool,
        name_verified: bool,
    }
}

fn non_empty(text: &str) -> Option<String> {
    (!text.is_empty()).then(|| text.into())
}

fn micros_of(time: &str) -> Option<i64> {
    time.parse().ok().map(jiff::Timestamp::as_microsecond)
}

fn texts(words: &[Vec<u8>]) -> Vec<String> {
    words.iter().map(|word| to_utf8(word)).collect()
}

impl Record {
    pub fn timestamp(micros: i64) -> String {
        format!("{:.6}", jiff::Timestamp::from_microsecond(micros).unwrap_or_default())
    }

    fn at(micros: i64, event: &str, session: &str, user: &str) -> Self {
        let (time, event) = (Some(Self::timestamp(micros)), Some(event.into()));
        Self {
            v: Some(VERSION),
            time,
            event,
            session: Some(session.into()),
            user: Some(user.into()),
            ..Self::default()
        }
    }

    /// Creates a record that originates in the daemon itself.
    pub fn now(event: &str, session: &str, user: &str) -> Self {
        Self::at(crate::rpc::now_micros(), event, session, user)
    }

    pub fn micros(&self) -> Option<i64> {
        micros_of(self.time.as_ref()?)
    }

    /// Returns roughly when the record was written. This is unknown for records of release 0.1,
    /// which are recognized by their lack of `host`.
    pub fn logged_micros(&self) -> Option<i64> {
        self.host.as_ref()?;
        micros_of(self.logged.as_ref().or(self.time.as_ref())?)
    }

    /// Adds the host name, and the current time as `logged` if that is not close to `time`.
    pub fn stamped(self) -> Self {
        let now = crate::rpc::now_micros();
        let is_on_time =
            self.micros().is_some_and(|time| time.abs_diff(now) < ON_TIME_MICROS as u64);
        let host = nix::unistd::gethostname().unwrap_or_default();
        let logged = if is_on_time { None } else { Some(Self::timestamp(now)) };
        Self { host: Some(to_utf8(host.as_encoded_bytes())), logged, ..self }
    }

    pub fn has_failed(&self) -> bool {
        self.exec_seq.is_some() && self.exit_status.is_some_and(|status| status != 0)
    }

    /// Creates a record that reports `count` records as lost at `place`.
    pub fn lost(place: &str, count: u64) -> Self {
        Self { source: Some(place.into()), count: Some(count), ..Self::now("lost", "", "") }
    }

    /// Converts an event to a record. `run_as` is the user name for an exec's uid.
    pub fn new(login: &Login, event: &Event, run_as: Option<&str>, masker: &Masker) -> Self {
        // Only a supervisor numbers a login's records, so the kernel layer's have no `seq`.
        let by_kernel = login.kind == Source::Kernel.word();
        let begin = |name| Self {
            seq: Some(event.seq).filter(|_| !by_kernel),
            ..Self::at(event.time_micros, name, &login.session, &login.user)
        };
        let mut message =
            event.verdict.as_ref().map(|verdict| verdict.message.clone()).unwrap_or_default();
        let record = match &event.what {
            Some(What::Start(_)) => Self {
                typed_user: non_empty(&login.typed_user),
                account: non_empty(&login.account),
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
            doubt: non_empty(&exec.doubt),
            chosen: if_set(exec.chosen),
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

/// Serializes to a JSON line that is safe to `cat`, by escaping every unprintable character.
pub fn to_json_line(value: &impl Serialize) -> Vec<u8> {
    struct EscapingFormatter;
    impl serde_json::ser::Formatter for EscapingFormatter {
        fn write_string_fragment<W: ?Sized + io::Write>(
            &mut self,
            to: &mut W,
            text: &str,
        ) -> io::Result<()> {
            let mut rest = text;
            while let Some((at, c)) = rest.char_indices().find(|(_, c)| is_unprintable(*c)) {
                write!(to, "{}\\u{:04x}", &rest[..at], u32::from(c))?;
                rest = &rest[at + c.len_utf8()..];
            }
            to.write_all(rest.as_bytes())
        }
    }
    let mut line = Vec::with_capacity(512);
    // Writing strings and numbers to memory cannot fail.
    let _ =
        value.serialize(&mut serde_json::Serializer::with_formatter(&mut line, EscapingFormatter));
    line.push(b'\n');
    line
}
