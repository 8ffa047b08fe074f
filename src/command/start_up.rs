//! Recognizes what the stock start-up files run in a shell that is permitted as another user.
//!
//! The allowlist does not count for a command that the user chooses as another user, since
//! `dircolors FILE` would show root's files. Nothing tells a start-up file from a line that imitates
//! it. So only whole command lines count, which give the user nothing that the shell does not have.

use super::{caller::Caller, inheritance::Inheritance, shell_args};
use host::programs::{self, Fact};
use rpc::proto::Exec;

/// Whether `exec` is a login shell or an interactive one. `argv0` is as the caller passed it.
pub fn reads_start_up_files(exec: &Exec, argv0: &[u8]) -> bool {
    let asks_for_login =
        exec.args.first().is_some_and(|first| first == b"-l" || first == b"--login");
    shell_args::is_interactive_shell(&exec.command, &exec.args)
        || (programs::is_shell(&exec.command) && (argv0.starts_with(b"-") || asks_for_login))
}

pub fn is_in_start_up_file(exec: &Exec, parent: &Inheritance, caller: &Caller) -> bool {
    let has_arguments = |line: &str| line.split(' ').map(str::as_bytes).eq(&exec.args);
    // A shell forks for each command of these files, and makes jobs only once it has read them. So a
    // line that is typed, or given to `-c`, gets its verdict.
    let is_forked = |may_be_a_job: bool| {
        let process = caller.process();
        process
            .stat()
            .is_ok_and(|stat| stat.is_a_fork() && (may_be_a_job || stat.group != process.0))
    };
    let is_listed = |fact| match fact {
        Fact::AtStartUp(line) => has_arguments(line) && is_forked(false),
        Fact::AtLogout(line) => has_arguments(line) && is_forked(true),
        _ => false,
    };
    // The verdict on the shell has covered the variables that the shell was given.
    let mut entries =
        exec.variables_to_name().map(|one| [&one.name[..], b"=", &one.value].concat());
    parent.reads_start_up_files
        && programs::facts(&exec.command).any(is_listed)
        && entries.all(|entry| parent.environment.has_from_user(&entry))
}
