//! Answers users' questions about themselves: `sessionctl list`, `explain` and `why`.

use super::recent_trouble;
use crate::{authorize::local_rules::LoginFacts, state::Daemon};
use base::error::{Context, Result};
use command::inheritance::{ExecDetails, Inheritance};
use policy::{
    CommandField, CommandRule, judge,
    listing::{self, ListedRule, RulesRole},
};
use prost::Message;
use record::ConfinementRecord;
use rpc::{
    Source,
    inquiry::{MAX_EXEC_BYTES, Topic},
    now_micros,
    proto::{Exec, Login, Verdict},
};
use serde_json::{Value, json};
use std::sync::Arc;

const NO_NETWORK: &str =
    "The account has no network, not even loopback. Commands under sudo have it.";

pub async fn answer(
    daemon: &Arc<Daemon>,
    login: Login,
    topic: &str,
    exec: &[u8],
) -> Result<Vec<u8>> {
    let json = match topic.parse()? {
        Topic::Explain if exec.len() > MAX_EXEC_BYTES => {
            bail!("only a command of up to {} KiB can be explained", MAX_EXEC_BYTES >> 10)
        }
        Topic::Explain => {
            let exec = Exec::decode(exec).context("the command")?;
            return Ok(verdict(daemon, login, exec).await?.encode_to_vec());
        }
        Topic::List => list(daemon, &login).await?,
        Topic::Why => read_log(daemon, move |daemon| recent_trouble::of(daemon, &login)).await?,
    };
    Ok(record::to_json_line(&json))
}

/// One reader at a time, so that users who ask in a loop take at most one thread.
async fn read_log<T: Send + 'static>(
    daemon: &Arc<Daemon>,
    read: impl FnOnce(&Daemon) -> T + Send + 'static,
) -> Result<T> {
    static TURN: tokio::sync::Mutex<()> = tokio::sync::Mutex::const_new(());
    let (daemon, turn) = (daemon.clone(), TURN.lock().await);
    let done = tokio::task::spawn_blocking(move || (read(&daemon), turn).0).await;
    done.map_err(|_| error!("the daemon is stopping"))
}

async fn facts_and_role<'a>(
    daemon: &Daemon,
    login: &'a Login,
) -> Result<(LoginFacts<'a>, RulesRole)> {
    let facts = daemon.facts(login, false, now_micros() / 1_000_000).await?;
    let setup = daemon.tacacs.setup();
    let role = match setup.sends_to_servers(&facts, &daemon.names).await {
        true => {
            RulesRole::BesideServers { falls_back: setup.falls_back, limits: setup.applies_limits }
        }
        false => RulesRole::Deciding,
    };
    Ok((facts, role))
}

/// Lists what `login` may run, in human-readable lines.
pub async fn permissions(daemon: &Daemon, login: &Login) -> Vec<String> {
    let mut lines = match facts_and_role(daemon, login).await {
        Ok((facts, role)) => {
            listing::of(facts.rules.as_deref(), &facts.request(&Exec::default(), None), role)
                .lines()
        }
        Err(why) => vec![format!("deny everything: {why}")],
    };
    lines.extend(login.is_offline.then(|| NO_NETWORK.into()));
    lines
}

async fn list(daemon: &Daemon, login: &Login) -> Result<Value> {
    let (facts, role) = facts_and_role(daemon, login).await?;
    let listing = listing::of(facts.rules.as_deref(), &facts.request(&Exec::default(), None), role);
    let values = |rule: &CommandRule, field| {
        rule.condition(field).map(|one| one.values.clone()).filter(|values| !values.is_empty())
    };
    let as_json = |listed @ ListedRule { rule, .. }: &ListedRule| {
        json!({
            "name": rule.name,
            "action": listed.action,
            "run_as": values(rule, CommandField::RunAs),
            "command": values(rule, CommandField::Command),
            "options": listed.options(),
            "args": values(rule, CommandField::Args),
            "approvers": rule.approvers,
            "confinement": listed.confinement().cloned().map(ConfinementRecord::from),
            "text": listed.line(),
        })
    };
    Ok(json!({
        "user": login.user,
        "account": login.account_name(),
        "network": !login.is_offline,
        "decided_by": if listing.is_beside_servers { Source::Tacacs } else { Source::Local }.word(),
        "rules": Vec::from_iter(listing.rules.iter().map(as_json)),
        "default_action": listing.default_action,
    }))
}

/// What the rules would say. No server is asked, and no request is made or used. A command that
/// would need approval is denied with `wants_approval_facts`.
async fn verdict(daemon: &Arc<Daemon>, login: Login, exec: Exec) -> Result<Verdict> {
    let (facts, role) = facts_and_role(daemon, &login).await?;
    let (Some(rules), RulesRole::Deciding) = (facts.rules.as_deref(), role) else {
        return Ok(Verdict::default());
    };
    let mut exec = facts.if_written(&daemon.names, &exec).await.unwrap_or(exec);
    if rules.policy.fields().contains(&CommandField::Reason) {
        let login = login.clone();
        exec.reason =
            read_log(daemon, move |daemon| recent_trouble::reason(daemon, &login)).await?;
    }
    let run_as = daemon.names.run_as_of(&exec).await;
    let request = facts.request(&exec, run_as.as_deref());
    let parent = exec.delegation.as_ref().map_or(rules.least_delegation.clone(), Into::into);
    let parent = Inheritance::with_delegation(parent);
    let decided = judge::by_rules(&request, rules, &parent, &ExecDetails::default(), false);
    let approve_rule = decided.rule.filter(|rule| rule.needs_approval());
    let mut verdict = decided.into_reply();
    if let Some(rule) = approve_rule {
        (verdict.wants_approval_facts, verdict.confinement) = (true, rule.confine.clone());
    }
    // Those are the directories of other users' rules too.
    verdict.confinement.iter_mut().for_each(|confinement| confinement.writable_by_rules.clear());
    Ok(verdict)
}
