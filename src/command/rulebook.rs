//! Loading command rules. Files whose own tests fail are not loaded.

use super::{
    lists::Lists,
    rehearsal::{Place, STRANGER, Stage, Step},
};
use crate::{
    base::{
        error::{Error, Result},
        text::shown_words,
    },
    config::wrapper::WrapperConfig,
    policy::{Action, Rules, Sources, examples::Example},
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

/// Tests see the built-in allowlist, and nothing of the wrapper's configuration.
pub fn failures(rules: &Rules) -> impl Iterator<Item = Error> {
    let lists =
        std::cell::LazyCell::new(|| Lists::new(STRANGER, &WrapperConfig::default(), Vec::new()));
    let examples = rules.suites.iter().flat_map(move |suite| {
        suite.examples.iter().map(move |example| (example, suite.alone.as_ref().unwrap_or(rules)))
    });
    examples.filter_map(move |(example, rules)| {
        let why = run(example, rules, &lists).err()?;
        let message = format!("the test `{}` fails: {}", example.place.message, why.message);
        Some(Error { message, ..example.place.clone() })
    })
}

fn run(example: &Example, rules: &Rules, lists: &Lists) -> Result<()> {
    let login = Login {
        user: example.user.clone(),
        remote_address: example.remote_address.clone(),
        privilege_level: example.privilege_level,
        ..Login::default()
    };
    let stage = Stage {
        login: &login,
        groups: Some(&example.groups),
        user: &Credentials { uid: STRANGER, gid: STRANGER, groups: Vec::new() },
        cwd: Path::new(&example.cwd),
        search: &[],
        lists,
        rules: Some(rules),
        servers_decide: false,
    };
    let mut place = Place::default();
    if let Some(under) = &example.under
        && let Some(denied) = stage.follow(under, &mut place)?.iter().find(|step| step.is_denied())
    {
        bail!("what it is to run under does not start, since {}", outcome(denied));
    }
    let steps = stage.follow(&example.run, &mut place)?;
    // The interpreter of a script says nothing about which rule permitted that.
    let Some(last) = steps.iter().rfind(|step| step.is_denied() || !step.exec.interprets) else {
        return Ok(());
    };
    if last.is_denied() != (example.expect == Action::Deny) {
        bail!("it expects {}, but {}", example.expect, outcome(last));
    }
    match &example.rule {
        Some(rule) if last.verdict.as_ref().is_none_or(|verdict| verdict.rule != *rule) => {
            bail!("it expects the rule `{rule}` to decide, but {}", outcome(last))
        }
        _ => Ok(()),
    }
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
