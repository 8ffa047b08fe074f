//! Agent rules. The format is compatible with the policy files of ssh-agent-guard.

use super::{
    agent_fields::{self, AgentFacts, AgentField},
    engine::Policy,
    matcher::Value,
    parse::{self, Schema},
    program_paths::{LoadContext, LookUp},
    rule::Action,
    yaml::Node,
};
use base::error::{Context, Result};
use rpc::proto::{AgentCaller, AgentUse, Process};
use std::collections::BTreeSet;

const SCHEMA: Schema<AgentField> = Schema {
    fields: agent_fields::ALL,
    actions: &[Action::Allow, Action::Deny, Action::Confirm, Action::Authorize],
    default_action: Action::Allow,
    further_keys: &["coding_agents", "capture_extra_env_vars", "confirm", "path"],
    version_2_fields: &[],
};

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
    pub rules: Policy<AgentField>,
    /// The only variables of a caller that are kept.
    pub captured: BTreeSet<String>,
    pub max_pending: usize,
    coding_agents: Vec<CodingAgent>,
}

/// The facts about a signature that are not in its record.
pub struct SignatureContext<'a> {
    pub user: &'a str,
    pub groups: Option<&'a [String]>,
    /// All names of the destination that are as well verified as the recorded one.
    pub destinations: &'a [String],
    /// The destination on ssh's command line, if the session binding names a different host.
    pub unconfirmed_destination: Option<&'a str>,
    pub in_known_hosts: bool,
    pub forwarded_via: &'a [String],
}

impl AgentPolicy {
    pub fn parse(text: &str) -> Result<Self> {
        Self::parse_with(text, None)
    }

    /// `look_up` is for a process that cannot look at the paths in the rules by itself.
    pub fn parse_with(text: &str, look_up: Option<LookUp>) -> Result<Self> {
        let mut captured = BTreeSet::from(CAPTURED.map(String::from));
        let (mut coding_agents, mut warnings, mut max_pending) =
            (known_coding_agents(), Vec::new(), 8);
        let mut ignore = |key: &str, node: &Node, why: &str| {
            warnings.push(node.error(format!("`{key}` is ignored: {why}")));
        };
        let mut rules = parse::policy(
            text,
            &SCHEMA,
            LoadContext { look_up, ..LoadContext::default() },
            |key, node| {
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
                                    max_pending =
                                        node.read(|text| text.parse::<u8>().context(key))?
                                }
                                _ => ignore(
                                    key,
                                    node,
                                    "a server has no YubiKey; see confirm_command",
                                ),
                            }
                        }
                    }
                    _ => ignore(key, node, "helpers are found in the system's directories only"),
                }
                Ok(())
            },
        )?;
        rules.load_context.warnings.extend(warnings);
        captured.extend(rules.fields().iter().filter_map(|field| match field {
            AgentField::Variable(name) => Some(name.clone()),
            _ => None,
        }));
        captured.extend(
            coding_agents.iter().flat_map(|agent| &agent.env).map(|(name, _)| name.clone()),
        );
        // ssh-agent-guard reads 0 as "no limit". Here there always is one.
        let max_pending = if max_pending == 0 { 32 } else { max_pending.min(32).into() };
        Ok(Self { rules, captured, max_pending, coding_agents })
    }

    /// Whether the policy can give any result other than "allow".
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

    /// The hosts that rules name without a wildcard, to try against hashed `known_hosts` entries.
    pub fn named_hosts(&self) -> BTreeSet<String> {
        let names = self.rules.rules.iter().flat_map(|rule| {
            rule.literals(AgentField::SshDest).chain(rule.literals(AgentField::ForwardedVia))
        });
        names
            .filter_map(|name| Some(String::from_utf8(name).ok()?.rsplit('@').next()?.to_owned()))
            .collect()
    }
}

impl<'a> SignatureContext<'a> {
    /// Returns two sets of facts about a signature. The first has only verified facts. The second
    /// adds those that are merely claimed or are missing, and allow rules do not see it.
    pub fn describe(&self, usage: &'a AgentUse) -> Vec<AgentFacts<'a>> {
        let mut suspected = self.facts(usage, |_| true);
        let destinations = self.destinations.iter().map(String::as_str);
        suspected.ssh_dest = Value::any_of(destinations.chain(self.unconfirmed_destination));
        // Every login has a destination, and every forwarded request came through some host.
        if usage.kind == "userauth" && self.destinations.is_empty() {
            suspected.ssh_dest = Value::Unknown;
        }
        if usage.forwarded && self.forwarded_via.is_empty() {
            suspected.forwarded_via = Value::Unknown;
        }
        vec![self.facts(usage, |process| process.name_verified), suspected]
    }

    /// Only the processes for which `name_counts` is true have a name in the result.
    fn facts(&self, usage: &'a AgentUse, name_counts: fn(&&Process) -> bool) -> AgentFacts<'a> {
        let caller = usage.caller.as_ref();
        let of_caller =
            |value: &dyn Fn(&'a AgentCaller) -> Value<'a>| caller.map_or(Value::Unknown, value);
        let names = |processes: &'a [Process]| {
            Value::any_of(processes.iter().filter(name_counts).map(|one| &one.name))
        };
        let variable = |(name, value): (&'a String, &'a Vec<u8>)| (&**name, Value::one(value));
        AgentFacts {
            user: Value::one(self.user.as_bytes()),
            group: self.groups.map_or(Value::Unknown, Value::any_of),
            key: Value::one(usage.key.as_bytes()),
            signature_kind: Value::one(usage.kind.as_bytes()),
            ssh_dest: Value::any_of(self.destinations),
            is_in_known_hosts: Value::flag(self.in_known_hosts),
            is_forwarded: Value::flag(usage.forwarded),
            forwarded_via: Value::any_of(self.forwarded_via),
            process_name: of_caller(&|caller| names(caller.process.as_slice())),
            parent_process_name: of_caller(&|caller| {
                names(caller.ancestry.get(..1).unwrap_or_default())
            }),
            ancestor: of_caller(&|caller| names(&caller.ancestry)),
            executable: of_caller(&|caller| {
                Value::any_of(caller.process.iter().map(|one| &one.executable))
            }),
            command: of_caller(&|caller| {
                caller.process.as_ref().map_or(Value::NONE, |one| Value::one(one.argv.join(&b' ')))
            }),
            cwd: of_caller(&|caller| Value::one(&caller.cwd)),
            cgroup: of_caller(&|caller| Value::one(caller.cgroup.as_bytes())),
            tmux_window: of_caller(&|caller| {
                Value::any_of(Some(&caller.tmux_window).filter(|name| !name.is_empty()))
            }),
            is_in_container: of_caller(&|caller| Value::flag(caller.in_container)),
            is_in_session: of_caller(&|caller| Value::flag(caller.in_session)),
            is_coding_agent: of_caller(&|caller| Value::flag(!caller.coding_agent.is_empty())),
            env: caller.map(|caller| caller.env.iter().map(variable).collect()),
        }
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
