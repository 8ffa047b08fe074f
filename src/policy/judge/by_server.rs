//! What a TACACS+ server has to be asked about, and what its verdict delegates.

use super::{Authorization, by_rules::starts_nothing};
use crate::{Rules, request::CommandRequest};
use command::{
    delegation::{Delegation, ServerDelegation, SudoLine},
    inheritance::{DecidedBy, ExecDetails, Inheritance, hands_control_to_the_user},
    sudo::{Invocation, SudoAction},
};
use host::{
    paths::basename,
    programs::{self, Fact},
};
use rpc::{
    Source,
    proto::{Exec, Variable, Verdict, variable::Effect},
};

keywords! {
    /// Which execs a server is asked about.
    AskAbout {
        Everything = "everything",
        Typed = "typed",
    }
}

/// The verdict on an exec about which a server need not be asked.
pub fn without_asking_a_server(
    exec: &Exec,
    delegation: &Delegation,
    ask_about: AskAbout,
) -> Option<Verdict> {
    let allowlist_counts = match delegation {
        // The local rules do not narrow the allowlist when a server decides.
        Delegation::OwnUserAllowlistOnly | Delegation::Rule(_) => exec.allowlisted,
        _ => delegation.allowlist_counts(exec),
    };
    match delegation {
        _ if allowlist_counts => Some(Verdict::allow(Source::Allowlist)),
        Delegation::Server(delegation)
            if ask_about == AskAbout::Typed && server_has_seen(exec, delegation) =>
        {
            Some(Verdict { rule: "typed".into(), ..Verdict::allow(Source::Tacacs) })
        }
        Delegation::StartsNothing(rule) if !exec.interprets => Some(starts_nothing(rule)),
        _ => None,
    }
}

/// Completes a verdict from a server, or from [`without_asking_a_server`]. The server decides whether
/// the command runs, and the local rules in `limits` how far it may go.
pub fn by_server<'r>(
    request: &CommandRequest,
    mut verdict: Verdict,
    ask_about: AskAbout,
    limits: Option<&'r Rules>,
    parent: &Inheritance,
    details: &ExecDetails,
) -> Authorization<'r> {
    let is_asked = verdict.allows() && !verdict.is_from(Source::Allowlist);
    let delegation = delegation_by_server(&parent.delegation, request.exec, ask_about);
    let decision = if is_asked { DecidedBy::Verdict(&delegation) } else { DecidedBy::NotAsked };
    let mut child = parent.for_child(request.exec, details, decision);
    let rule = limits.filter(|_| is_asked).and_then(|rules| request.limiting_rule(rules));
    if let Some((rules, rule)) = limits.zip(rule) {
        (verdict.rule, verdict.confinement) =
            (rule.name.clone(), request.confinement_by(rule, rules));
        if rule.starts_nothing() {
            child.delegation = Delegation::StartsNothing(rule.name.clone());
        }
    }
    Authorization { child, verdict, rule }
}

/// Whether the server's verdict on the parent command also applies to `exec`. A command that the
/// user chooses as another user qualifies only if the server has just seen it on sudo's line.
fn server_has_seen(exec: &Exec, delegation: &ServerDelegation) -> bool {
    match delegation {
        ServerDelegation::AskAboutEach => false,
        ServerDelegation::Helpers => {
            let changes_user = !exec.as_other && exec.sudo.is_some();
            !exec.is_user_chosen && !changes_user
        }
        ServerDelegation::Sudo(line) => covers(line, exec),
    }
}

/// Whether `exec` is what sudo's line says, and no more.
fn covers(line: &SudoLine, exec: &Exec) -> bool {
    let is_that_command = match &line.command {
        None => programs::is_shell(&exec.command),
        Some(words) => words.split_first().is_some_and(|(name, args)| {
            basename(name) == exec.called && exec.called == exec.argv0 && *args == exec.args
        }),
    };
    // A variable that can load code makes it another command than the one that the line names.
    let was_seen = |one: &Variable| {
        one.effect() == Effect::Unspecified
            && line.variables.contains(&[&one.name[..], b"=", &one.value].concat())
    };
    is_that_command
        && exec.is_user_chosen
        && exec.path_is_trusted
        && exec.sudo.is_none()
        && exec.variables_to_name().all(was_seen)
}

/// What a command passes on once a server has permitted it.
pub fn delegation_by_server(parent: &Delegation, exec: &Exec, ask_about: AskAbout) -> Delegation {
    match ask_about {
        AskAbout::Everything => Delegation::None,
        AskAbout::Typed => Delegation::Server(typed_delegation(parent, exec)),
    }
}

fn typed_delegation(parent: &Delegation, exec: &Exec) -> ServerDelegation {
    if exec.sudo.as_ref().is_some_and(|sudo| !sudo.edits) && (!exec.as_other || exec.is_user_chosen)
    {
        let sudo = Invocation::of_arguments(&exec.args);
        // In a line that was not understood, a word with `=` may be something else.
        let variables = if sudo.is_plain() { sudo.variables } else { Vec::new() };
        let command = match sudo.action {
            SudoAction::Shell | SudoAction::LoginShell => None,
            SudoAction::Run if sudo.operands.first().is_some_and(|name| !name.is_empty()) => {
                Some(sudo.operands)
            }
            _ => return ServerDelegation::AskAboutEach,
        };
        return ServerDelegation::Sudo(SudoLine { variables, command });
    }
    let is_a_helper =
        !exec.is_user_chosen && *parent == Delegation::Server(ServerDelegation::Helpers);
    let runs_user_commands =
        programs::is_launcher(&exec.command) || programs::has(&exec.command, Fact::Interactive);
    if exec.command.is_empty()
        || hands_control_to_the_user(exec)
        || (runs_user_commands && !is_a_helper && !exec.interprets)
    {
        return ServerDelegation::AskAboutEach;
    }
    ServerDelegation::Helpers
}
