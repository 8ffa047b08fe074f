//! The vocabulary of agent rules. It reads the policy files of ssh-agent-guard.

use super::{
    engine::{Action, Facts, Policy, Value},
    matcher::Kind,
    parse::{self, Schema},
    yaml::Node,
};
use crate::{
    base::error::{Context, Result},
    rpc::proto::{AgentCaller, AgentUse, Process},
};
use std::{borrow::Cow, collections::BTreeSet};

const SCHEMA: Schema = Schema {
    fields: &[
        ("user", Kind::Text),
        ("group", Kind::Text),
        ("key", Kind::Fingerprint),
        ("signature_kind", Kind::Text),
        ("ssh_dest", Kind::Destination),
        ("is_in_known_hosts", Kind::Flag),
        ("is_forwarded", Kind::Flag),
        ("forwarded_via", Kind::Destination),
        ("process_name", Kind::Text),
        ("executable", Kind::Command),
        ("parent_process_name", Kind::Text),
        ("ancestor", Kind::Text),
        ("command", Kind::Text),
        ("cwd", Kind::Directory),
        ("cgroup", Kind::Text),
        ("tmux_window", Kind::Text),
        ("is_in_container", Kind::Flag),
        ("is_in_session", Kind::Flag),
        ("is_coding_agent", Kind::Flag),
        ("env", Kind::Variables),
    ],
    actions: &[Action::Allow, Action::Deny, Action::Confirm, Action::Authorize],
    default_action: Action::Allow,
    further_keys: &["coding_agents", "capture_extra_env_vars", "confirm", "path"],
};

/// Where the fields that describe the calling process begin.
const FIRST_CALLER_FIELD: usize = 8;

const CAPTURED: [&str; 7] =
    ["SSH_CONNECTION", "SSH_TTY", "DISPLAY", "WAYLAND_DISPLAY", "TERM", "TMUX_PANE", "CLAUDECODE"];

/// Any one of the variables or ancestors marks a caller as this agent.
#[derive(Debug, Default)]
struct CodingAgent {
    name: String,
    env: Vec<(String, String)>,
    ancestors: Vec<String>,
}

#[derive(Debug)]
pub struct AgentPolicy {
    pub rules: Policy,
    /// The only variables of a caller that are kept.
    pub captured: BTreeSet<String>,
    pub max_pending: usize,
    coding_agents: Vec<CodingAgent>,
}

impl AsRef<Policy> for AgentPolicy {
    fn as_ref(&self) -> &Policy {
        &self.rules
    }
}

/// What is known about a signature besides what its record holds.
pub struct SignatureContext<'a> {
    pub user: &'a str,
    pub groups: Option<&'a [String]>,
    /// Every name of the destination that is as well founded as the recorded one.
    pub destinations: &'a [String],
    /// The command line's word, where a binding names the host otherwise.
    pub unconfirmed_destination: Option<&'a str>,
    pub in_known_hosts: bool,
    pub forwarded_via: &'a [String],
}

impl AgentPolicy {
    /// What holds without a policy file.
    pub const PERMISSIVE: &str = "default_action: allow";

    pub fn parse(text: &str) -> Result<Self> {
        let mut captured = BTreeSet::from(CAPTURED.map(String::from));
        let (mut coding_agents, mut warnings, mut max_pending) =
            (known_coding_agents(), Vec::new(), 8);
        let mut ignore = |key: &str, node: &Node, why: &str| {
            warnings.push(node.error(format!("`{key}` is ignored: {why}")));
        };
        let mut rules = parse::policy(text, &SCHEMA, |key, node| {
            match key {
                "capture_extra_env_vars" => captured.extend(texts(node)?),
                "coding_agents" => {
                    for (name, node) in node.entries()? {
                        coding_agents.push(CodingAgent::parse(name, node)?);
                    }
                }
                "confirm" => {
                    for (key, node) in node.fields(&["touch", "pin", "max_pending"])? {
                        match key {
                            "max_pending" => {
                                max_pending = node.read(|text| text.parse::<u8>().context(key))?
                            }
                            _ => ignore(key, node, "a server has no YubiKey; see confirm_command"),
                        }
                    }
                }
                _ => ignore(key, node, "helpers are found in the system's directories only"),
            }
            Ok(())
        })?;
        rules.warnings.extend(warnings);
        let fields =
            rules.rules.iter().flat_map(|rule| &rule.conditions).map(|condition| &condition.field);
        captured.extend(fields.filter_map(|field| field.strip_prefix("env.")).map(String::from));
        captured.extend(
            coding_agents.iter().flat_map(|agent| &agent.env).map(|(name, _)| name.clone()),
        );
        // ssh-agent-guard reads 0 as "no limit". Here there always is one.
        let max_pending = if max_pending == 0 { 32 } else { max_pending.min(32).into() };
        Ok(Self { rules, captured, max_pending, coding_agents })
    }

    /// Whether anything can come of asking but "allow".
    pub fn has_rules(&self) -> bool {
        self.rules.default_action != Action::Allow
            || self.rules.rules.iter().any(|rule| rule.action != Action::Allow)
    }

    pub fn coding_agent(&self, caller: &AgentCaller) -> Option<&str> {
        let has = |(name, value): &(String, String)| {
            caller.env.get(name).is_some_and(|set| set == value.as_bytes())
        };
        let is_above =
            |name: &String| caller.ancestry.iter().any(|process| process.name == name.as_bytes());
        let found = self
            .coding_agents
            .iter()
            .find(|agent| agent.env.iter().any(has) || agent.ancestors.iter().any(is_above));
        found.map(|agent| agent.name.as_str())
    }

    /// The descriptions of a signature to decide on, its own first.
    pub fn describe<'a>(
        &self,
        usage: &'a AgentUse,
        known: &SignatureContext<'a>,
    ) -> Vec<Facts<'a>> {
        let names = |names: &'a [String]| {
            Value::AnyOf(names.iter().map(|name| name.as_bytes().into()).collect())
        };
        let mut facts = Facts::default();
        facts.set("user", Value::one(known.user.as_bytes()));
        facts.set("group", known.groups.map_or(Value::Unknown, names));
        facts.set("key", Value::one(usage.key.as_bytes()));
        facts.set("signature_kind", Value::one(usage.kind.as_bytes()));
        facts.set("ssh_dest", names(known.destinations));
        facts.set("is_in_known_hosts", Value::flag(known.in_known_hosts));
        facts.set("is_forwarded", Value::flag(usage.forwarded));
        facts.set("forwarded_via", names(known.forwarded_via));
        match &usage.caller {
            Some(caller) => describe_caller(caller, &mut facts),
            None => {
                let fields =
                    SCHEMA.fields[FIRST_CALLER_FIELD..].iter().map(|(field, _)| field.to_string());
                for field in fields.chain(self.captured.iter().map(|name| format!("env.{name}"))) {
                    facts.set(field, Value::Unknown);
                }
            }
        }
        let mut suspected = facts.clone();
        if let Some(caller) = &usage.caller {
            name_processes(caller, &mut facts, |process| process.name_verified);
            name_processes(caller, &mut suspected, |_| true);
        }
        let destinations =
            known.destinations.iter().map(String::as_str).chain(known.unconfirmed_destination);
        suspected.set(
            "ssh_dest",
            Value::AnyOf(destinations.map(|name| name.as_bytes().into()).collect()),
        );
        // A login is to somewhere, and a forwarded request came by some way.
        if usage.kind == "userauth" && known.destinations.is_empty() {
            suspected.set("ssh_dest", Value::Unknown);
        }
        if usage.forwarded && known.forwarded_via.is_empty() {
            suspected.set("forwarded_via", Value::Unknown);
        }
        vec![facts, suspected]
    }

    /// The hosts that rules name outright, to try against hashed `known_hosts` entries.
    pub fn named_hosts(&self) -> BTreeSet<String> {
        let conditions = self
            .rules
            .rules
            .iter()
            .flat_map(|rule| ["ssh_dest", "forwarded_via"].map(|field| rule.condition(field)));
        let literals = conditions
            .flatten()
            .flat_map(|condition| &condition.matchers)
            .filter_map(|matcher| matcher.literal());
        literals
            .filter_map(|name| Some(String::from_utf8(name).ok()?.rsplit('@').next()?.to_owned()))
            .collect()
    }
}

fn name_processes<'a>(
    caller: &'a AgentCaller,
    facts: &mut Facts<'a>,
    counts: fn(&&Process) -> bool,
) {
    let names = |processes: &'a [Process]| {
        Value::AnyOf(
            processes.iter().filter(counts).map(|process| Cow::from(&process.name[..])).collect(),
        )
    };
    facts.set("process_name", names(caller.process.as_slice()));
    facts.set("parent_process_name", names(caller.ancestry.get(..1).unwrap_or_default()));
    facts.set("ancestor", names(&caller.ancestry));
}

fn describe_caller<'a>(caller: &'a AgentCaller, facts: &mut Facts<'a>) {
    if let Some(process) = &caller.process {
        facts.set("executable", Value::one(&process.executable[..]));
        facts.set("command", Value::one(process.argv.join(&b' ')));
    }
    facts.set("cwd", Value::one(&caller.cwd[..]));
    facts.set("cgroup", Value::one(caller.cgroup.as_bytes()));
    if !caller.tmux_window.is_empty() {
        facts.set("tmux_window", Value::one(caller.tmux_window.as_bytes()));
    }
    facts.set("is_in_container", Value::flag(caller.in_container));
    facts.set("is_in_session", Value::flag(caller.in_session));
    facts.set("is_coding_agent", Value::flag(!caller.coding_agent.is_empty()));
    for (name, value) in &caller.env {
        facts.set(format!("env.{name}"), Value::one(&value[..]));
    }
}

fn texts(node: &Node) -> Result<Vec<String>> {
    node.one_or_many()
        .iter()
        .filter(|item| !item.is_empty())
        .map(|item| Ok(item.text()?.into()))
        .collect()
}

fn known_coding_agents() -> Vec<CodingAgent> {
    let by_name = |name: &str| CodingAgent {
        name: name.into(),
        env: Vec::new(),
        ancestors: vec![name.into()],
    };
    let claude = CodingAgent { env: vec![("CLAUDECODE".into(), "1".into())], ..by_name("claude") };
    [claude]
        .into_iter()
        .chain(["cursor", "copilot", "aider", "windsurf", "amp", "pi"].map(by_name))
        .collect()
}

impl CodingAgent {
    fn parse(name: &str, node: &Node) -> Result<Self> {
        let mut agent = Self { name: name.into(), ..Self::default() };
        for (key, node) in node.fields(&["env", "ancestors"])? {
            if key == "ancestors" {
                agent.ancestors = texts(node)?;
                continue;
            }
            for (name, value) in node.entries()? {
                agent.env.push((name.into(), value.text()?.into()));
            }
        }
        Ok(agent)
    }
}
