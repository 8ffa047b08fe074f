//! The fields of command rules.

use super::{
    matcher::{FieldKind, Matcher, Value},
    pattern::TextPattern,
    program_paths::{LoadContext, ProgramNaming},
    rule::{Action, Condition, Field, Rule},
    times,
};
use base::error::Result;
use rpc::proto::inherited_delegation::Starts;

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
    /// Whether the login user's own sudo starts the command, or edits its files.
    BySudo,
    /// The value of that sudo's `-g`, which is empty without the option.
    RunAsGroup,
    Host,
    NotBefore,
    NotAfter,
    Hours,
    Reason,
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
    pub(super) by_sudo: Value<'a>,
    pub(super) run_as_group: Value<'a>,
    pub(super) host: Value<'a>,
    pub(super) time: Value<'a>,
    pub(super) reason: Value<'a>,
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
            Self::BySudo => "by_sudo",
            Self::RunAsGroup => "run_as_group",
            Self::Host => "host",
            Self::NotBefore => "not_before",
            Self::NotAfter => "not_after",
            Self::Hours => "hours",
            Self::Reason => "reason",
        }
    }

    fn kind(&self, action: Action) -> FieldKind {
        match self {
            Self::User | Self::Group | Self::RunAs | Self::EffectiveUser | Self::RunAsGroup => {
                FieldKind::Account
            }
            Self::Command if action == Action::Allow => FieldKind::Program(ProgramNaming::Identity),
            Self::Command => FieldKind::Program(ProgramNaming::Either),
            Self::ResolvedCommand => FieldKind::Program(ProgramNaming::Command),
            Self::Args => FieldKind::Args,
            Self::Env => FieldKind::Environment,
            Self::Cwd => FieldKind::Directory,
            Self::RemoteAddress => FieldKind::Address,
            Self::PrivilegeLevel => FieldKind::PrivilegeLevel,
            Self::AsOther | Self::BySudo => FieldKind::Flag,
            Self::Host => FieldKind::Host,
            Self::NotBefore | Self::NotAfter | Self::Hours => FieldKind::Time,
            Self::Reason => FieldKind::Text,
        }
    }

    fn parse(&self, action: Action, text: &str, context: &mut LoadContext) -> Result<Vec<Matcher>> {
        let times = match self {
            Self::NotBefore => times::not_before(text, context),
            Self::NotAfter => times::not_after(text, context),
            Self::Hours => times::hours(text, context),
            Self::Reason if text.is_empty() => bail!(
                "an empty `reason` matches nothing; for a login without one, write `except: {{ reason: \"*\" }}`"
            ),
            _ => return Matcher::parse(self.kind(action), text, context),
        };
        Ok(vec![Matcher::Time(times?)])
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
            Self::BySudo => &facts.by_sudo,
            Self::RunAsGroup => &facts.run_as_group,
            Self::Host => &facts.host,
            Self::NotBefore | Self::NotAfter | Self::Hours => &facts.time,
            Self::Reason => &facts.reason,
        }
    }

    fn describe_mismatch(&self, found: &Value, written: &str) -> String {
        match (self, found) {
            (Self::AsOther, _) => "it has no `run_as`, so it is for the login's own user".into(),
            (Self::RunAsGroup, _) if written.is_empty() => "it has no `run_as_group`".into(),
            (_, Value::Time(now)) => {
                let limit = match self {
                    Self::NotBefore => "it begins at",
                    Self::NotAfter => "it expired after",
                    _ => "its hours are",
                };
                format!("{limit} {written}, and the time is {}", times::describe_time(*now))
            }
            (Self::Reason, _) => {
                let given = match found {
                    Value::AnyOf(texts) if texts.is_empty() => String::new(),
                    _ => format!(", and {} does not", found.describe()),
                };
                let which =
                    if written == "`*`" { "".into() } else { format!(" that matches {written}") };
                format!("it needs a reason{which}{given}; give one with `sessionctl reason TEXT`")
            }
            _ => format!("{} is {}, which does not match {written}", self.key(), found.describe()),
        }
    }
}

impl CommandField {
    /// Whether the field has the same value for every command of a login.
    pub fn is_about_the_login(self) -> bool {
        matches!(
            self,
            Self::User | Self::Group | Self::RemoteAddress | Self::PrivilegeLevel | Self::Host
        )
    }

    pub fn is_time(self) -> bool {
        self.kind(Action::Allow) == FieldKind::Time
    }

    /// Whether the field's value can change while a command runs.
    pub fn is_time_or_reason(self) -> bool {
        self.is_time() || self == Self::Reason
    }
}

impl Condition<CommandField> {
    /// Whether a user can fail the condition without changing the command.
    pub(super) fn is_beside_the_command(&self) -> bool {
        match self.field {
            CommandField::Env | CommandField::Reason => true,
            CommandField::RunAsGroup => self.written.is_empty(),
            _ => false,
        }
    }
}

impl CommandRule {
    /// Whether a condition or an exception is on one of these fields.
    pub fn depends_on(&self, is_one: impl Fn(CommandField) -> bool) -> bool {
        self.conditions.iter().chain(&self.exceptions).any(|condition| is_one(condition.field))
    }

    pub fn starts_nothing(&self) -> bool {
        self.starts.as_ref().is_some_and(|starts| starts.what == Starts::Nothing)
    }

    pub fn has_limits(&self) -> bool {
        self.confine.is_some() || self.starts_nothing()
    }

    /// Whether the rule lets its command start programs, but only at some times or for some reasons.
    pub fn has_limited_starts(&self) -> bool {
        self.starts.as_ref().is_some_and(|starts| starts.what != Starts::Nothing)
            && self.depends_on(CommandField::is_time_or_reason)
    }

    /// Whether the rule denies whatever sudo starts, and so does not touch a command's helpers.
    pub fn denies_all_by_sudo(&self) -> bool {
        self.action == Action::Deny
            && self.permits_any_command()
            && self.names(CommandField::BySudo, b"true")
    }

    pub fn permits_any_command(&self) -> bool {
        let is_anything = |pattern: &TextPattern| matches!(pattern, TextPattern::Glob(glob) if glob.is_anything());
        self.condition(CommandField::Args).is_none()
            && (self.condition(CommandField::Command).is_none()
                || self.patterns(CommandField::Command).any(is_anything))
    }
}
