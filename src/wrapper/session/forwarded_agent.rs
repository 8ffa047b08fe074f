//! What becomes of the agent that `SSH_AUTH_SOCK` names: it is guarded if it can be. If it cannot,
//! the session gets it only where no rule would have stood in its way.

use super::Plan;
use crate::{
    base::error::{Error, Result},
    host::{paths, registry::Registry},
    policy::{Watched, agent::AgentPolicy},
    wrapper::{
        agent::{self, Forwarded},
        privilege::Privilege,
    },
};

pub const VARIABLE: &str = "SSH_AUTH_SOCK";

pub enum Rules {
    /// The session has no agent.
    NotNeeded,
    Loaded(Box<Watched<AgentPolicy>>),
    /// A rescue user is let in even so.
    Broken(Error),
}

/// For while the real uid is still the user's, which says what they may be shown of a fault.
pub fn load_rules(plan: &Plan) -> Result<Rules> {
    if plan.reader.is_none() {
        return Ok(Rules::NotNeeded);
    }
    match plan.settings.watch_agent_policy(plan.privilege) {
        Ok(policy) => Ok(Rules::Loaded(policy.into())),
        Err(fault) if plan.settings.is_rescue_user => Ok(Rules::Broken(fault)),
        Err(fault) => Err(fault),
    }
}

/// Leaves the session's `SSH_AUTH_SOCK` as it is to be.
pub fn take(plan: &mut Plan, rules: Rules, registry: &Registry) -> Option<Forwarded> {
    let reader = plan.reader.take()?;
    let policy = match rules {
        Rules::NotNeeded => return None,
        Rules::Loaded(policy) => *policy,
        Rules::Broken(fault) => {
            withhold(plan, fault);
            return None;
        }
    };
    let environment = &mut plan.launch.environment;
    // Otherwise it is an agent of this host's, as on a desktop.
    let is_forwarded = plan.origin.sshd.is_some() || environment.get("SSH_CONNECTION").is_some();
    match agent::claim(environment.get(VARIABLE)?, plan.privilege, plan.origin.sshd) {
        Ok(Some(upstream)) => {
            let path = agent::socket_path(registry, &plan.identity);
            environment.set(VARIABLE, paths::to_bytes(&path));
            return Some(Forwarded { upstream, policy, reader });
        }
        Err(why) if is_forwarded && policy.current.has_rules() => withhold(plan, why),
        Err(why) if plan.origin.sshd.is_some() => tracing::warn!("the agent is not guarded: {why}"),
        _ => {}
    }
    None
}

fn withhold(plan: &mut Plan, why: Error) {
    tracing::warn!("this session does not get the agent, which cannot be guarded: {why}");
    plan.launch.environment.remove(VARIABLE);
    if let Some(sshd) = plan.origin.sshd
        && plan.privilege != Privilege::None
    {
        agent::lock_all(sshd);
    }
}
