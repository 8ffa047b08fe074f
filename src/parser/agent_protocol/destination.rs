//! Determines which host a signature is for, from session bindings or else ssh's command line.

use super::{
    known_hosts::{Candidate, KnownHosts},
    request::{SignaturePurpose, fingerprint_of},
    ssh_command::SshCommand,
};
use base::text::{sanitized, truncated};
use policy::{AgentFacts, agent::SignatureContext};
use rpc::{
    parser::Binding,
    proto::{AgentCaller, AgentUse},
};

#[derive(Default)]
pub struct Destination {
    /// `user@host`, or the host alone, for each name that the host has.
    pub names: Vec<String>,
    pub source: String,
    pub host_key: String,
    pub in_known_hosts: bool,
    /// The destination on ssh's command line, where a binding does not confirm it.
    pub unconfirmed: Option<String>,
    pub forwarded_via: Vec<String>,
}

fn with_user(user: Option<&str>, host: &str) -> String {
    user.map_or_else(|| host.into(), |user| format!("{}@{host}", truncated(user, 256)))
}

fn nearest_ssh(caller: Option<&AgentCaller>) -> Option<SshCommand> {
    let processes = caller?.process.iter().chain(&caller?.ancestry);
    processes
        .filter(|process| process.name == b"ssh")
        .find_map(|process| SshCommand::parse(&process.argv))
}

impl Destination {
    /// Returns the facts about a signature that agent rules match on.
    pub fn describe<'a>(
        &'a self,
        usage: &'a AgentUse,
        user: &'a str,
        groups: Option<&'a [String]>,
    ) -> Vec<AgentFacts<'a>> {
        let known = SignatureContext {
            user,
            groups,
            destinations: &self.names,
            unconfirmed_destination: self.unconfirmed.as_deref(),
            in_known_hosts: self.in_known_hosts,
            forwarded_via: &self.forwarded_via,
        };
        known.describe(usage)
    }

    pub fn by_command_line(caller: Option<&AgentCaller>, user: Option<&str>) -> Self {
        nearest_ssh(caller).map_or_else(Self::default, |ssh| Self {
            names: vec![with_user(user.or(ssh.user.as_deref()), &ssh.host)],
            source: "command-line".into(),
            ..Self::default()
        })
    }

    /// Finds the destination. Fails if the data to be signed is not for the bound session.
    pub fn find(
        purpose: &SignaturePurpose,
        bindings: &[Binding],
        caller: Option<&AgentCaller>,
        named_in_rules: &[String],
        known_hosts: &KnownHosts,
    ) -> Result<Self, &'static str> {
        let last = bindings.last().filter(|last| !last.forwarding);
        let user = match (purpose, last) {
            (SignaturePurpose::Login { session, host_key, .. }, Some(last))
                if *session != last.session || host_key.is_some_and(|key| key != last.host_key) =>
            {
                return Err("the signature is for another session than the one that is bound");
            }
            (SignaturePurpose::Login { user, .. }, _) => Some(sanitized(user)),
            (_, Some(_)) => return Err("the connection is bound for a login, and this is none"),
            (_, None) => None,
        };
        let claimed = Self::by_command_line(caller, user.as_deref());
        if bindings.is_empty() {
            return Ok(claimed);
        }

        let ssh = nearest_ssh(caller);
        let port = ssh.as_ref().and_then(|ssh| ssh.port);
        let hosts = ssh.iter().map(|ssh| &ssh.host).chain(named_in_rules);
        let candidates: Vec<Candidate> = hosts.map(|host| Candidate { host, port }).collect();
        let mut destination = Self::default();
        for (hop, binding) in bindings.iter().enumerate().filter(|(_, binding)| binding.forwarding)
        {
            // The local ssh's command line is about the first hop.
            let own = ssh.as_ref().filter(|_| hop == 0);
            let hosts = known_hosts
                .names_of(&binding.host_key, &candidates, own.map(|ssh| ssh.host.as_str()))
                .or(own.map(|ssh| vec![ssh.host.clone()]));
            let user = own.and_then(|ssh| ssh.user.as_deref());
            destination
                .forwarded_via
                .extend(hosts.iter().flatten().map(|host| with_user(user, host)));
        }
        let Some(last) = last else { return Ok(destination) };
        destination.host_key = fingerprint_of(&last.host_key);
        let claimed =
            Some(claimed).filter(|claimed| bindings.len() == 1 && !claimed.names.is_empty());
        let typed = ssh.as_ref().filter(|_| bindings.len() == 1).map(|ssh| ssh.host.as_str());
        match (known_hosts.names_of(&last.host_key, &candidates, typed), claimed) {
            (None, Some(claimed)) if !known_hosts.has(&candidates[0]) => {
                (destination.names, destination.source) = (claimed.names, claimed.source)
            }
            (hosts, claimed) => {
                destination.in_known_hosts = hosts.is_some();
                destination.names =
                    hosts.iter().flatten().map(|host| with_user(user.as_deref(), host)).collect();
                destination.source = "session-bind".into();
                destination.unconfirmed =
                    claimed.and_then(|claimed| claimed.names.into_iter().next());
            }
        }
        Ok(destination)
    }
}
