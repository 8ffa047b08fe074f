//! The warnings of `sessionctl check` about valid command rules that amount to root, or that let a
//! user escape supervision.

use crate::{
    base::{error::Error, text::sanitized},
    command::variables::always_loads_code,
    host::{
        accounts,
        paths::{self, PathWalk, naming},
    },
    policy::{
        Action, ArgsPattern, Arguments, CommandField, CommandRule, Field, Glob, MatchMode, Matcher,
        Rule, Rules, Value, Version,
    },
    programs::{self, Fact},
    rpc::proto::inherited_grant::Starts,
};
use std::{fs::Metadata, os::unix::fs::MetadataExt, path::PathBuf};

pub struct RuleFinding {
    pub what: Error,
    pub remedy: &'static str,
}

/// Whether a rule's `args` and `options` permit the arguments in `line`.
pub fn accepts(rule: &CommandRule, program: &[u8], line: &str) -> bool {
    let words: Vec<Vec<u8>> = line.split_terminator(' ').map(Vec::from).collect();
    let mut args = Arguments::new(&words, b"/");
    args.tool = programs::tool_name(program);
    let (matchers, args) = (rule.matchers(CommandField::Args), Value::Args(args));
    matchers.is_empty() || matchers.iter().any(|matcher| matcher.matches(&args, MatchMode::Narrow))
}

fn accepts_any(rule: &CommandRule, program: &[u8], lines: &[&str]) -> bool {
    lines.iter().any(|line| accepts(rule, program, line))
}

fn args_patterns(rule: &CommandRule) -> impl Iterator<Item = &ArgsPattern> {
    rule.matchers(CommandField::Args).iter().flat_map(Matcher::args_patterns)
}

/// Whether the user chooses the last argument freely, be it a file or a command.
fn last_argument_is_free(rule: &CommandRule) -> bool {
    let is_free = |pattern: &ArgsPattern| match pattern {
        ArgsPattern::Glob(glob) => glob
            .words()
            .last()
            .is_some_and(|last| last.is_none_or(|glob| glob.matches(b"/etc/sudoers"))),
        ArgsPattern::Regex(regex) => regex.is_match(b"/etc/sudoers"),
    };
    args_patterns(rule).next().is_none() || args_patterns(rule).any(is_free)
}

/// The words of a rule's `args`, without those that follow an option and so may be its value.
fn operands(rule: &CommandRule, skipped: usize) -> Vec<Glob> {
    let mut found = Vec::new();
    for pattern in args_patterns(rule).filter_map(ArgsPattern::as_glob) {
        let mut follows_an_option = false;
        for word in pattern.words().skip(skipped) {
            let Some(word) = word else {
                found.push(Glob::anything());
                continue;
            };
            if !follows_an_option {
                found.push(word.clone());
            }
            follows_an_option = word.prefix().starts_with(b"-");
        }
    }
    found
}

/// Whether the user chooses a file freely, in any place among the arguments.
fn names_any_file(rule: &CommandRule, program: &[u8]) -> bool {
    // grep's first operand is a pattern and not a file, unless the user can make it an option.
    let has_options = matches!(rule.matchers(CommandField::Args), [Matcher::Options(_)]);
    let skipped = usize::from(has_options && programs::has(program, Fact::FirstOperandIsPattern));
    last_argument_is_free(rule)
        || operands(rule, skipped).iter().any(|word| word.matches(b"/etc/sudoers"))
}

/// Whether somebody whom the rule names can write to a directory, or everybody can.
fn is_open_to_its_users(rule: &CommandRule, dir: &Metadata) -> bool {
    let names = |field, names: &[String]| {
        let is_named = |name: &String| rule.names(field, name.as_bytes());
        names.iter().any(is_named)
    };
    let is_theirs = || {
        let owner = accounts::name_of(dir.uid());
        names(CommandField::Group, &accounts::groups_of(&owner).unwrap_or_default())
            || names(CommandField::User, &[owner])
    };
    let belongs_to_their_group = || {
        let group = accounts::group_names(&[dir.gid()]).unwrap_or_default();
        let users = rule.literals(CommandField::User);
        let mut groups = users.flat_map(|user| accounts::groups_of(&sanitized(user))).flatten();
        names(CommandField::Group, &group) || groups.any(|theirs| group.contains(&theirs))
    };
    dir.mode() & 0o002 != 0
        || (dir.uid() != 0 && is_theirs())
        || (dir.mode() & 0o020 != 0 && belongs_to_their_group())
}

/// A directory that a wildcard reaches, and in which a user can put a link to any file.
fn user_writable_dir(rule: &CommandRule) -> Option<PathBuf> {
    const MAX_DIRS: usize = 1000;
    operands(rule, 0).into_iter().filter(|word| !word.is_literal()).find_map(|word| {
        let prefix = word.prefix();
        let end = prefix.iter().rposition(|byte| *byte == b'/').filter(|_| prefix[0] == b'/')?;
        let mut dirs = vec![paths::from_bytes(&prefix[..=end]).to_owned()];
        for next in 0..MAX_DIRS {
            let dir = dirs.get(next)?.clone();
            if dir.starts_with("/home")
                || dir.metadata().is_ok_and(|found| is_open_to_its_users(rule, &found))
            {
                return Some(dir);
            }
            let entries = dir.read_dir().into_iter().flatten().flatten();
            let below = entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()));
            dirs.extend(
                below
                    .map(|entry| entry.path())
                    .filter(|path| paths::to_bytes(path).starts_with(&prefix)),
            );
        }
        None
    })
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

/// Why permitting a program as root is as good as a root shell, as text to follow its name.
fn why_program_gives_root(rule: &CommandRule, program: &[u8]) -> Option<String> {
    let has = |fact| programs::has(program, fact);
    let root_shell_lines = programs::facts(program).find_map(|fact| match fact {
        Fact::RootShellWith(lines) => Some(lines),
        _ => None,
    });
    let runs_commands = programs::is_interpreter(program) || programs::is_launcher(program);
    let walk = PathWalk::new(paths::from_bytes(program));
    let why = match root_shell_lines {
        Some(lines) if accepts_any(rule, program, lines) => {
            " with arguments that make it run what the user chooses"
        }
        Some(_) if has(Fact::InstallsPackageFiles) && installs_any_file(rule) => {
            " to install packages"
        }
        Some(_) => return None,
        None if has(Fact::Sudo) => return None,
        None if has(Fact::Interactive) => ", which hands out a shell, or opens any file",
        None if runs_commands && (accepts(rule, program, "") || last_argument_is_free(rule)) => {
            ", which hands out a shell"
        }
        None if has(Fact::FileTool) && names_any_file(rule, program) => " on any file",
        None => match has(Fact::FileTool).then(|| user_writable_dir(rule)).flatten() {
            Some(dir) => &format!(
                " in {}, where a user can put a link to any file",
                sanitized(paths::to_bytes(&dir))
            ),
            None if has(Fact::AdminTool) && last_argument_is_free(rule) => " with any arguments",
            None if walk.metadata().is_some()
                && walk.check_only_changeable_by(paths::is_root).is_err() =>
            {
                ", which others than root can change"
            }
            None => return None,
        },
    };
    Some(why.into())
}

/// Why a rule that applies to root is as good as a root shell.
fn amounts_to_root(rule: &CommandRule) -> Option<String> {
    let has_wildcard =
        rule.patterns(CommandField::Command).any(|pattern| pattern.literal().is_none());
    if (has_wildcard || rule.condition(CommandField::Command).is_none())
        && permits_program(rule, "/bin/bash")
    {
        return Some("permits a shell, among other programs".into());
    }
    for program in named_programs(rule) {
        if let Some(why) = why_program_gives_root(rule, &program) {
            return Some(format!("permits {}{why}", sanitized(&program)));
        }
    }
    let [Matcher::Variables(named)] = rule.matchers(CommandField::Env) else { return None };
    let mut names = named
        .variables
        .iter()
        .map(|(name, values)| (name, values.iter().any(|value| value.literal().is_none())));
    let loading = names.find(|(name, is_open)| {
        *is_open && (always_loads_code(&name.prefix()) || name.matches(b"LD_PRELOAD"))
    });
    loading.map(|(name, _)| format!("lets the user set {}, which loads code", name.to_pattern()))
}

/// Whether the rule installs packages by a wildcard, as `dpkg -i /srv/*.deb` does.
fn installs_any_file(rule: &CommandRule) -> bool {
    rule.matchers(CommandField::Args).iter().any(|matcher| match matcher {
        Matcher::Args(ArgsPattern::Glob(glob)) => {
            glob.first_word() == b"-i"
                && glob.words().any(|word| word.is_none_or(|glob| !glob.is_literal()))
        }
        Matcher::Options(options) => {
            options.written.iter().any(|option| option == "-i" || option == "--install")
        }
        _ => false,
    })
}

pub fn about<F: Field>(rule: &Rule<F>, what: impl std::fmt::Display) -> Error {
    rule.locate(error!("rule `{}` {what}", rule.name))
}

/// Finds the rules that do not have the effect that they seem to have.
pub fn warnings(rules: &Rules) -> Vec<RuleFinding> {
    let (policy, mut found) = (&rules.policy, Vec::new());
    let reaches_others = policy
        .rules
        .iter()
        .any(|rule| ["/usr/bin/sudo", "/usr/bin/su"].iter().any(|way| permits_program(rule, way)));
    let has_starts = policy
        .rules
        .iter()
        .any(|rule| rule.starts.as_ref().is_some_and(|starts| starts.what != Starts::Nothing));
    for rule in &policy.rules {
        let mut finding =
            |what: String, remedy| found.push(RuleFinding { what: about(rule, what), remedy });
        let users = rule.matchers(CommandField::RunAs);
        if rule.action == Action::Deny {
            let exists =
                |program: &Vec<u8>| program.contains(&b':') || paths::from_bytes(program).exists();
            let named: Vec<Vec<u8>> = rule
                .literals(CommandField::Command)
                .filter(|program| program.starts_with(b"/"))
                .collect();
            let is_missing = |program: &Vec<u8>| {
                !named.iter().any(|other| {
                    exists(other)
                        && (other == program
                            || (rules.version == Version::Two
                                && paths::basename(other) == paths::basename(program)))
                })
            };
            for program in named_programs(rule).filter(is_missing) {
                finding(
                    format!("denies {}, which does not exist", sanitized(program)),
                    "check the path with `command -v`",
                );
            }
            if has_starts
                && rule.permits_any_command()
                && rule.condition(CommandField::Env).is_none()
            {
                finding(
                    "denies every command, and so also what `starts` permits".into(),
                    "leave that to `default_action`",
                );
            }
            continue;
        }
        let applies_to_root = match users {
            [] if named_programs(rule).any(|program| programs::has(&program, Fact::Sudoedit)) => {
                true
            }
            [] => rules.version == Version::One && reaches_others,
            _ => rule.names(CommandField::RunAs, b"root") || rule.names(CommandField::RunAs, b"0"),
        };
        let starts_any_unit = |program: Vec<u8>| {
            programs::facts(&program).any(|fact| matches!(fact, Fact::StartsAnyUnitWith(lines) if accepts_any(rule, &program, lines)))
        };
        if applies_to_root && let Some(why) = amounts_to_root(rule) {
            finding(
                format!("{why}, and so amounts to root"),
                "if that is not meant, choose another program, or narrow its `args`, `options` or `run_as`",
            );
        } else if applies_to_root && named_programs(rule).any(starts_any_unit) {
            finding(
                "starts any unit, even poweroff.target or debug-shell".into(),
                "name the units",
            );
        }
        let starts_anything =
            rule.starts.as_ref().is_some_and(|starts| starts.what == Starts::Anything);
        for program in named_programs(rule) {
            let leaves_login = |fact| matches!(fact, Fact::LeavesLoginWith(lines) if accepts_any(rule, &program, lines));
            if programs::facts(&program).any(leaves_login) {
                finding(
                    format!(
                        "permits {}, by which a user runs commands outside any login",
                        sanitized(&program)
                    ),
                    "narrow its `args`",
                );
            } else if starts_anything && users.is_empty() && programs::can_start_a_shell(&program) {
                finding(
                    format!(
                        "lets {} start anything, and so permits every command",
                        sanitized(&program)
                    ),
                    "list what it starts",
                );
            }
        }
    }
    found
}
