//! `ask_about = "typed"`: the servers are asked about what the user typed, and what that starts is
//! only recorded. What the user chooses as another user is always theirs to be asked about, unless
//! the server has just seen it behind `sudo`.

use crate::{
    command::{kinds, sudo::Invocation},
    config::authd::{AskAbout, AuthdConfig},
    host::paths::basename,
    rpc::{
        Source,
        proto::{Cover, Exec, cover::Starts, variable::Effect},
    },
};

fn has(exec: &Exec, effect: Effect) -> bool {
    exec.user_s_variables().any(|variable| variable.effect() == effect)
}

pub fn is_a_server_s(cover: &Cover) -> bool {
    cover.source == Source::Tacacs.word()
}

/// Whether `exec` needs no request, since a server has permitted the command that starts it.
pub fn is_covered(exec: &Exec, cover: &Cover) -> bool {
    if !is_a_server_s(cover) {
        return false;
    }
    if !exec.chosen {
        let changes_user = !exec.as_other && exec.sudo.is_some();
        return cover.starts() == Starts::Anything && !changes_user;
    }
    let Some((name, args)) = cover.behind_sudo.split_first() else { return false };
    let is_that = match &name[..] {
        b"" => kinds::is_shell(&exec.command),
        _ => basename(name) == exec.called && exec.called == exec.argv0 && *args == exec.args,
    };
    is_that && exec.beyond_user && exec.sudo.is_none() && !has(exec, Effect::LoadsCode)
}

/// The cover under `exec`, which has been permitted under `cover`.
pub fn handed_down(exec: &Exec, cover: &Cover) -> Cover {
    let granted = |starts: Starts| Cover {
        starts: starts.into(),
        source: Source::Tacacs.word().into(),
        ..Cover::default()
    };
    if exec.sudo.as_ref().is_some_and(|sudo| !sudo.edits) && (!exec.as_other || exec.chosen) {
        let sudo = Invocation::parse(&[&[b"sudo".to_vec()], &exec.args[..]].concat());
        // With `-s` or `-i` the server has permitted a shell, which has no name in the arguments.
        let behind_sudo = if sudo.by_shell { vec![Vec::new()] } else { sudo.operands };
        return Cover { behind_sudo, ..granted(Starts::Unspecified) };
    }
    let is_a_helper = !exec.chosen && is_a_server_s(cover) && cover.starts() == Starts::Anything;
    let takes_orders =
        kinds::is_launcher(&exec.command) || kinds::is_at_the_keyboard(&exec.command);
    if exec.command.is_empty()
        || kinds::is_interactive_shell(&exec.command, &exec.args)
        || has(exec, Effect::RedirectsHelpers)
        || (takes_orders && !is_a_helper && !exec.interprets)
    {
        return granted(Starts::Unspecified);
    }
    granted(Starts::Anything)
}

/// For a chain of execs of which each is permitted.
pub struct Rehearsed(Option<Cover>);

impl Rehearsed {
    pub fn new(config: &AuthdConfig) -> Self {
        Self((config.tacacs.ask_about == AskAbout::Typed).then(Cover::default))
    }

    pub fn is_covered(&mut self, exec: &Exec) -> bool {
        let Some(cover) = &mut self.0 else { return false };
        let was_covered = is_covered(exec, cover);
        *cover = handed_down(exec, cover);
        was_covered
    }
}
