//! From a file of command rules, and all that it includes, to [`Rules`].

use super::{
    engine::{Action, Condition, Policy, Rule},
    env_pattern::EnvPattern,
    glob::Glob,
    matcher::{Kind, LoadContext, Matcher},
    named_lists::{self, NamedLists},
    parse::{RuleParser, Schema, document},
    sources::RuleSources,
    test_cases::TestCase,
    yaml::Node,
};
use crate::{base::error::Result, host::paths::PathWalk, rpc::proto::inherited_grant};
use std::{
    collections::{BTreeSet, HashSet},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    sync::Arc,
};

const MAX_DEPTH: usize = 8;
const MAX_FILES: usize = 1000;
const MAX_BYTES: usize = 32 << 20;
const MAX_TESTS: usize = 10_000;

pub(super) const SCHEMA: Schema = Schema {
    fields: &[
        ("user", Kind::Text),
        ("group", Kind::Text),
        ("command", Kind::Command),
        ("args", Kind::Args),
        ("options", Kind::Options),
        ("env", Kind::Environment),
        ("cwd", Kind::Directory),
        ("remote_address", Kind::Address),
        ("privilege_level", Kind::Text),
        ("run_as", Kind::Text),
    ],
    actions: &[Action::Allow, Action::Deny],
    default_action: Action::Deny,
    further_keys: &["include", "lists", "tests"],
};

const KEYS: [&str; 8] = [
    "version",
    "default_action",
    "include",
    "lists",
    "rules",
    "tests",
    "self_contained",
    "sudo_by_run_as",
];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Version {
    One,
    Two,
}

#[derive(Debug)]
pub struct Rules {
    pub policy: Policy,
    pub version: Version,
    /// Who may become whom: the rules with `run_as`, without what they say of the command.
    pub(super) sudo_targets: Policy,
    /// The rules that restrict by `args` or `cwd`, without those conditions.
    pub(super) argument_denials: Policy,
    pub suites: Vec<TestSuite>,
}

/// The tests of one file.
#[derive(Debug)]
pub struct TestSuite {
    pub cases: Vec<TestCase>,
    /// For a file that is `self_contained`: its rules, and those that it includes.
    pub alone: Option<Rules>,
}

impl AsRef<Policy> for Rules {
    fn as_ref(&self) -> &Policy {
        &self.policy
    }
}

impl Rules {
    pub fn load(path: &Path, sources: &mut RuleSources) -> Result<Self> {
        let root = document(&sources.text(path)?, None)?;
        match root.get("version").map(|node| Ok((node, node.text()?))).transpose()? {
            None | Some((_, "1")) => Self::version_1(&root),
            Some((_, "2")) => Self::version_2(path, root, sources),
            Some((node, other)) => Err(node.error(format!(
                "format version {other} is unknown; this release reads versions 1 and 2"
            ))),
        }
    }

    fn version_1(root: &Node) -> Result<Self> {
        let mut parser = RuleParser::new(&SCHEMA, None);
        let refuse = |key: &str, node: &Node| {
            Err(node.error(format!("`{key}` needs `version: 2`; see `sessionctl migrate`")))
        };
        let default_action = parser.version_1(root, refuse)?;
        let rules =
            parser.rules.into_iter().map(|rule| with_implied_conditions(rule, Version::One));
        Ok(Self::new(rules.collect(), default_action, parser.context, Version::One, false))
    }

    fn version_2(path: &Path, root: Node, sources: &mut RuleSources) -> Result<Self> {
        let mut files = RuleFiles {
            sources,
            read: Vec::new(),
            within: Vec::new(),
            lists: NamedLists::default(),
            bytes: 0,
        };
        files.add(path, root.clone())?;
        let RuleFiles { read: files, lists, .. } = files;
        for list in lists.0.values() {
            lists.expand(list)?;
        }
        let mut parser = RuleParser::new(&SCHEMA, Some(&lists));
        let default_action =
            root.get("default_action").map_or(Ok(Action::Deny), |node| parser.action(node))?;
        let mut owners = Vec::new();
        add_rules(&mut parser, &files, 0, &mut owners, &mut BTreeSet::new())?;
        let rules: Vec<Rule> = std::mem::take(&mut parser.rules)
            .into_iter()
            .map(|rule| with_implied_conditions(rule, Version::Two))
            .collect();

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
                    Version::Two,
                    true,
                )
            });
            suites.push(TestSuite { cases, alone });
        }
        let implies_sudo = flag(&root, "sudo_by_run_as", true)?;
        Ok(Self {
            suites,
            ..Self::new(rules, default_action, parser.context, Version::Two, implies_sudo)
        })
    }

    fn new(
        rules: Vec<Rule>,
        default_action: Action,
        context: LoadContext,
        version: Version,
        implies_sudo: bool,
    ) -> Self {
        let (mut ways, mut seen) = (Vec::new(), HashSet::new());
        let leads_there = |rule: &&Rule| {
            implies_sudo && rule.action == Action::Allow && rule.condition("run_as").is_some()
        };
        for rule in rules.iter().filter(leads_there) {
            let about_who = |condition: &&Condition| {
                !["command", "args", "env", "cwd"].contains(&&*condition.field)
            };
            let conditions = rule.conditions.iter().filter(about_who);
            if seen.insert(
                conditions.clone().map(|one| (&one.field, &one.written)).collect::<Vec<_>>(),
            ) {
                ways.push(Rule {
                    name: "run_as".into(),
                    conditions: conditions.cloned().collect(),
                    message: None,
                    starts: None,
                    ..rule.clone()
                });
            }
        }
        let sudo_targets = Policy::new(ways, Action::Deny, LoadContext::default());
        let argument_denials =
            Policy::new(argument_denials(&rules), Action::Allow, LoadContext::default());
        Self {
            policy: Policy::new(rules, default_action, context),
            version,
            sudo_targets,
            argument_denials,
            suites: Vec::new(),
        }
    }
}

fn argument_denials(rules: &[Rule]) -> Vec<Rule> {
    let (mut widened, mut seen) = (Vec::new(), HashSet::new());
    for rule in
        rules.iter().filter(|rule| rule.action != Action::Allow && rule.depends_on_args_or_cwd())
    {
        let rest = rule.conditions.iter().filter(|one| !["args", "cwd"].contains(&&*one.field));
        if seen.insert(rest.clone().map(|one| (&one.field, &one.written)).collect::<Vec<_>>()) {
            widened.push(Rule { conditions: rest.cloned().collect(), ..rule.clone() });
        }
    }
    widened
}

fn flag(root: &Node, key: &str, default: bool) -> Result<bool> {
    let read = |node: &Node| {
        node.read(|text| Matcher::parse(Kind::Flag, text, &mut LoadContext::default()))
    };
    root.get(key).map_or(Ok(default), |node| Ok(read(node)?.accepts_text(b"true")))
}

/// Adds the conditions that a rule which allows has without saying so.
fn with_implied_conditions(mut rule: Rule, version: Version) -> Rule {
    if rule.action != Action::Allow {
        return rule;
    }
    if version == Version::Two && rule.condition("run_as").is_none() {
        let matchers = vec![Matcher::Glob(Glob::literal(b"false"))];
        let written = "a rule without `run_as`, which is for the login's own user".into();
        rule.conditions.push(Condition { field: "as_other".into(), matchers, written });
    }
    // Whoever may run any program may run their own code, with or without a variable.
    if rule.condition("env").is_none() && !rule.permits_any_command() {
        let matchers = vec![Matcher::Variables(EnvPattern::default())];
        rule.conditions.push(Condition { field: "env".into(), matchers, written: String::new() });
    }
    let path_matters =
        rule.starts.as_ref().is_some_and(|starts| starts.what == inherited_grant::Starts::Anything);
    for matcher in rule.conditions.iter_mut().flat_map(|condition| &mut condition.matchers) {
        if let Matcher::Variables(named) = matcher {
            named.path_matters = path_matters;
        }
    }
    rule
}

struct RuleFile {
    /// With its links resolved.
    identity: PathBuf,
    root: Node,
    includes: Vec<usize>,
}

struct RuleFiles<'a> {
    sources: &'a mut RuleSources,
    read: Vec<RuleFile>,
    /// The file that is being read, after those that include it.
    within: Vec<(usize, PathBuf)>,
    lists: NamedLists,
    bytes: usize,
}

impl RuleFiles<'_> {
    /// Takes in a file and all that it includes, and returns its number.
    fn add(&mut self, path: &Path, root: Node) -> Result<usize> {
        root.fields(&KEYS)?;
        let number = self.read.len();
        self.read.push(RuleFile {
            identity: PathWalk::new(path).resolved,
            root: root.clone(),
            includes: Vec::new(),
        });
        self.add_lists(&root)?;
        self.within.push((number, path.into()));
        let includes = root.get("include").map(Node::one_or_many).unwrap_or_default();
        for include in includes.iter().filter(|include| !include.is_empty()) {
            let written = include.text()?;
            let named = path.with_file_name("").join(written);
            let has_wildcard = |text: &str| text.contains(['*', '?', '[']);
            let paths = match written.rsplit_once('/') {
                Some((dir, _)) if has_wildcard(dir) => {
                    return Err(include.error(format!(
                        "`{written}`: only the last part of a path can have a wildcard"
                    )));
                }
                _ if has_wildcard(written) => {
                    self.sources.listing(&named).map_err(|error| include.locate(error))?
                }
                _ => vec![named],
            };
            for path in paths {
                let included = self.include(&path, include)?;
                self.read[number].includes.push(included);
            }
        }
        self.within.pop();
        Ok(number)
    }

    /// A file that includes another can set that one's lists.
    fn add_lists(&mut self, root: &Node) -> Result<()> {
        for (name, list) in root.get("lists").map(Node::entries).transpose()?.unwrap_or_default() {
            if !named_lists::is_name(name) {
                return Err(list.error(format!(
                    "`{name}` cannot be a list's name, which has letters, digits, `-` and `_`"
                )));
            }
            match self.lists.0.get(name) {
                None => _ = self.lists.0.insert(name.into(), list.clone()),
                Some(first)
                    if self
                        .within
                        .iter()
                        .any(|(outer, _)| self.read[*outer].root.file == first.file) => {}
                Some(first) => {
                    return Err(list.error(format!(
                        "the list `{name}` is {}",
                        first.error("defined here already")
                    )));
                }
            }
        }
        Ok(())
    }

    fn include(&mut self, path: &Path, by: &Node) -> Result<usize> {
        let walk = PathWalk::new(path);
        if let Some(known) = self.read.iter().position(|file| file.identity == walk.resolved) {
            if self.within.iter().any(|(outer, _)| *outer == known) {
                let chain: Vec<_> =
                    self.within.iter().map(|(_, path)| path.to_string_lossy()).collect();
                return Err(by.error(format!(
                    "files include each other in a cycle: {} -> {}",
                    chain.join(" -> "),
                    path.display()
                )));
            }
            return Ok(known);
        }
        if self.within.len() > MAX_DEPTH || self.read.len() >= MAX_FILES {
            return Err(by.error(format!(
                "includes are limited to a depth of {MAX_DEPTH}, and to {MAX_FILES} files"
            )));
        }
        let text = self.sources.text(path).map_err(|error| match error.line {
            Some(_) => error,
            None => by.error(format!("cannot include {error}")),
        })?;
        self.bytes += text.len();
        if self.bytes > MAX_BYTES {
            return Err(by.error(format!(
                "the included files are over the limit of {} MiB",
                MAX_BYTES >> 20
            )));
        }
        if self.sources.are_on_disk() {
            self.check_only_changeable_by(&walk).map_err(|why| {
                by.error(format!("cannot include {}, since {why}", path.display()))
            })?;
        }
        let file = Some(Arc::from(path));
        let root = document(&text, file).map_err(|error| error.in_file(path))?;
        if let Some(version) = root.get("version")
            && version.text()? != "2"
        {
            return Err(
                version.error("an included file has to be of version 2; see `sessionctl migrate`")
            );
        }
        self.add(path, root)
    }

    /// Nobody may be able to change an included file who cannot change the first one.
    fn check_only_changeable_by(&self, included: &PathWalk) -> Result<()> {
        let first = PathWalk::new(&self.read[0].identity);
        let (owner, me) =
            (first.metadata().map(|file| file.uid()), nix::unistd::geteuid().as_raw());
        let trusted = |uid| uid == 0 || uid == me || Some(uid) == owner;
        if first.check_only_changeable_by(trusted).is_ok() {
            included.check_only_changeable_by(trusted)
        } else {
            Ok(())
        }
    }
}

/// Included rules stand where `include` does, before or after the file's own, and only once.
fn add_rules(
    parser: &mut RuleParser,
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
            owners.resize(parser.rules.len(), number);
        } else if key == "include" {
            for included in &files[number].includes {
                add_rules(parser, files, *included, owners, done)?;
            }
        }
    }
    Ok(())
}

fn with_includes(files: &[RuleFile], number: usize) -> BTreeSet<usize> {
    let (mut found, mut ahead) = (BTreeSet::new(), vec![number]);
    while let Some(number) = ahead.pop() {
        if found.insert(number) {
            ahead.extend(&files[number].includes);
        }
    }
    found
}
