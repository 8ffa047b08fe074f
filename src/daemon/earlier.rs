//! Execs from a client that says less about them than this release's supervisor: a supervisor that
//! was started before an upgrade, or a client of `tacacsrs.agent.v1`.

use crate::{
    command::{program::describe_sudo, sudo},
    host::paths::{self, FileId, Walk, naming},
    rpc::proto::{Alias, Exec},
};
use std::path::Path;

/// Adds what can still be found out. `uid` is the login's, if that is known.
pub fn complete(exec: &Exec, uid: Option<u32>) -> Exec {
    let as_other = exec.run_as.is_some() && exec.run_as != uid;
    let mut exec = Exec { as_other, chosen: as_other, ..exec.clone() };
    let path = paths::from_bytes(&exec.command).to_owned();
    // Any other directory may be on a network, and this runs on the thread that gives verdicts.
    if !naming::is_in_a_system_dir(&path) || exec.called.is_empty() {
        return exec;
    }
    let (walk, called) = (Walk::new(&path), exec.called.clone());
    let Some(file) = walk.found().map(FileId::from) else { return exec };
    if walk.resolved == path && naming::is_told_apart(&path) {
        // It saw the path but not `argv[0]`, so a denial of any of the names has to hold, as it did.
        let others = naming::other_names(&path, file).into_iter().chain([path.clone()]);
        let alias = |other: std::path::PathBuf| Alias {
            command: paths::to_bytes(&other).into(),
            args: exec.args.clone(),
            ask_server: false,
        };
        exec.aliases.extend(others.map(alias).collect::<Vec<_>>());
    }
    if walk.resolved == path
        && let naming::Name::Linked(link) = naming::name(&path, file, 1, &called)
        && !naming::is_toolbox(&path)
        && exec.aliases.iter().all(|alias| !alias.ask_server)
    {
        exec.command = link;
    }
    exec.identity = naming::identity(&walk.resolved, file, &exec.command, &called, Path::new("/"));
    if sudo::is_sudo(&exec.command) {
        let argv = [&[called], &exec.args[..]].concat();
        describe_sudo(&mut exec, &argv, true);
    }
    exec
}

/// Such a client lets an allowlisted shell run under sudo unasked, and sees no variable. So its
/// sudo is plain only if the command in its arguments can be judged now: that is this one.
pub fn under_sudo(exec: &Exec, target: u32) -> Option<Exec> {
    let argv = [&[b"sudo".to_vec()], &exec.args[..]].concat();
    let sudo = sudo::Invocation::parse(&argv);
    let (name, args) = sudo.operands.split_first()?;
    if sudo.by_shell || sudo.keeps_environment || !sudo.variables.is_empty() {
        return None;
    }
    let candidates = naming::system_paths(paths::basename(name));
    let is_meant =
        |path: &&std::path::PathBuf| !name.contains(&b'/') || paths::to_bytes(path) == name;
    let path = candidates.iter().filter(is_meant).find(|path| path.is_file())?;
    let walk = Walk::new(path);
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
