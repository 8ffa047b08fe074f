//! The authorization requests for an exec, in the form that a site's rules were written for.

use super::{
    command_fields,
    packet::{RequestPurpose, TacacsRequest},
};
use daemon_config::authd::{AskAbout, CommandForm, Oversize, TacacsConfig};
use host::{
    paths::{self, PathWalk, naming},
    trust::{self, Basis},
};
use rpc::{
    attribute::{MAX_ARGUMENTS, MAX_FIELD_BYTES, passed_on},
    proto::{Exec, Login},
};
use std::path::Path;

/// Returns the requests that a server must all permit, or `None` if the exec is too long.
pub fn requests(settings: &TacacsConfig, login: &Login, exec: &Exec) -> Option<Vec<TacacsRequest>> {
    let request = |args| TacacsRequest::new(RequestPurpose::Authorize, login, args);
    if exec.command.is_empty() {
        // Servers refuse a login whose request has any further field.
        return Some(vec![request(TacacsRequest::login_fields())]).filter(|only| only[0].fits());
    }
    let mut head = Vec::new();
    if settings.ask_about == AskAbout::Typed {
        // SONiC's plugin sends the low half of the process id.
        head.extend([format!("task_id={}", exec.pid as u16), "protocol=ssh".into()]);
    }
    head.push("service=shell".into());
    let mut tail = Vec::from_iter(settings.append_cr.then(|| "cmd-arg=<cr>".to_owned()));
    tail.extend(passed_on(login));
    let max_fields = MAX_ARGUMENTS - head.len() - tail.len();

    let mut requests = Vec::new();
    for (command, args) in exec.for_servers() {
        // Refuse a huge command before laying it out, which would delay everyone's verdicts.
        let bytes: usize = args.iter().map(Vec::len).sum();
        if settings.oversize == Oversize::Deny && bytes > MAX_ARGUMENTS * MAX_FIELD_BYTES {
            return None;
        }
        let command = match settings.command_form {
            CommandForm::Path => command,
            CommandForm::Name => bare_name(command, exec).unwrap_or(command),
        };
        for mut fields in command_fields::layouts(command, args, max_fields) {
            if settings.oversize == Oversize::Truncate {
                fields = command_fields::truncate(fields, max_fields);
            }
            requests.push(request([&head[..], &fields, &tail].concat()));
        }
    }
    requests.iter().all(TacacsRequest::fits).then_some(requests)
}

/// Returns the name under which a system directory has `command`: the called name, such as `vi` for
/// `vim.basic`, or else the file's own. A program that a user could have installed gets no bare
/// name, since the server would mistake it for the system program of that name.
fn bare_name<'a>(command: &'a [u8], exec: &'a Exec) -> Option<&'a [u8]> {
    let offers = |path: &Path| {
        if !path.is_file() {
            return false;
        }
        trust::check(path, &Basis::NAMED_FOR_ROOT).is_ok()
            && naming::command_at(path, &PathWalk::new(path)) == command
    };
    // A multi-call program is identified by `argv[0]`, so that name is tried first.
    let mut names = [&exec.argv0, &exec.called, command].map(paths::basename).into_iter();
    names.find(|name| naming::system_paths(name).iter().any(|path| offers(path)))
}
