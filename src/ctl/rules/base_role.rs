//! The installed base role, which a draft includes and need not repeat.

use policy::{Action, CommandRule, RuleSources, Rules, request::CommandRequest};
use rpc::proto::{Exec, Login};
use std::path::{Path, PathBuf};

pub struct BaseRole(Rules);

impl BaseRole {
    pub fn path() -> PathBuf {
        Path::new(config::DIRECTORY).join("roles/base.yaml")
    }

    /// `None` if the role is missing or invalid.
    pub fn load() -> Option<Self> {
        Rules::load(&Self::path(), &mut RuleSources::on_disk()).ok().map(Self)
    }

    /// The rule that lets everybody run this command under their own account.
    pub fn rule_for(&self, identity: &[u8], args: &[Vec<u8>]) -> Option<&CommandRule> {
        let exec = Exec {
            command: identity.into(),
            args: args.into(),
            cwd: "/".into(),
            ..Exec::default()
        };
        let login = &Login::default();
        let request = CommandRequest { groups: Some(&[]), ..CommandRequest::of(login, &exec) };
        request.first_match(&self.0).filter(|rule| rule.action == Action::Allow)
    }
}
