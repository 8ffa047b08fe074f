//! Loads command rules and runs their tests. A file whose tests fail is not loaded.

use super::simulation::{NextExec, ProcessState, Simulation, Step, UNKNOWN_UID};
use crate::{
    Action, CommandField, RuleSources, Rules, approval, request::HostAndTime, test_cases::TestCase,
};
use base::{
    error::{Error, Result},
    text::quoted_words,
};
use command::wrapper_lists::WrapperLists;
use config::wrapper::{DEFAULT_SHELL, WrapperConfig};
use host::{accounts, system::host_name};
use rpc::{now_micros, proto::Login};
use std::{collections::BTreeMap, path::Path};
use sys::credentials::Credentials;

/// The groups that `people.yaml` gives each person.
pub type GroupsOfPeople = BTreeMap<String, Vec<String>>;

pub fn load(path: &Path, sources: &mut RuleSources) -> Result<Rules> {
    let rules = Rules::load(path, sources).map_err(|error| error.in_file(path))?;
    // Saved rules stay in force, even if a change to the host now makes one of their tests fail.
    if sources.are_on_disk
        && let Some(failure) = failures(&rules, &sources.people).next()
    {
        return Err(failure.in_file(path));
    }
    Ok(rules)
}

/// The result of a test that did not simply pass.
pub enum TestOutcome {
    Fails(Error),
    /// The test passes, but the simulation could not tell what its command runs next.
    IsIncomplete(Error),
    /// The test fails, but leaves out a fact on which a rule that it meets depends. That alone must
    /// not make a file invalid.
    LacksAFact(Error, MissingFact),
}

#[derive(Clone, Copy)]
pub enum MissingFact {
    Time,
    RemoteAddress,
}

pub fn failures(rules: &Rules, people: &GroupsOfPeople) -> impl Iterator<Item = Error> {
    run_tests(rules, people).filter_map(|result| match result {
        TestOutcome::Fails(failure) => Some(failure),
        TestOutcome::IsIncomplete(_) | TestOutcome::LacksAFact(..) => None,
    })
}

/// Runs the tests with the built-in allowlist, and without the wrapper's configuration.
pub fn run_tests(rules: &Rules, people: &GroupsOfPeople) -> impl Iterator<Item = TestOutcome> {
    let lists = std::cell::LazyCell::new(|| {
        WrapperLists::new(UNKNOWN_UID, &WrapperConfig::default(), Vec::new())
    });
    let cases = rules.suites.iter().flat_map(move |suite| {
        suite.cases.iter().map(move |case| (case, suite.alone.as_ref().unwrap_or(rules)))
    });
    cases.filter_map(move |(case, rules)| {
        let about = |what: String| {
            let message = format!("the test `{}` {what}", case.place.message);
            Error { message, ..case.place.clone() }
        };
        let mut missing = None;
        let of_person = people.get(&case.user).map(Vec::as_slice).unwrap_or_default();
        match run(case, &[&case.groups, of_person].concat(), rules, &lists, &mut missing) {
            Ok(None) => None,
            Ok(Some(last)) => Some(TestOutcome::IsIncomplete(about(format!(
                "passes, but it cannot tell what {last} goes on to run"
            )))),
            Err(why) => Some(match missing {
                Some(fact @ MissingFact::Time) => TestOutcome::LacksAFact(
                    about(format!("fails at present: {}", why.message)),
                    fact,
                ),
                Some(fact) => {
                    TestOutcome::LacksAFact(about(format!("fails: {}", why.message)), fact)
                }
                None => TestOutcome::Fails(about(format!("fails: {}", why.message))),
            }),
        }
    })
}

/// Whether the wrapper's lists or the rules deny a program to a user who types it without arguments.
pub fn is_denied(
    program: &str,
    user: &str,
    groups: &[String],
    rules: Option<&Rules>,
    lists: &WrapperLists,
) -> bool {
    let host = host_name();
    let simulation = Simulation {
        host_and_time: HostAndTime { host: host.as_deref(), time: Some(now_micros() / 1_000_000) },
        reason: "",
        login: &Login { user: user.into(), privilege_level: 1, ..Login::default() },
        groups: Some(groups),
        user: &Credentials { uid: UNKNOWN_UID, gid: UNKNOWN_UID, groups: Vec::new() },
        home: None,
        lists,
        rules,
        servers: None,
        daemon: None,
    };
    let state = &mut ProcessState::of_login(user, "/", DEFAULT_SHELL, "/".into());
    simulation.log_in(state);
    simulation.follow(&[program.into()], state).is_ok_and(|steps| steps.iter().any(Step::is_denied))
}

/// Runs one test. If it passes, returns the program at which the simulation had to stop, if any.
fn run(
    case: &TestCase,
    groups: &[String],
    rules: &Rules,
    lists: &WrapperLists,
    missing: &mut Option<MissingFact>,
) -> Result<Option<String>> {
    let login = Login {
        user: case.user.clone(),
        account: case.account.clone(),
        remote_address: case.remote_address.clone(),
        privilege_level: case.privilege_level,
        ..Login::default()
    };
    // The files that a real user owns count as theirs.
    let account = accounts::by_name(&case.account).ok().flatten();
    let (uid, gid) =
        account.map_or((UNKNOWN_UID, UNKNOWN_UID), |user| (user.uid.into(), user.gid.into()));
    let host = case.host.clone().or_else(host_name);
    let time = case.time.unwrap_or_else(|| now_micros() / 1_000_000);
    let simulation = Simulation {
        host_and_time: HostAndTime { host: host.as_deref(), time: Some(time) },
        reason: &case.reason,
        login: &login,
        groups: Some(groups),
        user: &Credentials { uid, gid, groups: Vec::new() },
        home: Some(case.home.as_ref()),
        lists,
        rules: Some(rules),
        servers: None,
        daemon: None,
    };
    let state = &mut ProcessState::of_login(
        &case.account,
        &case.home,
        DEFAULT_SHELL,
        case.cwd.clone().into(),
    );
    simulation.log_in(state);
    let mut follow = |words| {
        let steps = simulation.follow(words, state)?;
        let meets =
            |is_one| steps.iter().any(|step| simulation.request(step).depends_on(rules, is_one));
        if case.time.is_none() && meets(CommandField::is_time) {
            *missing = Some(MissingFact::Time);
        } else if case.remote_address.is_empty()
            && meets(|field| field == CommandField::RemoteAddress)
        {
            *missing = Some(MissingFact::RemoteAddress);
        }
        Ok::<_, Error>(steps)
    };
    if let Some(under) = &case.under
        && let Some(denied) = follow(under)?.iter().find(|step| step.is_denied())
    {
        bail!("what it is to run under does not start, since {}", outcome(denied));
    }
    let steps = follow(&case.run)?;
    // A script's interpreter is skipped, since it does not show which rule permitted the script.
    let Some(last) = steps.iter().rfind(|step| step.is_denied() || !step.exec.interprets) else {
        return Ok(None);
    };
    if last.is_denied() != (case.expect == Action::Deny)
        || last.rule.is_some_and(|rule| rule.needs_approval()) != case.expects_approval
    {
        let expected = if case.expects_approval { approval::ACTION } else { case.expect.word() };
        bail!("it expects {expected}, but {}", outcome(last));
    }
    if let Some(rule) = &case.rule
        && last.verdict.as_ref().is_none_or(|verdict| verdict.rule != *rule)
    {
        bail!("it expects the rule `{rule}` to decide, but {}", outcome(last));
    }
    Ok((last.next_exec == NextExec::Unreadable).then(|| quoted_words([&last.exec.command])))
}

fn outcome(step: &Step) -> String {
    let command = quoted_words([&step.exec.command].into_iter().chain(&step.exec.args));
    let verdict = step.verdict.clone().unwrap_or_default();
    match (verdict.allows(), &*verdict.rule) {
        (true, "") => format!("{command} is on the allowlist"),
        (true, rule) => format!("{command} is permitted ({rule})"),
        (false, _) => format!("{command} is {}", verdict.reason()),
    }
}
