//! The fields of command rules.

use super::{
    matcher::{FieldKind, Value},
    pattern::TextPattern,
    program_paths::ProgramNaming,
    rule::{Action, Field, Rule},
};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum CommandField {
    User,
    Group,
    /// The program under the name by which it was called.
    Command,
    /// The program's resolved path, which is what `command` means in a file of version 1.
    ResolvedCommand,
    Args,
    Env,
    Cwd,
    RemoteAddress,
    PrivilegeLevel,
    /// The user whose rights the command uses: the target of sudoedit, `USER:GROUP` after
    /// `sudo -g`, and otherwise the effective user.
    RunAs,
    /// The user who makes the exec, which is what `run_as` means in a file of version 1.
    EffectiveUser,
    /// Whether the command has other rights than the login. Loading adds it; files cannot use it.
    AsOther,
}

pub type CommandRule = Rule<CommandField>;

#[derive(Debug, Clone)]
pub struct CommandFacts<'a> {
    pub(super) user: Value<'a>,
    pub(super) group: Value<'a>,
    pub(super) command: Value<'a>,
    pub(super) resolved_command: Value<'a>,
    pub(super) args: Value<'a>,
    pub(super) env: Value<'a>,
    pub(super) cwd: Value<'a>,
    pub(super) remote_address: Value<'a>,
    pub(super) privilege_level: Value<'a>,
    pub(super) run_as: Value<'a>,
    pub(super) effective_user: Value<'a>,
    pub(super) as_other: Value<'a>,
}

impl Field for CommandField {
    type Facts<'a> = CommandFacts<'a>;

    fn key(&self) -> &'static str {
        match self {
            Self::User => "user",
            Self::Group => "group",
            Self::Command | Self::ResolvedCommand => "command",
            Self::Args => "args",
            Self::Env => "env",
            Self::Cwd => "cwd",
            Self::RemoteAddress => "remote_address",
            Self::PrivilegeLevel => "privilege_level",
            Self::RunAs | Self::EffectiveUser => "run_as",
            Self::AsOther => "as_other",
        }
    }

    fn kind(&self, action: Action) -> FieldKind {
        match self {
            Self::User | Self::Group | Self::RunAs | Self::EffectiveUser => FieldKind::Account,
            Self::Command if action == Action::Allow => FieldKind::Program(ProgramNaming::Identity),
            Self::Command => FieldKind::Program(ProgramNaming::Either),
            Self::ResolvedCommand => FieldKind::Program(ProgramNaming::Command),
            Self::Args => FieldKind::Args,
            Self::Env => FieldKind::Environment,
            Self::Cwd => FieldKind::Directory,
            Self::RemoteAddress => FieldKind::Address,
            Self::PrivilegeLevel => FieldKind::PrivilegeLevel,
            Self::AsOther => FieldKind::Flag,
        }
    }

    fn value<'f, 'a>(&self, facts: &'f Self::Facts<'a>) -> &'f Value<'a> {
        match self {
            Self::User => &facts.user,
            Self::Group => &facts.group,
            Self::Command => &facts.command,
            Self::ResolvedCommand => &facts.resolved_command,
            Self::Args => &facts.args,
            Self::Env => &facts.env,
            Self::Cwd => &facts.cwd,
            Self::RemoteAddress => &facts.remote_address,
            Self::PrivilegeLevel => &facts.privilege_level,
            Self::RunAs => &facts.run_as,
            Self::EffectiveUser => &facts.effective_user,
            Self::AsOther => &facts.as_other,
        }
    }

    fn describe_mismatch(&self, found: &str, written: &str) -> String {
        match self {
            Self::AsOther => "it has no `run_as`, so it is for the login's own user".into(),
            _ => format!("{} is {found}, which does not match {written}", self.key()),
        }
    }
}

impl CommandField {
    /// Whether the field has the same value for every command of a login.
    pub fn is_about_the_login(self) -> bool {
        matches!(self, Self::User | Self::Group | Self::RemoteAddress | Self::PrivilegeLevel)
    }

    pub(super) fn is_args_or_cwd(self) -> bool {
        matches!(self, Self::Args | Self::Cwd)
    }
}

impl CommandRule {
    pub(super) fn depends_on_args_or_cwd(&self) -> bool {
        self.conditions.iter().any(|condition| condition.field.is_args_or_cwd())
    }

    pub fn permits_any_command(&self) -> bool {
        let is_anything = |pattern: &TextPattern| matches!(pattern, TextPattern::Glob(glob) if glob.is_anything());
        self.condition(CommandField::Args).is_none()
            && (self.condition(CommandField::Command).is_none()
                || self.patterns(CommandField::Command).any(is_anything))
    }
}
