//! `sessionctl explain --pid`: what the agent's rules would say about a process.

use super::Explanation;
use crate::files::Files;
use base::{
    error::Result,
    file,
    text::{quoted_words, sanitized},
};
use command::agent_caller;
use config::wrapper::NO_AGENT_POLICY;
use host::{accounts, peer::Peer, procfs::Process, registry::Registry};
use nix::unistd::Pid;
use parser::agent_protocol::destination::Destination;
use policy::agent::AgentPolicy;
use rpc::proto::AgentUse;

pub fn explain(pid: Pid, key: String, files: &Files) -> Result<Explanation> {
    let path = files.agent_policy_path(&files.wrapper()?);
    let policy = path.map_or_else(
        || AgentPolicy::parse(NO_AGENT_POLICY),
        |path| file::load(&path, AgentPolicy::parse),
    )?;
    let gone = || error!("there is no process {pid}, or it is not yours to inspect");
    let peer = Peer::of_process(pid).ok_or_else(gone)?;
    let login = Registry::system().login_of(Process(pid)).flatten();
    // tmux is not asked: its server could make our client run a command, with no supervisor.
    let captured = Vec::from_iter(policy.captured.iter().cloned());
    let mut caller = agent_caller::describe(&peer, &captured, None, login.is_some(), |_| None)
        .ok_or_else(gone)?;
    caller.coding_agent = policy.coding_agent(&caller).unwrap_or_default().into();
    let subject = caller.process.as_ref().map(|process| {
        format!("{} (pid {pid}): {}", sanitized(&process.executable), quoted_words(&process.argv))
    });
    let usage =
        AgentUse { key, kind: "userauth".into(), caller: Some(caller), ..AgentUse::default() };
    let account =
        login.as_ref().map_or_else(|| accounts::name_of(peer.uid), |one| one.user.clone());
    let user = login.and_then(|login| login.person).unwrap_or(account.clone());
    let (groups, destination) =
        (accounts::groups_of(&account)?, Destination::by_command_line(usage.caller.as_ref(), None));
    let descriptions = Vec::from_iter(
        [&user, &account]
            .into_iter()
            .flat_map(|name| destination.describe(&usage, name, Some(&groups))),
    );
    let mut explanation =
        Explanation { subject: subject.unwrap_or_default(), ..Explanation::default() };
    let ruling = policy.rules.decide(&descriptions);
    (explanation.decision, explanation.source) = (ruling.action.to_string(), "agent_policy".into());
    explanation.rule = Some(ruling.rule_name().into());
    explanation.message = ruling.rule.and_then(|rule| rule.message.clone());
    explanation.compare(&policy.rules, ruling.rule, &descriptions[0], None);
    explanation.note_other_spelling(ruling.rule, &descriptions[0]);
    explanation.notes.push("taken as a login to the host on its command line; session-bind and the tmux window are known only in a real request".into());
    Ok(explanation)
}
