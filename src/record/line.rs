//! One line of `audit.jsonl`. This is a stored format: fields may be added, and none may change.

use base::text::{is_unprintable, to_utf8};
use rpc::proto::Confinement;
use serde::{Deserialize, Serialize};
use std::{collections::BTreeMap, io};

const VERSION: u32 = 1;
pub const CONFINED_FAILURE: &str = "confined_failure";
/// A record that is written at least this long before or after its `time` gets a `logged` field.
pub const ON_TIME_MICROS: i64 = 2_000_000;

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
        approver_key: String,
        approvers: Vec<String>,
        /// What an approver is to sign, or has signed.
        text: String,
        signature: String,
        notify: bool,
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
        network: bool,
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
        principals: Vec<String>,
        /// Absent from a certificate that never expires.
        expires: String,
    }
}

/// A rule's `confine`.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct ConfinementRecord {
    pub read: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub list: Vec<String>,
    pub write: Vec<String>,
    pub capabilities: Vec<String>,
    pub sockets: Vec<String>,
}

impl From<Confinement> for ConfinementRecord {
    fn from(Confinement { read, list, write, capabilities, sockets, .. }: Confinement) -> Self {
        Self { read, list, write, capabilities, sockets }
    }
}

impl std::fmt::Display for ConfinementRecord {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { read, list, write, capabilities, sockets } = self.clone();
        Confinement { read, list, write, capabilities, sockets, writable_by_rules: Vec::new() }
            .fmt(f)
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

fn micros_of(time: &str) -> Option<i64> {
    time.parse().ok().map(jiff::Timestamp::as_microsecond)
}

impl Record {
    pub fn timestamp(micros: i64) -> String {
        format!("{:.6}", jiff::Timestamp::from_microsecond(micros).unwrap_or_default())
    }

    pub(super) fn at(micros: i64, event: &str, session: &str, user: &str) -> Self {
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
        Self::at(rpc::now_micros(), event, session, user)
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
        let now = rpc::now_micros();
        let is_on_time =
            self.micros().is_some_and(|time| time.abs_diff(now) < ON_TIME_MICROS as u64);
        let host = nix::unistd::gethostname().unwrap_or_default();
        let logged = if is_on_time { None } else { Some(Self::timestamp(now)) };
        Self { host: Some(to_utf8(host.as_encoded_bytes())), logged, ..self }
    }

    /// Whether a command ran under a uid other than its login's.
    pub fn ran_as_another(&self) -> bool {
        self.run_as.is_some() && self.run_as != self.user && self.run_as != self.account
    }

    pub fn has_failed(&self) -> bool {
        self.exec_seq.is_some() && self.exit_status.is_some_and(|status| status != 0)
    }

    /// Creates a record that reports `count` records as lost at `place`.
    pub fn lost(place: &str, count: u64) -> Self {
        Self { source: Some(place.into()), count: Some(count), ..Self::now("lost", "", "") }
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
