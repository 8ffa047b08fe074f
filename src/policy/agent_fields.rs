//! The fields of agent rules.

use super::{
    matcher::{FieldKind, Value},
    program_paths::ProgramNaming,
    rule::{Action, Field},
};
use std::collections::BTreeMap;

/// Declares each field once, with its key and kind, and generates a member of `AgentFacts` for it.
macro_rules! agent_fields {
    ($($variant:ident = $key:ident: $kind:expr,)+) => {
        #[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub enum AgentField {
            $($variant,)+
            /// One variable of the caller, by its name.
            Variable(String),
        }

        #[derive(Debug, Clone)]
        pub struct AgentFacts<'a> {
            $(pub(super) $key: Value<'a>,)+
            /// `None` if the caller is not known.
            pub(super) env: Option<BTreeMap<&'a str, Value<'a>>>,
        }

        pub const ALL: &[AgentField] = &[$(AgentField::$variant,)+ AgentField::Variable(String::new())];

        impl Field for AgentField {
            type Facts<'a> = AgentFacts<'a>;

            fn key(&self) -> &'static str {
                match self { $(Self::$variant => stringify!($key),)+ Self::Variable(_) => "env" }
            }

            fn kind(&self, _: Action) -> FieldKind {
                match self { $(Self::$variant => $kind,)+ Self::Variable(_) => FieldKind::Variable }
            }

            fn value<'f, 'a>(&self, facts: &'f Self::Facts<'a>) -> &'f Value<'a> {
                match (self, &facts.env) {
                    $((Self::$variant, _) => &facts.$key,)+
                    (Self::Variable(name), Some(env)) => env.get(&**name).unwrap_or(const { &Value::NONE }),
                    (Self::Variable(_), None) => const { &Value::Unknown },
                }
            }

            fn for_variable(&self, name: &str) -> Self {
                Self::Variable(name.into())
            }

            fn describe_mismatch(&self, found: &Value, written: &str) -> String {
                let found = found.describe();
                let name = if let Self::Variable(name) = self { &format!("env.{name}") } else { self.key() };
                format!("{name} is {found}, which does not match {written}")
            }
        }
    };
}

agent_fields! {
    User = user: FieldKind::Account,
    Group = group: FieldKind::Account,
    Key = key: FieldKind::Fingerprint,
    SignatureKind = signature_kind: FieldKind::Text,
    SshDest = ssh_dest: FieldKind::Destination,
    IsInKnownHosts = is_in_known_hosts: FieldKind::Flag,
    IsForwarded = is_forwarded: FieldKind::Flag,
    ForwardedVia = forwarded_via: FieldKind::Destination,
    ProcessName = process_name: FieldKind::Text,
    Executable = executable: FieldKind::Program(ProgramNaming::Command),
    ParentProcessName = parent_process_name: FieldKind::Text,
    Ancestor = ancestor: FieldKind::Text,
    Command = command: FieldKind::Text,
    Cwd = cwd: FieldKind::Directory,
    Cgroup = cgroup: FieldKind::Text,
    TmuxWindow = tmux_window: FieldKind::Text,
    IsInContainer = is_in_container: FieldKind::Flag,
    IsInSession = is_in_session: FieldKind::Flag,
    IsCodingAgent = is_coding_agent: FieldKind::Flag,
}
