//! Loading command rules. Files whose own tests fail are not loaded.

use super::{
    simulation::{STRANGER, Sequel, Simulation, State, Step},
    wrapper_lists::Lists,
};
use crate::{
    base::{
        error::{Error, Result},
        text::shown_words,
    },
    config::wrapper::{DEFAULT_SHELL, WrapperConfig},
    host::accounts,
    policy::{Action, Rules, Sources, test_cases::Example},
    rpc::proto::Login,
    sys::credentials::Credentials,
};
use std::path::Path;

pub fn load(path: &Path, sources: &mut Sources) -> Result<Rules> {
    let rules = Rules::load(path, sources).map_err(|error| error.in_file(path))?;
    // Rules that are in force stay so, even if a change to the host now fails one of their tests.
    if sources.are_on_disk()
        && let Some(failure) = failures(&rules).next()
    {
        return Err(failure.in_file(path));
    }
    Ok(rules)
}

/// What there is to say about a test.
pub enum Finding {
    Fails(Error),
    /// It passes, but what its command goes on to run could not be followed.
    IsIncomplete(Error),
}

pub fn failures(rules: &Rules) -> impl Iterator<Item = Error> {
    run_tests(rules).filter_map(|finding| match finding {
        Finding::Fails(failure) => Some(failure),
        Finding::IsIncomplete(_) => None,
    })
}

/// Tests see the built-in allowlist, and nothing of the wrapper's configuration.
pub fn run_tests(rules: &Rules) -> impl Iterator<Item = Finding> {
    let lists =
        std::cell::LazyCell::new(|| Lists::new(STRANGER, &WrapperConfig::default(), Vec::new()));
    let examples = rules.suites.iter().flat_map(move |suite| {
        suite.examples.iter().map(move |example| (example, suite.alone.as_ref().unwrap_or(rules)))
    });
    examples.filter_map(move |(example, rules)| {
        let about = |what: String| {
            let message = format!("the test `{}` {what}", example.place.message);
            Error { message, ..example.place.clone() }
        };
        match run(example, rules, &lists) {
            Ok(None) => None,
            Ok(Some(last)) => Some(Finding::IsIncomplete(about(format!(
                "passes, but it cannot tell what {last} goes on to run"
            )))),
            Err(why) => Some(Finding::Fails(about(format!("fails: {}", why.message)))),
        }
    })
}

/// For a test that passes: the program beyond which its command could not be followed, if any.
fn run(example: &Example, rules: &Rules, lists: &Lists) -> Result<Option<String>> {
    let login = Login {
        user: example.user.clone(),
        remote_address: example.remote_address.clone(),
        privilege_level: example.privilege_level,
        ..Login::default()
    };
    // The files that a real user owns count as theirs.
    let account = accounts::by_name(&example.user).ok().flatten();
    let (uid, gid) =
        account.map_or((STRANGER, STRANGER), |user| (user.uid.into(), user.gid.into()));
    let simulation = Simulation {
        login: &login,
        groups: Some(&example.groups),
        user: &Credentials { uid, gid, groups: Vec::new() },
        imagined_home: (uid == STRANGER).then_some(example.home.as_bytes()),
        lists,
        rules: Some(rules),
        servers: None,
    };
    let state = &mut State::of_login(
        &example.user,
        &example.home,
        DEFAULT_SHELL,
        example.cwd.clone().into(),
    );
    simulation.log_in(state);
    if let Some(under) = &example.under
        && let Some(denied) = simulation.follow(under, state)?.iter().find(|step| step.is_denied())
    {
        bail!("what it is to run under does not start, since {}", outcome(denied));
    }
    let steps = simulation.follow(&example.run, state)?;
    // The interpreter of a script says nothing about which rule permitted that.
    let Some(last) = steps.iter().rfind(|step| step.is_denied() || !step.exec.interprets) else {
        return Ok(None);
    };
    if last.is_denied() != (example.expect == Action::Deny) {
        bail!("it expects {}, but {}", example.expect, outcome(last));
    }
    if let Some(rule) = &example.rule
        && last.verdict.as_ref().is_none_or(|verdict| verdict.rule != *rule)
    {
        bail!("it expects the rule `{rule}` to decide, but {}", outcome(last));
    }
    Ok((last.sequel == Sequel::Unreadable).then(|| shown_words([&last.exec.command])))
}

fn outcome(step: &Step) -> String {
    let command = shown_words([&step.exec.command].into_iter().chain(&step.exec.args));
    let verdict = step.verdict.clone().unwrap_or_default();
    match (verdict.allows(), &*verdict.rule) {
        (true, "") => format!("{command} is on the allowlist"),
        (true, rule) => format!("{command} is permitted ({rule})"),
        (false, _) => format!("{command} is {}", verdict.reason()),
    }
}
