//! Works out the exec behind a command line from a client of `tacacsrs.agent.v1`. Such a client
//! sends the words as they were typed, and none of what a supervisor finds out about them.

use crate::state::Daemon;
use command::{
    describe::describe_sudo,
    inheritance::Inheritance,
    sudo::{self, Invocation, SudoAction},
};
use host::paths::{self, FileId, PathWalk, naming};
use rpc::{
    now_micros,
    proto::{Exec, Login},
};
use std::path::{Path, PathBuf};

/// Resolves a path as rules have it. For a user other than root, the daemon looks only into the
/// system's public directories.
pub async fn resolve(command: Vec<u8>, anywhere: bool) -> Vec<u8> {
    if !command.starts_with(b"/") || command.len() > 4096 {
        return command;
    }
    let tidied = paths::normalize(&command);
    let is_public = naming::is_in_a_system_dir(paths::from_bytes(&tidied));
    let path = paths::from_bytes(if anywhere { &command } else { &tidied }).to_owned();
    let look = move || naming::command_at(&path, &PathWalk::new(&path));
    match (is_public, anywhere) {
        (true, _) => look(),
        // Any other directory may be on a network file system, which can hang.
        (false, true) => tokio::task::spawn_blocking(look).await.unwrap_or(tidied),
        (false, false) => tidied,
    }
}

/// Adds the name that allow rules match, and what sudo's line says.
pub async fn complete(daemon: &Daemon, login: &Login, mut exec: Exec) -> Exec {
    let path = paths::from_bytes(&exec.command).to_owned();
    // Other directories may be network mounts, which could block the thread that gives verdicts.
    if !naming::is_in_a_system_dir(&path) {
        return exec;
    }
    let walk = PathWalk::new(&path);
    let Some(file) = walk.metadata().map(FileId::from) else { return exec };
    exec.identity =
        naming::identity(&walk.resolved, file, &exec.command, &exec.called, Path::new("/"));
    if sudo::is_sudo(&exec.command) {
        let argv = [std::slice::from_ref(&exec.called), &exec.args].concat();
        let line = Invocation::parse(&argv, None);
        // The client will not ask about what sudo starts, so that has to be permitted in advance.
        let is_permitted = line.is_plain() && permits_its_command(daemon, login, &line).await;
        describe_sudo(&mut exec, line, true);
        if let Some(sudo) = &mut exec.sudo {
            (sudo.plain, sudo.plain_but_for_group) = (is_permitted, false);
        }
    }
    exec
}

async fn permits_its_command(daemon: &Daemon, login: &Login, line: &Invocation) -> bool {
    let target = daemon.names.uid_of(&String::from_utf8_lossy(line.target())).await;
    let Some(exec) = target.and_then(|target| under_sudo(line, target)) else { return false };
    let Ok(facts) = daemon.facts(login, false, now_micros() / 1_000_000).await else {
        return false;
    };
    let verdict = daemon.local.judge(&daemon.names, &facts, &exec, &Inheritance::default()).await;
    verdict.is_some_and(|verdict| verdict.allows())
}

/// The exec that sudo would make, if its line sets no variable and names a program of the system.
fn under_sudo(line: &Invocation, target: u32) -> Option<Exec> {
    let (name, args) = line.operands.split_first()?;
    let sets_variables =
        line.preserves_all || !line.preserved.is_empty() || !line.variables.is_empty();
    if matches!(line.action, SudoAction::Shell | SudoAction::LoginShell) || sets_variables {
        return None;
    }
    let candidates = naming::system_paths(paths::basename(name));
    let is_meant = |path: &&PathBuf| !name.contains(&b'/') || paths::to_bytes(path) == name;
    let path = candidates.iter().filter(is_meant).find(|path| path.is_file())?;
    let walk = PathWalk::new(path);
    Some(Exec {
        command: naming::command_at(path, &walk),
        identity: naming::identity_at(path, &walk),
        args: args.into(),
        run_as: Some(target),
        as_other: true,
        is_user_chosen: true,
        by_sudo: Some(true),
        ..Exec::default()
    })
}
