//! The name and the aliases under which a file is authorized.

use super::{
    coreutils,
    lookup::ProgramFile,
    sudo::{Invocation, SudoAction},
};
use base::text::to_utf8;
use host::{
    paths::{
        self, PathWalk,
        naming::{self, CommandName, UNNAMED},
    },
    programs,
};
use rpc::proto::{Alias, Exec, Sudo};

/// The command for `file` when it is called as `argv`, and its aliases.
pub(super) fn describe(file: &ProgramFile, argv: &[Vec<u8>]) -> (Alias, Vec<Alias>) {
    let alias = Alias::new;
    let (path, args) = (file.apparent_path(), &argv[1..]);
    if !file.is_on_host && !file.is_a_copy {
        return (alias(&[UNNAMED.as_bytes(), path].concat(), args), vec![alias(path, args)]);
    }
    if let Some(tool) = coreutils::selected_tool(file, argv) {
        return (tool, vec![alias(path, args)]);
    }
    let applet = |argv0| match naming::name(&file.path, file.id(), file.links, argv0) {
        CommandName::Own => None,
        CommandName::Linked(tool) => Some((tool, true)),
        CommandName::Unlinked(tool) => Some((tool, false)),
    };
    let (own, mut aliases) = match applet(&argv[0]) {
        None => (alias(path, args), Vec::new()),
        // The host has no link of this name, so the program may ignore it and run as itself.
        Some((tool, false)) => {
            (alias(&tool, args), vec![Alias { ask_server: true, ..alias(path, args) }])
        }
        Some((tool, true)) => {
            let by_subcommand = [&[programs::tool_name(&tool).to_vec()], args].concat();
            (alias(&tool, args), vec![alias(path, args), alias(path, &by_subcommand)])
        }
    };
    // Debian's `perl5.36.0` is a hard link of `perl`.
    let plain = programs::without_version(path);
    if plain != path
        && let Some((unversioned, true)) = applet(plain)
    {
        aliases.push(alias(&unversioned, args));
    }
    // `busybox id` is `id`, and so is `busybox busybox id`.
    let dispatches = |name: &[u8]| naming::is_toolbox(paths::from_bytes(name));
    if dispatches(path)
        && dispatches(programs::tool_name(&own.command))
        && let Some(first) = args.iter().position(|arg| !dispatches(arg))
        && let Some((tool, _)) = applet(&args[first])
    {
        aliases.push(alias(&tool, &args[first + 1..]));
    }
    if coreutils::is_single_binary(file) {
        let tools = coreutils::possible_tools(file, argv);
        aliases.extend(tools.into_iter().filter(|tool| *tool != own));
    }
    (own, aliases)
}

/// Adds sudo's target to `exec`, and makes `sudoedit` a command of its own with the files as its
/// arguments. sudo reads and writes those files itself, so no later exec would show them.
pub fn describe_sudo(exec: &mut Exec, sudo: Invocation, is_system_sudo: bool) {
    let edits = sudo.action == SudoAction::Edit;
    let (target, plain) = (to_utf8(sudo.target()), sudo.is_plain());
    exec.sudo = Some(Sudo {
        target,
        plain,
        edits,
        is_system_sudo,
        group: sudo.group.as_deref().map(to_utf8).unwrap_or_default(),
        plain_but_for_group: sudo.is_plain_but_for_group(),
        keeps_user: sudo.group.is_some() && sudo.user.is_none(),
        target_name: String::new(),
    });
    let Invocation { unusual, operands, .. } = sudo;
    if !edits || !exec.command.starts_with(b"/") {
        return;
    }
    // The command is the host's sudoedit even if it is called by another name, such as a link.
    let file = PathWalk::new(paths::from_bytes(
        exec.command.split(|byte| *byte == b':').next().unwrap_or_default(),
    ));
    let links = naming::system_paths(b"sudoedit");
    let link = links.into_iter().find(|link| PathWalk::new(link).resolved == file.resolved);
    let link = link.unwrap_or_else(|| file.resolved.with_file_name("sudoedit"));
    let cwd = paths::from_bytes(&exec.cwd);
    let files =
        operands.iter().map(|file| paths::to_bytes(&cwd.join(paths::from_bytes(file))).to_vec());
    let args = unusual.into_iter().chain(files).collect();
    let walk = PathWalk::new(&link);
    exec.identity = naming::identity_at(&link, &walk);
    exec.command = naming::command_at(&link, &walk);
    let as_given = std::mem::replace(&mut exec.args, args);
    exec.aliases.push(Alias::new(paths::to_bytes(&file.resolved), &as_given));
}
