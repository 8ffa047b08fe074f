//! Guards the agent that `SSH_AUTH_SOCK` names. If it cannot be guarded, the session gets the agent
//! only if no rule restricts its use.

use super::plan::LoginPlan;
use crate::{
    base::error::{Error, Result},
    host::{paths, registry::Registry},
    policy::{WatchedRules, agent::AgentPolicy},
    wrapper::{
        agent::{self, GuardedAgent},
        privilege::Privilege,
    },
};

pub const VARIABLE: &str = "SSH_AUTH_SOCK";

pub enum AgentRules {
    /// The session has no agent.
    NotNeeded,
    Loaded(Box<WatchedRules<AgentPolicy>>),
    /// The rules are invalid, but the login continues because the user is a rescue user.
    Broken(Error),
}

/// Call this while the real uid is still the user's, since that decides what an error may show.
pub fn load_rules(plan: &LoginPlan) -> Result<AgentRules> {
    if plan.parser.is_none() {
        return Ok(AgentRules::NotNeeded);
    }
    match plan.settings.watch_agent_policy(plan.privilege) {
        Ok(policy) => Ok(AgentRules::Loaded(policy.into())),
        Err(error) if plan.settings.is_rescue_user => {
            crate::wrapper::rescue_use::note(&plan.identity.name, error.to_string());
            Ok(AgentRules::Broken(error))
        }
        Err(error) => Err(error),
    }
}

/// Takes over the forwarded agent, and updates the session's `SSH_AUTH_SOCK` accordingly.
pub fn take(plan: &mut LoginPlan, rules: AgentRules, registry: &Registry) -> Option<GuardedAgent> {
    let parser = agent::AgentParser(plan.parser.take()?);
    let policy = match rules {
        AgentRules::NotNeeded => return None,
        AgentRules::Loaded(policy) => *policy,
        AgentRules::Broken(error) => {
            withhold(plan, error);
            return None;
        }
    };
    let environment = &mut plan.launch.environment;
    // An agent that is not forwarded runs on this host, as on a desktop.
    let is_forwarded = plan.origin.sshd.is_some() || environment.get("SSH_CONNECTION").is_some();
    match agent::claim(environment.get(VARIABLE)?, plan.privilege, plan.origin.sshd) {
        Ok(Some(upstream)) => {
            let path = agent::socket_path(registry, &plan.identity);
            environment.set(VARIABLE, paths::to_bytes(&path));
            return Some(GuardedAgent { upstream, policy, parser });
        }
        Err(why) if is_forwarded && policy.current.has_rules() => withhold(plan, why),
        Err(why) if plan.origin.sshd.is_some() => tracing::warn!("the agent is not guarded: {why}"),
        _ => {}
    }
    None
}

fn withhold(plan: &mut LoginPlan, why: Error) {
    tracing::warn!("this session does not get the agent, which cannot be guarded: {why}");
    plan.launch.environment.remove(VARIABLE);
    if let Some(sshd) = plan.origin.sshd
        && plan.privilege != Privilege::None
    {
        agent::lock_agent_sockets(sshd);
    }
}
