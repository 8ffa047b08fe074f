//! Loads command rules and runs their tests. A file whose tests fail is not loaded.

use super::{
    simulation::{NextExec, ProcessState, Simulation, Step, UNKNOWN_UID},
    wrapper_lists::WrapperLists,
};
use crate::{
    base::{
        error::{Error, Result},
        text::quoted_words,
    },
    config::wrapper::{DEFAULT_SHELL, WrapperConfig},
    host::accounts,
    policy::{Action, RuleSources, Rules, test_cases::TestCase},
    rpc::proto::Login,
    sys::credentials::Credentials,
};
use std::path::Path;

pub fn load(path: &Path, sources: &mut RuleSources) -> Result<Rules> {
    let rules = Rules::load(path, sources).map_err(|error| error.in_file(path))?;
    // Saved rules stay in force, even if a change to the host now makes one of their tests fail.
    if sources.are_on_disk()
        && let Some(failure) = failures(&rules).next()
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
}

pub fn failures(rules: &Rules) -> impl Iterator<Item = Error> {
    run_tests(rules).filter_map(|result| match result {
        TestOutcome::Fails(failure) => Some(failure),
        TestOutcome::IsIncomplete(_) => None,
    })
}

/// Runs the tests with the built-in allowlist, and without the wrapper's configuration.
pub fn run_tests(rules: &Rules) -> impl Iterator<Item = TestOutcome> {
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
        match run(case, rules, &lists) {
            Ok(None) => None,
            Ok(Some(last)) => Some(TestOutcome::IsIncomplete(about(format!(
                "passes, but it cannot tell what {last} goes on to run"
            )))),
            Err(why) => Some(TestOutcome::Fails(about(format!("fails: {}", why.message)))),
        }
    })
}

/// Runs one test. If it passes, returns the program at which the simulation had to stop, if any.
fn run(case: &TestCase, rules: &Rules, lists: &WrapperLists) -> Result<Option<String>> {
    let login = Login {
        user: case.user.clone(),
        remote_address: case.remote_address.clone(),
        privilege_level: case.privilege_level,
        ..Login::default()
    };
    // The files that a real user owns count as theirs.
    let account = accounts::by_name(&case.user).ok().flatten();
    let (uid, gid) =
        account.map_or((UNKNOWN_UID, UNKNOWN_UID), |user| (user.uid.into(), user.gid.into()));
    let simulation = Simulation {
        login: &login,
        groups: Some(&case.groups),
        user: &Credentials { uid, gid, groups: Vec::new() },
        assumed_home: (uid == UNKNOWN_UID).then_some(case.home.as_bytes()),
        lists,
        rules: Some(rules),
        servers: None,
    };
    let state =
        &mut ProcessState::of_login(&case.user, &case.home, DEFAULT_SHELL, case.cwd.clone().into());
    simulation.log_in(state);
    if let Some(under) = &case.under
        && let Some(denied) = simulation.follow(under, state)?.iter().find(|step| step.is_denied())
    {
        bail!("what it is to run under does not start, since {}", outcome(denied));
    }
    let steps = simulation.follow(&case.run, state)?;
    // A script's interpreter is skipped, since it does not show which rule permitted the script.
    let Some(last) = steps.iter().rfind(|step| step.is_denied() || !step.exec.interprets) else {
        return Ok(None);
    };
    if last.is_denied() != (case.expect == Action::Deny) {
        bail!("it expects {}, but {}", case.expect, outcome(last));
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
