//! Describes the process that uses the agent. This is redone for each request, because a process
//! can exec after it has connected.

use crate::{lookup::ProgramFile, running::RunningPrograms};
use base::{sync::lock, text::sanitized};
use host::{
    paths::{self, PathWalk, naming},
    peer::Peer,
    procfs::{Process, parse},
    programs,
};
use nix::unistd::Pid;
use rpc::proto::{self, AgentCaller};
use std::{
    collections::BTreeMap, ffi::OsStr, os::unix::ffi::OsStrExt, process::Command, sync::Mutex,
};

const MAX_ANCESTORS: usize = 8;
/// Limits an ancestor's command line, which is only logged. No rule reads it.
const MAX_ANCESTOR_ARGV_BYTES: usize = 4096;

/// `None` if the peer has exited. `captured` names the variables to keep, and `ask_tmux` runs a
/// command and returns its first line.
pub fn describe(
    peer: &Peer,
    captured: &[String],
    running: Option<&RunningPrograms>,
    in_session: bool,
    ask_tmux: impl FnOnce(Command) -> Option<Vec<u8>>,
) -> Option<AgentCaller> {
    let process_info = peer.process_info()?;
    let (mut caller, tmux) = peer.inspect(|process| {
        let entries = parse::strings(&process.read("environ").unwrap_or_default());
        let variable = |name: &str| {
            entries.iter().find_map(|entry| entry.strip_prefix(name.as_bytes())?.strip_prefix(b"="))
        };
        let env: BTreeMap<_, _> = captured
            .iter()
            .filter_map(|name| Some((name.clone(), variable(name)?.to_vec())))
            .collect();
        let caller = AgentCaller {
            process: Some(describe_process(process, process_info.status.real_uid, running)),
            ancestry: ancestry(process, process_info.status.real_uid, running),
            cwd: process.link("cwd").unwrap_or_default(),
            cgroup: process_info.cgroup,
            in_container: process_info.foreign_namespaces.contains(&"pid"),
            in_session,
            env,
            login_uid: process_info.login_uid,
            groups: process_info.status.access.groups,
            capabilities: process_info.status.capabilities,
            no_new_privs: process_info.status.no_new_privs,
            security_label: process_info.security_label,
            foreign_namespaces: process_info
                .foreign_namespaces
                .iter()
                .map(|kind| kind.to_string())
                .collect(),
            ..AgentCaller::default()
        };
        Some((caller, variable("TMUX_PANE").and_then(|pane| tmux_query(variable("TMUX"), pane))))
    })?;
    caller.tmux_window = tmux.and_then(ask_tmux).map(sanitized).unwrap_or_default();
    Some(caller)
}

fn ancestry(process: Process, uid: u32, running: Option<&RunningPrograms>) -> Vec<proto::Process> {
    /// Caches this supervisor and its ancestors, with its parent at the time of caching.
    static OWN: Mutex<Option<(Pid, Vec<proto::Process>)>> = Mutex::new(None);
    let describe = |ancestor| shortened(describe_process(ancestor, uid, running));
    let mut found = Vec::new();
    for (ancestor, stat) in process.self_and_ancestors().skip(1).take(MAX_ANCESTORS) {
        if ancestor == Process::current() {
            // These are cached, since they are most of the work and change only at logout.
            let mut own = lock(&OWN);
            own.take_if(|(parent, _)| *parent != stat.parent);
            let above = || {
                ancestor
                    .self_and_ancestors()
                    .take(MAX_ANCESTORS)
                    .map(|(process, _)| describe(process))
                    .collect()
            };
            let (_, own) = own.get_or_insert_with(|| (stat.parent, above()));
            found.extend(own.iter().take(MAX_ANCESTORS - found.len()).cloned());
            break;
        }
        found.push(describe(ancestor));
    }
    found
}

fn describe_process(
    process: Process,
    uid: u32,
    running: Option<&RunningPrograms>,
) -> proto::Process {
    let running_program = running.and_then(|running| running.of(process));
    let executable =
        ProgramFile::executable_of(process).map(|file| file.name()).unwrap_or_default();
    let command =
        running_program.as_ref().map_or(&executable, |running_program| &running_program.command);
    let seen = running_program.as_ref().and_then(|running_program| running_program.argv.clone());
    // Nix keeps the real `ssh` as `.ssh-wrapped`.
    let name = programs::tool_name(command);
    let name =
        name.strip_prefix(b".").and_then(|name| name.strip_suffix(b"-wrapped")).unwrap_or(name);
    let walk = PathWalk::new(paths::from_bytes(command));
    proto::Process {
        pid: process.0.as_raw() as u32,
        name: name.into(),
        name_verified: command.starts_with(b"/")
            && walk.check_only_changeable_by(|owner| owner == 0 || owner != uid).is_ok(),
        argv_verified: seen.is_some(),
        argv: seen.unwrap_or_else(|| claimed_argv(process)),
        executable,
    }
}

fn claimed_argv(process: Process) -> Vec<Vec<u8>> {
    let mut argv = process.command_line().unwrap_or_default();
    // A process that sets its title fills the rest of the space with zeroes.
    while argv.pop_if(|word| word.is_empty()).is_some() {}
    argv
}

fn shortened(mut process: proto::Process) -> proto::Process {
    let mut bytes_left = MAX_ANCESTOR_ARGV_BYTES;
    // Keep whole words only: half of a secret would match no pattern, and so go unmasked.
    let kept = process
        .argv
        .iter()
        .take_while(|word| {
            bytes_left.checked_sub(word.len() + 1).inspect(|left| bytes_left = *left).is_some()
        })
        .count();
    if kept < process.argv.len() {
        process.argv.truncate(kept);
        process.argv.push("…".into());
    }
    process
}

fn tmux_query(server: Option<&[u8]>, pane: &[u8]) -> Option<Command> {
    // The caller controls both values, and tmux interprets its arguments, so check their form.
    let is_pane = pane
        .strip_prefix(b"%")
        .is_some_and(|digits| !digits.is_empty() && digits.iter().all(u8::is_ascii_digit));
    let socket = server
        .and_then(|server| server.rsplitn(3, |byte| *byte == b',').nth(2))
        .filter(|path| path.starts_with(b"/"));
    let mut programs = naming::system_paths(b"tmux").into_iter();
    let mut command = Command::new(programs.find(|program| is_pane && program.exists())?);
    command
        .arg("-u")
        .args(socket.into_iter().flat_map(|socket| [OsStr::new("-S"), OsStr::from_bytes(socket)]));
    command
        .args(["display-message", "-p", "-t"])
        .arg(OsStr::from_bytes(pane))
        .arg("#{session_name}:#{window_name}");
    Some(command)
}
