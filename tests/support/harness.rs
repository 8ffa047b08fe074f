//! Runs the tests as the standard harness does, except that a test can find that it has to skip. It
//! then counts as ignored, and not as passed.

use crate::host::SKIPPED;
use clap::{CommandFactory, FromArgMatches};
use libtest_mimic::{Arguments, Completion, Failed, Trial};
use std::{process::ExitCode, thread};

/// A test's path and its function.
pub struct Test(pub &'static str, pub fn());

inventory::collect!(Test);

pub fn main() -> ExitCode {
    // The standard harness takes several filters, and this one by itself only one.
    let given = Arguments::command().mut_arg("filter", |filter| filter.num_args(0..)).get_matches();
    let filters = Vec::from_iter(given.get_many::<String>("filter").unwrap_or_default());
    let mut arguments = Arguments::from_arg_matches(&given).unwrap_or_else(|error| error.exit());
    arguments.filter.take_if(|_| filters.len() > 1);
    let threads = std::env::var("RUST_TEST_THREADS").ok().and_then(|count| count.parse().ok());
    arguments.test_threads = arguments.test_threads.or(threads);
    let mut trials = Vec::from_iter(inventory::iter::<Test>().map(|&Test(path, test)| {
        let name = path.split_once("::").map_or(path, |(_, name)| name);
        Trial::ignorable_test(name, move || run(name, test))
    }));
    trials.retain(|trial| {
        filters.len() < 2 || filters.iter().any(|part| trial.name().contains(*part))
    });
    trials.sort_by(|one, other| one.name().cmp(other.name()));
    libtest_mimic::run(&arguments, trials).exit_code()
}

/// Each test has a thread of its own, whose name its panic shows.
fn run(name: &str, test: fn()) -> Result<Completion, Failed> {
    let thread = thread::Builder::new().name(name.into()).spawn(move || {
        test();
        SKIPPED.take()
    })?;
    match thread.join() {
        Ok(None) => Ok(Completion::Completed),
        Ok(Some(why)) if std::env::var_os("CI").is_some() => {
            Err(format!("in CI no test may skip, and this one {why}").into())
        }
        Ok(Some(why)) => Ok(Completion::ignored_with(why)),
        Err(panic) => {
            let text = panic.downcast_ref::<&str>().copied();
            Err(text
                .or(panic.downcast_ref::<String>().map(String::as_str))
                .unwrap_or_default()
                .into())
        }
    }
}
