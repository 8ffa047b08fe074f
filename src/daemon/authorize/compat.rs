//! Adapts exec requests from clients that report less than the current supervisor: a supervisor
//! that was started before an upgrade, or a client of `tacacsrs.agent.v1`.

use crate::{
    command::{
        describe::describe_sudo,
        sudo::{self, Invocation, SudoAction, SudoEnvironment},
        variables::{NamePatterns, split, stock_sudo_keeps},
    },
    host::paths::{self, FileId, PathWalk, naming},
    rpc::proto::{Alias, Exec},
};
use std::path::Path;

/// Variables that a supervisor of release 0.2 may fail to report, even if the user set them.
const UNREPORTED: &str = "SUDO_* HOME SHELL USER USERNAME LOGNAME MAIL PATH TZ LD_PRELOAD XDG_* \
    DEBUGINFOD_URLS PWD OLDPWD SHLVL _ _STDBUF_?";

/// Fills in the fields that release 0.1 did not send, where the daemon can work them out. `uid` is
/// the login user's, if known.
pub fn complete(exec: &Exec, uid: Option<u32>) -> Exec {
    let as_other = exec.run_as.is_some() && exec.run_as != uid;
    let mut exec = Exec { as_other, chosen: as_other, ..exec.clone() };
    let path = paths::from_bytes(&exec.command).to_owned();
    // Other directories may be network mounts, which could block the thread that gives verdicts.
    if !naming::is_in_a_system_dir(&path) || exec.called.is_empty() {
        return exec;
    }
    let (walk, called) = (PathWalk::new(&path), exec.called.clone());
    let Some(file) = walk.metadata().map(FileId::from) else { return exec };
    if walk.resolved == path && naming::is_multi_call_since_0_2(&path) {
        // Release 0.1 reports no `argv[0]`, so a deny rule for any of the program's names must
        // apply, as it did in that release.
        let others = naming::other_names(&path, file).into_iter().chain([path.clone()]);
        exec.aliases.extend(others.map(|other| Alias::new(paths::to_bytes(&other), &exec.args)));
    }
    if walk.resolved == path
        && let naming::CommandName::Linked(link) = naming::name(&path, file, 1, &called)
        && !naming::is_toolbox(&path)
        && exec.aliases.iter().all(|alias| !alias.ask_server)
    {
        exec.command = link;
    }
    exec.identity = naming::identity(&walk.resolved, file, &exec.command, &called, Path::new("/"));
    if sudo::is_sudo(&exec.command) {
        let argv = [&[called], &exec.args[..]].concat();
        describe_sudo(&mut exec, Invocation::parse(&argv, SudoEnvironment::Unknown), true);
        exec.sudo.iter_mut().for_each(|sudo| sudo.plain_but_for_group = false);
    }
    exec
}

/// Parses a sudo command line from release 0.2 again, with the current parser. The line is not
/// `plain` if it sets a variable that the old supervisor would not report.
pub fn reread_sudo(exec: &Exec) -> Exec {
    let mut exec = exec.clone();
    let Some(reported) = exec.sudo.take() else { return exec };
    // For sudoedit, the last alias is the original command line.
    if reported.edits
        && let Some(given) = exec.aliases.pop_if(|alias| sudo::is_sudo(&alias.command))
    {
        (exec.command, exec.args) = (given.command, given.args);
    }
    let argv = [std::slice::from_ref(&exec.argv0), &exec.args].concat();
    let sudo = Invocation::parse(&argv, SudoEnvironment::Unknown);
    let unreported = NamePatterns::of(UNREPORTED);
    let mut assigned = sudo.variables.iter().map(|entry| split(entry));
    let hides_a_variable = sudo.preserves_all
        || sudo.preserved.iter().any(|name| unreported.matches(name))
        || assigned.any(|(name, value)| unreported.matches(name) && !stock_sudo_keeps(name, value));
    describe_sudo(&mut exec, sudo, reported.is_system_sudo);
    if let Some(sudo) = &mut exec.sudo {
        sudo.plain &= reported.plain && !hides_a_variable;
        sudo.edits |= reported.edits;
        // That supervisor would not report the group with the command.
        sudo.plain_but_for_group = false;
    }
    exec
}

/// Returns the exec that a sudo command line would make, if that can be determined. Release 0.1
/// reports no variables and lets an allowlisted shell run under sudo without a verdict, so its sudo
/// counts as `plain` only if this exec can be authorized in advance.
pub fn under_sudo(exec: &Exec, target: u32) -> Option<Exec> {
    let sudo = Invocation::of_arguments(&exec.args);
    let (name, args) = sudo.operands.split_first()?;
    let sets_variables =
        sudo.preserves_all || !sudo.preserved.is_empty() || !sudo.variables.is_empty();
    if matches!(sudo.action, SudoAction::Shell | SudoAction::LoginShell) || sets_variables {
        return None;
    }
    let candidates = naming::system_paths(paths::basename(name));
    let is_meant =
        |path: &&std::path::PathBuf| !name.contains(&b'/') || paths::to_bytes(path) == name;
    let path = candidates.iter().filter(is_meant).find(|path| path.is_file())?;
    let walk = PathWalk::new(path);
    Some(Exec {
        command: naming::command_at(path, &walk),
        identity: naming::identity_at(path, &walk),
        args: args.into(),
        cwd: exec.cwd.clone(),
        run_as: Some(target),
        as_other: true,
        chosen: true,
        ..Exec::default()
    })
}
