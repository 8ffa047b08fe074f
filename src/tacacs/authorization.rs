//! The authorization requests for an exec, in the form that a site's rules were written for.

use super::{
    command_fields,
    packet::{Purpose, Request},
};
use crate::{
    config::authd::{AskAbout, CommandForm, Oversize, TacacsConfig},
    host::paths::{self, PathWalk, naming},
    rpc::{
        attribute::{MAX_ARGUMENTS, MAX_FIELD_BYTES, passed_on},
        proto::{Exec, Login},
    },
};
use std::path::Path;

/// A server has to permit every one of them. `None` if the exec does not fit.
pub fn requests(settings: &TacacsConfig, login: &Login, exec: &Exec) -> Option<Vec<Request>> {
    let request = |args| Request::new(Purpose::Authorize, login, args);
    if exec.command.is_empty() {
        // Servers refuse a login whose request has more than this.
        return Some(vec![request(Request::login_fields())]).filter(|only| only[0].fits());
    }
    let mut head = Vec::new();
    if settings.ask_about == AskAbout::Typed {
        // SONiC's plugin sends the low half of the process id.
        head.extend([format!("task_id={}", exec.pid as u16), "protocol=ssh".into()]);
    }
    head.push("service=shell".into());
    let mut tail = Vec::from_iter(settings.append_cr.then(|| "cmd-arg=<cr>".to_owned()));
    tail.extend(passed_on(login));
    let room = MAX_ARGUMENTS - head.len() - tail.len();

    let mut requests = Vec::new();
    for (command, args) in exec.for_servers() {
        // Megabytes are not laid out only to be refused: that would hold up everybody's verdicts.
        let bytes: usize = args.iter().map(Vec::len).sum();
        if settings.oversize == Oversize::Deny && bytes > MAX_ARGUMENTS * MAX_FIELD_BYTES {
            return None;
        }
        let command = match settings.command_form {
            CommandForm::Path => command,
            CommandForm::Name => bare_name(command, exec).unwrap_or(command),
        };
        for mut fields in command_fields::readings(command, args, room) {
            if settings.oversize == Oversize::Truncate {
                fields = command_fields::truncate(fields, room);
            }
            requests.push(request([&head[..], &fields, &tail].concat()));
        }
    }
    requests.iter().all(Request::fits).then_some(requests)
}

/// The name by which the host offers `command` to everybody: the one that was called, such as `vi`
/// for `vim.basic`, or else its own. A program that a user could have put there has none, since it
/// would be permitted as its namesake.
fn bare_name<'a>(command: &'a [u8], exec: &'a Exec) -> Option<&'a [u8]> {
    let offers = |path: &Path| {
        if !path.is_file() {
            return false;
        }
        let walk = PathWalk::new(path);
        walk.check_only_changeable_by(paths::is_root).is_ok()
            && naming::command_at(path, &walk) == command
    };
    // A program that is several tools in one goes by `argv[0]`.
    let mut names = [&exec.argv0, &exec.called, command].map(paths::basename).into_iter();
    names.find(|name| naming::system_paths(name).iter().any(|path| offers(path)))
}
