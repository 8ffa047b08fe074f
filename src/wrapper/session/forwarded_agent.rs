//! Guards the agent that `SSH_AUTH_SOCK` names. If it cannot be guarded, the session gets the agent
//! only if the rules are known, and none of them restricts its use.

use super::plan::LoginPlan;
use crate::{
    agent::{self, AgentParser, GuardedAgent, LoadError},
    privilege::Privilege,
    rescue_use,
};
use base::error::{Error, Result};
use host::{paths, registry::Registry};

pub const VARIABLE: &str = "SSH_AUTH_SOCK";

/// The inner error lets the login go on without its agent. Call this while the real uid is still the
/// user's, since that decides what an error may show.
pub fn load_rules(plan: &mut LoginPlan) -> Result<Option<Result<AgentParser>>> {
    let Some(process) = plan.parser.take() else { return Ok(None) };
    let started = AgentParser::start(process, plan.settings.agent_policy.clone(), plan.privilege);
    Ok(Some(match started {
        Ok(parser) => Ok(parser),
        Err(LoadError::ParserGone) => {
            Err(error!("that needs the sessionctl of this release, which only root may change"))
        }
        Err(LoadError::Invalid(error)) if plan.settings.is_rescue_user => {
            rescue_use::note(&plan.identity.name, error.to_string());
            Err(error)
        }
        Err(LoadError::Invalid(error)) => return Err(error),
    }))
}

/// Takes over the forwarded agent, and updates the session's `SSH_AUTH_SOCK` accordingly.
pub fn take(
    plan: &mut LoginPlan,
    rules: Result<AgentParser>,
    registry: &Registry,
) -> Option<GuardedAgent> {
    let environment = &mut plan.launch.environment;
    let named = environment.get(VARIABLE).filter(|path| !path.is_empty())?;
    let parser = match rules {
        Ok(parser) => parser,
        Err(error) => {
            withhold(plan, error);
            return None;
        }
    };
    // An agent that is not forwarded runs on this host, as on a desktop.
    let is_forwarded = plan.origin.sshd.is_some() || environment.get("SSH_CONNECTION").is_some();
    match agent::claim(named, plan.privilege, plan.origin.sshd) {
        Ok(Some(upstream)) => {
            let path = agent::socket_path(registry, &plan.identity);
            environment.set(VARIABLE, paths::to_bytes(&path));
            return Some(GuardedAgent { upstream, parser });
        }
        Err(why) if is_forwarded && parser.current_rules().restrict => withhold(plan, why),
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
