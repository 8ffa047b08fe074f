//! Loads a file of command rules, with all that it includes, into [`Rules`].

use super::{
    approval,
    command_fields::{CommandField, CommandRule},
    engine::Policy,
    env_pattern::{EnvPattern, NamedVariable},
    glob::Glob,
    includes::{self, KEYS, RuleFile, with_includes},
    matcher::Matcher,
    parse::{RuleParser, Schema, document},
    pattern::{TextPattern, parse_flag},
    program_paths::LoadContext,
    rule::{Action, Condition, Rule},
    sources::RuleSources,
    test_cases::TestCase,
    written_dirs,
    yaml::Node,
};
use CommandField::*;
use base::error::{Error, Result};
use command::delegation::Delegation;
use rpc::proto::inherited_delegation;
use std::{
    collections::{BTreeSet, HashMap, HashSet},
    path::{Path, PathBuf},
    sync::Arc,
};

const MAX_TESTS: usize = 10_000;

const VERSION_2: Schema<CommandField> = Schema {
    fields: &[
        User,
        Group,
        Command,
        Args,
        Env,
        Cwd,
        RemoteAddress,
        PrivilegeLevel,
        RunAs,
        RunAsGroup,
        BySudo,
        Host,
        NotBefore,
        NotAfter,
        Hours,
        Reason,
    ],
    actions: &[Action::Allow, Action::Deny],
    default_action: Action::Deny,
    further_keys: &["include", "lists", "env", "tests"],
    version_2_fields: &[],
};

/// In version 1, the keys `command` and `run_as` stand for other fields.
const VERSION_1: Schema<CommandField> = Schema {
    fields: &[
        User,
        Group,
        ResolvedCommand,
        Args,
        Env,
        Cwd,
        RemoteAddress,
        PrivilegeLevel,
        EffectiveUser,
    ],
    version_2_fields: &[
        "run_as_group",
        "by_sudo",
        "host",
        "not_before",
        "not_after",
        "hours",
        "reason",
        "except",
    ],
    ..VERSION_2
};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Version {
    One,
    Two,
}

/// Loaded command rules. Loading turns all differences between the two format versions into
/// conditions and settings, so only `sessionctl check` and `migrate` look at `version`.
#[derive(Debug)]
pub struct Rules {
    pub policy: Policy<CommandField>,
    pub version: Version,
    /// What a permitted command passes on without `starts`. It says for whom the allowlist counts.
    pub least_delegation: Delegation,
    /// Whether the interpreter of a permitted `#!/usr/bin/env` script needs no rule of its own.
    pub permits_interpreters: bool,
    /// Who may sudo to whom: the allow rules with `run_as`, without their command conditions.
    pub(super) sudo_targets: Policy<CommandField>,
    /// The approve rules, as the deny rules that keep later rules from permitting their commands.
    pub(super) approval_guards: Policy<CommandField>,
    /// The rules that limit their command, as rules that match it in every form. See `limiting_rule`.
    pub(super) limit_guards: Policy<CommandField>,
    /// The `write` paths of every rule's `confine`.
    pub writable_by_rules: Vec<String>,
    /// The indexes of the rules that write as another user, each with its resolved directories.
    pub writers: Vec<(usize, Vec<PathBuf>)>,
    /// The `env` at the top of each file that has one, with that key's place.
    pub file_wide_env: Vec<(Error, Arc<[NamedVariable]>)>,
    /// The main file's `env`, which also applies to the programs that `starts` lists.
    pub(super) main_env: EnvPattern,
    /// The positions of the rules whose `starts` depends on the time or the reason, by their names.
    pub(super) limited_starts: HashMap<String, usize>,
    pub(super) has_exceptions: bool,
    pub suites: Vec<TestSuite>,
}

/// The tests of one file.
#[derive(Debug)]
pub struct TestSuite {
    pub cases: Vec<TestCase>,
    /// For a file that is `self_contained`: its rules, and those that it includes.
    pub alone: Option<Rules>,
}

impl Rules {
    pub fn load(path: &Path, sources: &mut RuleSources) -> Result<Self> {
        let root = document(&sources.text(path)?, None)?;
        match root.get("version").map(|node| node.text().map(|text| (node, text))).transpose()? {
            None | Some((_, "1")) => Self::version_1(&root),
            Some((_, "2")) => Self::version_2(path, root, sources),
            Some((node, other)) => Err(node.error(format!(
                "format version {other} is unknown; this release reads versions 1 and 2"
            ))),
        }
    }

    fn version_1(root: &Node) -> Result<Self> {
        let mut parser = RuleParser::new(&VERSION_1, None);
        let refuse = |key: &str, node: &Node| {
            Err(node.error(format!("`{key}` needs `version: 2`; see `sessionctl migrate`")))
        };
        let default_action = parser.version_1(root, refuse)?;
        let rules = parser.rules.into_iter().map(with_implied_env).collect();
        Ok(Self {
            version: Version::One,
            least_delegation: Delegation::None,
            permits_interpreters: false,
            ..Self::new(rules, default_action, parser.context, false)
        })
    }

    fn version_2(path: &Path, root: Node, sources: &mut RuleSources) -> Result<Self> {
        let (files, lists) = includes::read_all(path, root.clone(), sources)?;
        let mut parser = RuleParser::new(&VERSION_2, Some(&lists));
        written_dirs::find(&files, &lists, &mut parser.context);
        let default_action =
            root.get("default_action").map_or(Ok(Action::Deny), |node| parser.action(node))?;
        let mut owners = Vec::new();
        add_rules(&mut parser, &files, 0, &mut owners, &mut BTreeSet::new())?;
        let rules = std::mem::take(&mut parser.rules).into_iter();
        let mut rules = Vec::from_iter(rules.map(with_implied_own_user).map(with_implied_env));
        add_implied_group(&mut rules);
        check_names_of_limited_starts(&rules)?;
        approval::check_names(&rules)?;
        let (mut file_wide_env, mut main_env) = (Vec::new(), EnvPattern::default());
        for (number, file) in files.iter().enumerate() {
            let Some(node) = file.root.get("env") else { continue };
            let variables: Arc<[_]> = parser.variables(node)?.into();
            let reached = with_includes(&files, number);
            let own = rules.iter_mut().zip(&owners).filter(|(_, owner)| reached.contains(owner));
            for pattern in own.flat_map(|(rule, _)| env_patterns(rule)) {
                pattern.file_wide.push(variables.clone());
            }
            main_env.file_wide.extend((number == 0).then(|| variables.clone()));
            file_wide_env.push((node.error("the file-wide `env`"), variables));
        }

        let (mut suites, mut count) = (Vec::new(), 0);
        for (number, file) in files.iter().enumerate() {
            if let Some(node) = file.root.get("default_action")
                && parser.action(node)? != default_action
            {
                return Err(node.error(format!(
                    "only {} can set `default_action`, and it is `{default_action}` there",
                    path.display()
                )));
            }
            if let Some(node) = file.root.get("sudo_by_run_as").filter(|_| number > 0) {
                return Err(node.error(format!("only {} can set `sudo_by_run_as`", path.display())));
            }
            let is_alone = flag(&file.root, "self_contained", false)?;
            let Some(tests) = file.root.get("tests") else { continue };
            let cases: Vec<_> = tests
                .list()?
                .iter()
                .map(|test| TestCase::parse(test, &lists))
                .collect::<Result<_>>()?;
            count += cases.len();
            if count > MAX_TESTS {
                return Err(tests.error(format!("the files have more than {MAX_TESTS} tests")));
            }
            let alone = (is_alone && number > 0).then(|| {
                let own = with_includes(&files, number);
                let own = rules.iter().zip(&owners).filter(|(_, owner)| own.contains(owner));
                Self::new(
                    own.map(|(rule, _)| rule.clone()).collect(),
                    Action::Deny,
                    LoadContext::default(),
                    true,
                )
            });
            suites.push(TestSuite { cases, alone });
        }
        let implies_sudo = flag(&root, "sudo_by_run_as", true)?;
        Ok(Self {
            suites,
            file_wide_env,
            main_env,
            ..Self::new(rules, default_action, parser.context, implies_sudo)
        })
    }

    fn new(
        rules: Vec<CommandRule>,
        default_action: Action,
        context: LoadContext,
        implies_sudo: bool,
    ) -> Self {
        let with_run_as = rules.iter().filter(|rule| {
            implies_sudo && rule.action == Action::Allow && rule.condition(RunAs).is_some()
        });
        let sudo_targets = sudo_targets(with_run_as);
        let guards = Vec::from_iter(rules.iter().filter_map(approval::guard));
        let confinements = rules.iter().filter_map(|rule| rule.confine.as_ref());
        let writable = BTreeSet::from_iter(confinements.flat_map(|confine| &confine.write));
        Self {
            file_wide_env: Vec::new(),
            main_env: EnvPattern::default(),
            limited_starts: rules
                .iter()
                .enumerate()
                .filter(|(_, rule)| rule.has_limited_starts())
                .map(|(position, rule)| (rule.name.clone(), position))
                .collect(),
            has_exceptions: rules.iter().any(|rule| !rule.exceptions.is_empty()),
            writable_by_rules: writable.into_iter().cloned().collect(),
            writers: written_dirs::by_rule(&rules, &context.written),
            sudo_targets: Policy::new(sudo_targets.collect(), Action::Deny, LoadContext::default()),
            limit_guards: Policy::new(
                rules.iter().filter_map(limit_guard).collect(),
                Action::Allow,
                LoadContext::default(),
            ),
            approval_guards: Policy::new(guards, Action::Allow, LoadContext::default()),
            policy: Policy::new(rules, default_action, context),
            version: Version::Two,
            least_delegation: Delegation::OwnUserAllowlistOnly,
            permits_interpreters: true,
            suites: Vec::new(),
        }
    }
}

/// A rule with limits, as a deny rule that ignores what a user can change beside the command.
fn limit_guard(rule: &CommandRule) -> Option<CommandRule> {
    let mut guard = rule.has_limits().then(|| rule.clone())?;
    guard.conditions.retain(|one| !one.is_beside_the_command());
    Some(Rule { action: Action::Deny, ..guard })
}

/// Keeps only the conditions that say who may sudo to whom, and drops duplicate rules.
fn sudo_targets<'a>(
    rules: impl Iterator<Item = &'a CommandRule>,
) -> impl Iterator<Item = CommandRule> {
    let keep = |field: CommandField| {
        field.is_about_the_login()
            || field.is_time_or_reason()
            || matches!(field, RunAs | RunAsGroup)
    };
    let mut seen = HashSet::new();
    rules.filter_map(move |rule| {
        let kept = [&rule.conditions, &rule.exceptions]
            .map(|all| Vec::from_iter(all.iter().filter(|one| keep(one.field))));
        let key = kept
            .each_ref()
            .map(|list| Vec::from_iter(list.iter().map(|one| (one.field, &one.written))));
        seen.insert(key).then(|| {
            let [conditions, exceptions] = kept.map(|list| list.into_iter().cloned().collect());
            let (name, (message, starts, confine, approvers, notifies)) =
                ("run_as".into(), Default::default());
            Rule {
                name,
                conditions,
                exceptions,
                message,
                starts,
                confine,
                approvers,
                notifies,
                ..rule.clone()
            }
        })
    })
}

fn flag(root: &Node, key: &str, default: bool) -> Result<bool> {
    root.get(key).map_or(Ok(default), |node| node.read(parse_flag))
}

/// Limits an allow rule without `run_as` to the login user.
fn with_implied_own_user(mut rule: CommandRule) -> CommandRule {
    if rule.action == Action::Allow && rule.condition(RunAs).is_none() {
        let matchers = vec![Matcher::Text(TextPattern::flag(false))];
        rule.conditions.push(Condition {
            field: AsOther,
            matchers,
            values: Vec::new(),
            written: String::new(),
        });
    }
    rule
}

/// Makes an allow rule without `env` permit no variable that the user sets.
fn with_implied_env(mut rule: CommandRule) -> CommandRule {
    // A user who may run any program can run their own code anyway, so variables do not matter.
    if rule.action == Action::Allow && rule.condition(Env).is_none() && !rule.permits_any_command()
    {
        let matchers = vec![Matcher::Variables(EnvPattern::default())];
        rule.conditions.push(Condition {
            field: Env,
            matchers,
            values: Vec::new(),
            written: String::new(),
        });
    }
    let path_matters = rule
        .starts
        .as_ref()
        .is_some_and(|starts| starts.what == inherited_delegation::Starts::Anything);
    env_patterns(&mut rule).for_each(|pattern| pattern.path_matters = path_matters);
    rule
}

fn env_patterns(rule: &mut CommandRule) -> impl Iterator<Item = &mut EnvPattern> {
    let matchers = rule.conditions.iter_mut().flat_map(|condition| &mut condition.matchers);
    matchers
        .filter_map(|one| if let Matcher::Variables(pattern) = one { Some(pattern) } else { None })
}

/// Once a rule lets `sudo -g` through, the other allow rules must not match what that sudo starts.
fn add_implied_group(rules: &mut [CommandRule]) {
    if !rules.iter().any(|rule| rule.depends_on(|field| field == RunAsGroup)) {
        return;
    }
    let lacks_it = |rule: &&mut CommandRule| {
        rule.action == Action::Allow && rule.condition(RunAsGroup).is_none()
    };
    for rule in rules.iter_mut().filter(lacks_it) {
        let matchers = vec![Matcher::Text(TextPattern::Glob(Glob::literal(b"")))];
        rule.conditions.push(Condition {
            field: RunAsGroup,
            matchers,
            values: Vec::new(),
            written: String::new(),
        });
    }
}

/// A delegation finds its rule by name, to see whether the rule's time and reason still hold.
fn check_names_of_limited_starts(rules: &[CommandRule]) -> Result<()> {
    let mut names = HashSet::new();
    match rules.iter().find(|rule| rule.has_limited_starts() && !names.insert(&rule.name)) {
        Some(rule) => Err(rule.locate(error!(
            "two rules are named `{}`; a rule with `starts` and a time or a reason needs a name of its own",
            rule.name
        ))),
        None => Ok(()),
    }
}

/// Adds a file's rules. Included rules go where the `include` key is, and are added only once.
fn add_rules(
    parser: &mut RuleParser<CommandField>,
    files: &[RuleFile],
    number: usize,
    owners: &mut Vec<usize>,
    done: &mut BTreeSet<usize>,
) -> Result<()> {
    if !done.insert(number) {
        return Ok(());
    }
    for (key, node) in files[number].root.fields(&KEYS)? {
        if key == "rules" {
            parser.add_rules(node)?;
            let is_additive = flag(&files[number].root, "additive", false)?;
            for rule in &mut parser.rules[owners.len()..] {
                rule.is_additive =
                    is_additive && rule.action == Action::Allow && !rule.needs_approval();
            }
            owners.resize(parser.rules.len(), number);
        } else if key == "include" {
            for included in &files[number].includes {
                add_rules(parser, files, *included, owners, done)?;
            }
        }
    }
    Ok(())
}
