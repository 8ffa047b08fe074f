//! What the verdict on a command says about the programs that it starts.

use host::programs;
use rpc::{
    Source,
    proto::{Exec, InheritedDelegation, inherited_delegation::Starts},
};
use std::sync::Arc;

#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub enum Delegation {
    /// Each program is judged by itself.
    #[default]
    None,
    /// Like `None`, but the allowlist applies only to the login user.
    OwnUserAllowlistOnly,
    /// The named rule has `starts: nothing`. This applies to every user and every method.
    StartsNothing(String),
    /// A rule's `starts`. It is ignored when a server decides.
    Rule(Arc<RuleDelegation>),
    /// A server's verdict under `ask_about = "typed"`. It is ignored when the local rules decide.
    Server(ServerDelegation),
    /// The command is running ahead of its verdict, as in the `session` profile.
    Pending,
    /// The command was only recorded, as in the `audit` profile. Only the daemon has its verdict.
    KnownToDaemon,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct RuleDelegation {
    pub rule: String,
    pub programs: Programs,
    /// The delegation applies to this user, and to those who match the globs in `also_as`.
    pub uid: u32,
    pub also_as: Vec<String>,
    /// The rules behind this delegation that depend on the time or the reason.
    pub limited_by: Vec<String>,
    /// The groups behind this delegation that the user has only for a time, by `sessionctl grant`.
    pub needs_groups: Vec<String>,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Programs {
    Any,
    /// Globs over a command's identity.
    Listed(Vec<String>),
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum ServerDelegation {
    /// The command starts what the user tells it to, so the server is asked about each program.
    AskAboutEach,
    /// The programs that the command starts by itself are only recorded.
    Helpers,
    Sudo(SudoLine),
}

/// What a server has seen on sudo's line.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct SudoLine {
    /// The `NAME=value` words.
    pub variables: Vec<Vec<u8>>,
    /// `None` for the shell of `sudo -s` or `sudo -i`.
    pub command: Option<Vec<Vec<u8>>>,
}

impl RuleDelegation {
    /// Whether `exec` is made by the user as whom the permitted command ran.
    pub fn is_for_the_same_user(&self, exec: &Exec) -> bool {
        exec.run_as == Some(self.uid) && exec.run_as_group.is_empty()
    }
}

impl Delegation {
    /// Whether `exec` needs no verdict under this delegation, because it is on the allowlist.
    pub fn allowlist_counts(&self, exec: &Exec) -> bool {
        exec.allowlisted
            && match self {
                Self::None | Self::KnownToDaemon | Self::Server(ServerDelegation::Helpers) => true,
                Self::OwnUserAllowlistOnly | Self::Rule(_) => {
                    !exec.as_other || exec.in_start_up_file
                }
                // Under `ask_about = "typed"`, the server is also asked about shells, except for
                // the login's first shell.
                Self::Server(_) => exec.parent_seq == 0 || !programs::is_shell(&exec.command),
                Self::StartsNothing(_) | Self::Pending => false,
            }
    }

    /// The protobuf form. `None` if this process does not know the delegation.
    pub fn to_message(&self) -> Option<InheritedDelegation> {
        let local = |rule: &str, starts: Starts| InheritedDelegation {
            starts: starts.into(),
            rule: rule.into(),
            source: Source::Local.word().into(),
            allowlist_is_for_own_user: true,
            ..InheritedDelegation::default()
        };
        let server = InheritedDelegation {
            source: Source::Tacacs.word().into(),
            ..InheritedDelegation::default()
        };
        Some(match self {
            Self::Pending | Self::KnownToDaemon => return None,
            Self::None => InheritedDelegation::default(),
            Self::OwnUserAllowlistOnly => InheritedDelegation {
                allowlist_is_for_own_user: true,
                ..InheritedDelegation::default()
            },
            Self::StartsNothing(rule) => local(rule, Starts::Nothing),
            Self::Rule(delegation) => {
                let (starts, commands) = match &delegation.programs {
                    Programs::Any => (Starts::Anything, Vec::new()),
                    Programs::Listed(globs) => (Starts::Listed, globs.clone()),
                };
                let (uid, also_as) = (delegation.uid, delegation.also_as.clone());
                InheritedDelegation {
                    commands,
                    uid,
                    also_as,
                    limited_by: delegation.limited_by.clone(),
                    needs_groups: delegation.needs_groups.clone(),
                    ..local(&delegation.rule, starts)
                }
            }
            Self::Server(ServerDelegation::AskAboutEach) => server,
            Self::Server(ServerDelegation::Helpers) => {
                InheritedDelegation { starts: Starts::Anything.into(), ..server }
            }
            Self::Server(ServerDelegation::Sudo(line)) => InheritedDelegation {
                behind_sudo: line.command.clone().unwrap_or(vec![Vec::new()]),
                sudo_variables: line.variables.clone(),
                ..server
            },
        })
    }
}

impl From<&InheritedDelegation> for Delegation {
    fn from(message: &InheritedDelegation) -> Self {
        let rule_delegation = |programs| {
            let InheritedDelegation { rule, uid, also_as, .. } = message;
            let (rule, also_as) = (rule.clone(), also_as.clone());
            Self::Rule(
                RuleDelegation {
                    rule,
                    programs,
                    uid: *uid,
                    also_as,
                    limited_by: message.limited_by.clone(),
                    needs_groups: message.needs_groups.clone(),
                }
                .into(),
            )
        };
        let by_server = message.source == Source::Tacacs.word();
        match (Starts::try_from(message.starts), &message.behind_sudo[..]) {
            // An unknown value from a later release may be a restriction.
            (Ok(Starts::Nothing) | Err(_), _) => Self::StartsNothing(message.rule.clone()),
            (Ok(Starts::Anything), _) if by_server => Self::Server(ServerDelegation::Helpers),
            (_, []) if by_server => Self::Server(ServerDelegation::AskAboutEach),
            (_, words) if by_server => Self::Server(ServerDelegation::Sudo(SudoLine {
                variables: message.sudo_variables.clone(),
                command: (words != [b""]).then(|| words.into()),
            })),
            (Ok(Starts::Anything), _) => rule_delegation(Programs::Any),
            (Ok(Starts::Listed), _) => rule_delegation(Programs::Listed(message.commands.clone())),
            (Ok(Starts::Unspecified), _) if message.allowlist_is_for_own_user => {
                Self::OwnUserAllowlistOnly
            }
            (Ok(Starts::Unspecified), _) => Self::None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use testing::words;

    #[test]
    fn every_delegation_arrives_as_it_was_sent() {
        let rule = |programs| {
            let also_as = vec!["_apt".into()];
            Delegation::Rule(
                RuleDelegation {
                    rule: "r".into(),
                    programs,
                    uid: 7,
                    also_as,
                    limited_by: vec!["q".into()],
                    needs_groups: vec!["g".into()],
                }
                .into(),
            )
        };
        for delegation in [
            Delegation::None,
            Delegation::OwnUserAllowlistOnly,
            Delegation::StartsNothing("r".into()),
            rule(Programs::Any),
            rule(Programs::Listed(vec!["/bin/*".into()])),
            Delegation::Server(ServerDelegation::AskAboutEach),
            Delegation::Server(ServerDelegation::Helpers),
            Delegation::Server(ServerDelegation::Sudo(SudoLine::default())),
            Delegation::Server(ServerDelegation::Sudo(SudoLine {
                variables: words("A=1"),
                command: Some(words("ls -l")),
            })),
        ] {
            assert_eq!(Delegation::from(&delegation.to_message().unwrap()), delegation);
        }
        let from_a_later_release =
            InheritedDelegation { starts: 99, ..InheritedDelegation::default() };
        assert!(matches!(Delegation::from(&from_a_later_release), Delegation::StartsNothing(_)));
    }
}
