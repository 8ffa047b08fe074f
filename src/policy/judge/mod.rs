//! Decides on an exec, given what it inherits from its parent. The daemon and `sessionctl explain`
//! both use these functions, so they cannot disagree.

mod by_rules;
mod by_server;
mod starts;
#[cfg(test)]
mod tests;

pub use by_rules::{RuleVerdict, by_rules};
pub use by_server::{AskAbout, by_server, delegation_by_server, without_asking_a_server};

use super::CommandRule;
use command::inheritance::Inheritance;
use rpc::proto::Verdict;

pub struct Authorization<'r> {
    pub verdict: Verdict,
    /// The local rule that decided, or that limits what a server has permitted.
    pub rule: Option<&'r CommandRule>,
    /// What the command passes on if it runs.
    pub child: Inheritance,
}

impl Authorization<'_> {
    /// The verdict with the command's delegation in it, for the supervisor.
    pub fn into_reply(self) -> Verdict {
        Verdict { delegation: self.child.delegation.to_message(), ..self.verdict }
    }
}
