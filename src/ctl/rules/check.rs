//! `sessionctl check`: reads every file as the programs would, and looks for rules that do not do
//! what they seem to.

use super::warnings::{self, RuleFinding, about};
use crate::{
    files::Files,
    findings::{Findings, Level},
    notify,
    setup::shared_accounts::{self, SharedAccount},
};
use base::{
    error::{Error, Result},
    file,
    text::sanitized,
};
use config::{
    allowlist,
    wrapper::{DEFAULT_SHELL, WrapperConfig},
};
use host::{
    accounts,
    paths::{self, PathWalk, naming},
    procfs::Process,
    registry::Registry,
};
use people::People;
use policy::{
    Action, Field, Policy, Rule, RuleSources, Rules,
    agent::AgentPolicy,
    program_facts::can_start_a_shell,
    rule_tests::{self, MissingFact, TestOutcome},
};
use rpc::REVISION;
use std::path::Path;
use tacacs::Servers;

const SHELL_REMEDY: &str = "what it starts is still authorized, but not what it reads, writes or computes; narrow its args, or drop it";

pub fn run(files: &Files) -> Findings {
    check_files(files, None)
}

/// Reports the daemon's installed files that a user can change, and that it loads all the same.
pub fn check_owners(findings: &mut Findings, files: &Files, level: Level) {
    let Ok(authd) = files.authd() else { return };
    let daemon_files = [authd.policy(), authd.people(), daemon_config::authd::DEFAULT_PATH.into()];
    for path in daemon_files.iter().filter(|path| path.exists()) {
        if let Err(why) = PathWalk::new(path).check_only_changeable_by(paths::is_root) {
            let what = error!("a user can change {}: {why}", path.display());
            findings.add(level, what, Some("chown root, and chmod go-w"));
        }
    }
}

/// Checks the rules that `--policy` names as if they were the file `installed_as`.
pub fn run_on_copy(files: &Files, installed_as: &Path) -> Result<Findings> {
    if files.policy.is_none() {
        bail!("--installed-as needs --policy, which names the copy to check");
    }
    if installed_as.is_dir() {
        bail!("--installed-as names the file that the copy will become, and not its directory");
    }
    Ok(check_files(files, Some(installed_as)))
}

fn check_files(files: &Files, installed_as: Option<&Path>) -> Findings {
    let everything = [
        &files.config,
        &files.authd_config,
        &files.policy,
        &files.people,
        &files.agent_policy,
        &files.allowlist,
    ]
    .iter()
    .all(|named| named.is_none());
    let mut findings = Findings::default();

    let config_path = files.config_path().filter(|_| everything || files.config.is_some());
    let config =
        config_path.as_ref().and_then(|path| load(&mut findings, path, WrapperConfig::parse));
    if let Some((config, path)) = config.as_ref().zip(config_path.as_ref()) {
        check_wrapper(&mut findings, config, path);
    }
    let config = config.unwrap_or_default();
    let allowlist_path = files.allowlist_path(&config);
    if let Some(path) = &allowlist_path {
        for entry in load(&mut findings, path, allowlist::parse).unwrap_or_default() {
            if can_start_a_shell(paths::to_bytes(&entry)) {
                findings.add(
                    Level::Warning,
                    error!("{} hands out a shell", entry.display()).in_file(path),
                    Some(SHELL_REMEDY),
                );
            }
        }
    }
    let agent_path = files
        .agent_policy_path(&config)
        .filter(|_| everything || files.config.is_some() || files.agent_policy.is_some());
    if let Some((policy, path)) = agent_path
        .as_ref()
        .and_then(|path| Some((load(&mut findings, path, AgentPolicy::parse)?, path)))
    {
        check_rules(&mut findings, &policy.rules, path, &files.people().unwrap_or_default());
    }
    for path in [config_path, allowlist_path, agent_path].iter().flatten().filter(|_| everything) {
        if let Err(why) = PathWalk::new(path).check_only_changeable_by(paths::is_root) {
            findings.add(
                Level::Error,
                error!("the setuid wrapper will refuse it: {why}").in_file(path),
                Some("chown root, and chmod go-w"),
            );
        }
    }

    let mut policy_path = files.policy.clone();
    // The rules' tests depend on the people.
    if files.people.is_some() && policy_path.is_none() {
        policy_path = files.authd().ok().map(|authd| authd.policy()).filter(|path| path.exists());
    }
    if (everything || files.authd_config.is_some())
        && let Some(config) = findings.take(files.authd())
    {
        if findings.take(Servers::new(&config)).is_some() {
            findings.ok(format_args!(
                "the daemon's configuration is valid, with {} TACACS+ servers",
                config.servers.len()
            ));
        }
        findings.take(config.notify.clone().map(notify::Program::new).transpose());
        policy_path = policy_path.or(config.loads_rules(&config.policy()).then(|| config.policy()));
    }
    // Rules are checked against the people too, whose own faults are reported only if they are asked for.
    let people_path = files.people_path().filter(|_| everything || files.people.is_some());
    let people = match &people_path {
        Some(path) => load(&mut findings, path, People::parse),
        None => files.people().ok(),
    };
    let people = &people.unwrap_or_default();
    let shared = SharedAccount::all(people);
    if let Some(path) = &people_path {
        shared_accounts::check(
            &mut findings,
            (people, path),
            &shared,
            &files.wrapper().unwrap_or_default(),
        );
    }
    if let Some(path) = &policy_path {
        check_commands(
            &mut findings,
            (path, installed_as.unwrap_or(path)),
            (people, &shared),
            files,
        );
    }
    findings
}

fn load<T>(findings: &mut Findings, path: &Path, parse: fn(&str) -> Result<T>) -> Option<T> {
    let loaded = findings.take(file::load(path, parse))?;
    findings.add(Level::Ok, Error::new("valid").in_file(path), None);
    Some(loaded)
}

fn check_wrapper(findings: &mut Findings, config: &WrapperConfig, path: &Path) {
    super::directory_settings::check(findings, config, path);
    crate::setup::network::inspect::check(findings, config, path);
    for line in &config.lines_with_strict {
        let what = error!(
            "`strict` is another name for the `session` profile, in which a denied command starts and is then killed"
        );
        let remedy = "write `lockdown` to keep denied commands from starting, or else `session`";
        findings.add(Level::Warning, what.at_line(*line).in_file(path), Some(remedy));
    }
    let shell = config.shell.as_deref().unwrap_or(Path::new(DEFAULT_SHELL));
    if !shell.is_file() {
        findings.add(
            Level::Error,
            error!("the shell {} does not exist", shell.display()).in_file(path),
            Some("set `shell`"),
        );
    }
    findings.take(
        config
            .service_user
            .as_deref()
            .map(accounts::existing)
            .transpose()
            .map_err(|error| error.in_file(path)),
    );
    for group in config.rescue_users.iter().filter_map(|entry| entry.strip_prefix('%')) {
        if !matches!(nix::unistd::Group::from_name(group), Ok(Some(_))) {
            let what = error!("rescue_users: there is no group named {group}");
            findings.add(Level::Warning, what.in_file(path), Some("check the spelling"));
        }
    }
    let rescue_users = config.rescue_users.iter().filter(|entry| !entry.starts_with('%'));
    for user in rescue_users.chain(config.profile.users.keys()) {
        if let Err(unknown) = accounts::existing(user) {
            findings.add(Level::Warning, unknown.in_file(path), Some("check the spelling"));
        }
    }
    // The default group need not exist.
    for group in config.supervised_groups().iter().filter(|group| *group != "supervised") {
        if !matches!(nix::unistd::Group::from_name(group), Ok(Some(_))) {
            let what = error!("supervised_groups: there is no group named {group}");
            findings.add(Level::Warning, what.in_file(path), Some("check the spelling"));
        }
    }
    for missing in config.profile.deny_binaries.iter().filter(|denied| !denied.exists()) {
        findings.add(
            Level::Warning,
            error!("deny_binaries: {} does not exist", missing.display()).in_file(path),
            Some("check the spelling"),
        );
    }
    check_deny_lists(findings, config, path);
}

fn check_deny_lists(findings: &mut Findings, config: &WrapperConfig, path: &Path) {
    let names = config.profile.deny_basenames.iter();
    let by_name = names.flat_map(|name| naming::system_paths(name.to_string().as_bytes()));
    let binaries = config.profile.deny_binaries.iter().map(|path| path.to_path_buf());
    let denied = Vec::from_iter(binaries.chain(by_name));
    let is_listed = |link: &Path| denied.iter().any(|one| one.file_name() == link.file_name());
    for one in &denied {
        let Some(others) = warnings::also_denied_by_list(one, is_listed) else { continue };
        let name = sanitized(paths::basename(paths::to_bytes(one)));
        let what = error!("denying {name} also denies {others}, since they are all one file");
        let what = what.in_file(path);
        if !findings.has(&what) {
            let remedy = "deny it by a rule instead, after a rule that permits the others";
            findings.add(Level::Warning, what, Some(remedy));
        }
    }
}

fn check_rules<F: Field>(
    findings: &mut Findings,
    policy: &Policy<F>,
    path: &Path,
    people: &People,
) {
    for warning in &policy.load_context.warnings {
        findings.add(Level::Warning, warning.clone().in_file(path), None);
    }
    for (rule, earlier) in policy.shadowed() {
        let what = format!(
            "is shadowed: `{}` on line {}{} matches all that it does",
            earlier.name,
            earlier.line,
            earlier
                .file
                .as_ref()
                .filter(|_| earlier.file != rule.file)
                .map(|file| format!(" of {}", file.display()))
                .unwrap_or_default()
        );
        findings.add(
            Level::Warning,
            about(rule, what).in_file(path),
            Some("move it up, or remove it"),
        );
    }
    for rule in policy.rules.iter().filter(|rule| rule.action != Action::Allow) {
        for (field, name) in unknown_names(rule, people) {
            let what = format!("restricts the {field} `{name}`, which this host does not know");
            findings.add(
                Level::Warning,
                about(rule, what).in_file(path),
                Some("check the spelling and the letter case"),
            );
        }
    }
    for rule in policy.rules.iter().filter(|rule| rule.action == Action::Allow) {
        let is_unknown = |group: &&String| !is_group(group, people);
        for group in rule.approvers.iter().filter(is_unknown) {
            let what =
                format!("needs approval by the group `{group}`, which this host does not know");
            findings.add(
                Level::Warning,
                about(rule, what).in_file(path),
                Some("check the spelling"),
            );
        }
        let matchers = rule.conditions.iter().flat_map(|condition| &condition.matchers);
        for regex in matchers.filter_map(|matcher| matcher.unanchored_regex()) {
            let what = format!("allows whatever contains a match for `{regex}`");
            findings.add(
                Level::Warning,
                about(rule, what).in_file(path),
                Some("begin it with ^ and end it with $"),
            );
        }
    }
}

fn is_group(name: &str, people: &People) -> bool {
    people.has_group(name) || matches!(nix::unistd::Group::from_name(name), Ok(Some(_)))
}

/// The users and groups that a rule names and the host does not have, each with its key. A misspelt
/// name makes a denial match nobody, and nothing else would show that.
fn unknown_names<F: Field>(rule: &Rule<F>, people: &People) -> Vec<(&'static str, String)> {
    let is_unknown = |(key, name): &(&str, String)| match *key {
        "user" => !people.may_know(name) && accounts::existing(name).is_err(),
        "group" => !is_group(name, people),
        // The value may also be a uid, or a user with a group.
        "run_as" => {
            name.parse::<u32>().is_err() && !name.contains(':') && accounts::existing(name).is_err()
        }
        _ => false,
    };
    let fields = rule.conditions.iter().map(|condition| &condition.field);
    let names = fields
        .flat_map(|field| rule.literals(field.clone()).map(|name| (field.key(), sanitized(name))));
    names.filter(is_unknown).collect()
}

/// Checks the rules in the file `copy` as if that were at `path`.
fn check_commands(
    findings: &mut Findings,
    (copy, path): (&Path, &Path),
    (people, shared): (&People, &[SharedAccount]),
    files: &Files,
) {
    let rules = match Rules::load(path, &mut RuleSources::with_copy(copy, path)) {
        Ok(rules) => rules,
        Err(error) => {
            let may_be_a_copy = files.policy.as_deref() == Some(path)
                && error.message.starts_with("cannot include");
            let remedy =
                "if this is a temporary copy, add --installed-as with the file's real path";
            return findings.add(
                Level::Error,
                error.in_file(path),
                may_be_a_copy.then_some(remedy),
            );
        }
    };
    let (tests, mut failed) =
        (rules.suites.iter().map(|suite| suite.cases.len()).sum::<usize>(), 0);
    let mut unsettled = 0;
    for finding in rule_tests::run_tests(&rules, &people.groups) {
        match finding {
            TestOutcome::Fails(failure) => {
                findings.add(
                    Level::Error,
                    failure.in_file(path),
                    Some("`sessionctl explain` shows why"),
                );
                failed += 1;
            }
            TestOutcome::LacksAFact(failure, fact) => {
                let remedy = match fact {
                    MissingFact::Time => {
                        "give the test a `time`, since a rule that it meets depends on the clock"
                    }
                    MissingFact::RemoteAddress => {
                        "give the test a `remote_address`, since a rule that it meets depends on that"
                    }
                };
                findings.add(Level::Warning, failure.in_file(path), Some(remedy));
                unsettled += 1;
            }
            TestOutcome::IsIncomplete(note) => findings.add(
                Level::Note,
                note.in_file(path),
                Some("add a test for that command, with this one as its `under`"),
            ),
        }
    }
    match (failed, tests) {
        (0, 0) => findings.add(Level::Ok, Error::new("valid").in_file(path), None),
        (0, _) if unsettled > 0 => findings.add(Level::Ok, Error::new("valid").in_file(path), None),
        (0, 1) => findings.add(Level::Ok, error!("valid, and its test passes").in_file(path), None),
        (0, _) => {
            findings.add(Level::Ok, error!("valid, and its {tests} tests pass").in_file(path), None)
        }
        _ => {}
    }
    check_rules(findings, &rules.policy, path, people);
    for found in
        shared.iter().flat_map(|one| warnings::shared_accounts::warnings(&rules, people, one))
    {
        findings.add(Level::Warning, found.what.in_file(path), Some(found.remedy));
    }
    for (level, RuleFinding { what, remedy }) in warnings::findings(&rules, path) {
        findings.add(level, what.in_file(path), Some(remedy));
    }
    // A draft is checked against the wrapper's settings too. Their own faults are reported elsewhere.
    let config = files.wrapper().unwrap_or_default();
    let allowlist = files.allowlist_path(&config).map(|path| file::load(&path, allowlist::parse));
    let allowlist = allowlist.and_then(Result::ok).unwrap_or_default();
    for found in warnings::wrapper_settings::warnings(&rules, &config, &allowlist) {
        findings.add(Level::Warning, found.what.in_file(path), Some(found.remedy));
    }
}

/// The package's scripts restart the daemon only after a check without errors, and must not cut off
/// the login in which they run.
pub fn check_own_login(findings: &mut Findings) {
    let own = Registry::system().login_of(Process::current()).flatten();
    if own.is_some_and(|login| login.revision < REVISION) {
        let what =
            error!("this login began before an upgrade, and the new daemon denies its commands");
        findings.add(Level::Error, what, Some("restart session-kernel, session-archive if it runs, and last session-authd; then log in again"));
    }
}
