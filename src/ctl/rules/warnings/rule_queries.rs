//! Questions about one rule that several kinds of warning ask.

use base::error::Error;
use host::{
    paths::{self, PathWalk, naming},
    programs,
};
use policy::{Action, Arguments, CommandField, CommandRule, Field, MatchMode, Rule, Value};

pub struct RuleFinding {
    pub what: Error,
    pub remedy: &'static str,
}

pub fn about<F: Field>(rule: &Rule<F>, what: impl std::fmt::Display) -> Error {
    rule.locate(error!("rule `{}` {what}", rule.name))
}

pub fn finding(
    rule: &CommandRule,
    what: impl std::fmt::Display,
    remedy: &'static str,
) -> RuleFinding {
    RuleFinding { what: about(rule, what), remedy }
}

/// Whether the rule's file is in a directory named `roles`. `main_file` includes the other files.
pub fn is_in_a_role(rule: &CommandRule, main_file: &std::path::Path) -> bool {
    rule.file.as_deref().unwrap_or(main_file).with_file_name("").ends_with("roles")
}

/// Whether a rule's `args` and `options` permit the arguments in `line`.
pub fn accepts(rule: &CommandRule, program: &[u8], line: &str) -> bool {
    let words: Vec<Vec<u8>> = line.split_terminator(' ').map(Vec::from).collect();
    let mut args = Arguments::new(&words, b"/");
    args.tool = programs::tool_name(program);
    let (matchers, args) = (rule.matchers(CommandField::Args), Value::Args(args));
    matchers.is_empty() || matchers.iter().any(|matcher| matcher.matches(&args, MatchMode::Narrow))
}

pub fn accepts_any(rule: &CommandRule, program: &[u8], lines: &[&str]) -> bool {
    lines.iter().any(|line| accepts(rule, program, line))
}

pub fn named_programs(rule: &CommandRule) -> impl Iterator<Item = Vec<u8>> {
    let literal = rule.literals(CommandField::Command);
    let mut programs: Vec<_> = literal.filter(|program| program.starts_with(b"/")).collect();
    // A bare name that the host lacks stands for a program in each of the system's directories.
    programs.dedup_by(|one, other| paths::basename(one) == paths::basename(other));
    programs.into_iter()
}

pub fn permits_program(rule: &CommandRule, path: &str) -> bool {
    let command = naming::command_at(path.as_ref(), &PathWalk::new(path.as_ref()));
    rule.action == Action::Allow
        && (rule.condition(CommandField::Command).is_none()
            || rule.names(CommandField::Command, &command))
}

/// Whether the rule permits programs that it does not name one by one.
pub fn has_open_command(rule: &CommandRule) -> bool {
    rule.condition(CommandField::Command).is_none()
        || rule.patterns(CommandField::Command).any(|pattern| pattern.literal().is_none())
}

/// The user as whom a rule's commands run.
#[derive(Clone, Copy, PartialEq)]
pub enum Target<'a> {
    LoginUser,
    Root,
    /// The text is the rule's `run_as`.
    Other(&'a str),
}

impl<'a> Target<'a> {
    /// `reaches_root` says whether a rule without `run_as` applies to root too, as in version 1.
    pub fn of(rule: &'a CommandRule, reaches_root: bool) -> Self {
        let Some(run_as) = rule.condition(CommandField::RunAs) else {
            let edits = |program: Vec<u8>| programs::has(&program, programs::Fact::Sudoedit);
            let is_root = reaches_root || named_programs(rule).any(edits);
            return if is_root { Self::Root } else { Self::LoginUser };
        };
        let only = |field| match rule.matchers(field) {
            [_] => rule.literals(field).next(),
            _ => None,
        };
        if rule.names(CommandField::RunAs, b"root") || rule.names(CommandField::RunAs, b"0") {
            Self::Root
        } else if only(CommandField::User).is_some_and(|own| Some(own) == only(CommandField::RunAs))
        {
            Self::LoginUser
        } else {
            Self::Other(&run_as.written)
        }
    }

    pub fn name(self) -> &'a str {
        match self {
            Self::LoginUser => "the login user",
            Self::Root => "root",
            Self::Other(name) => name,
        }
    }
}
