//! What a running program passes on to the programs that it starts.
//!
//! Only [`Inheritance::for_child`] computes this. It is a pure function of the parent's
//! inheritance, the exec and the decision on it. The supervisor calls it for each real exec, the
//! daemon for each verdict, and `sessionctl explain` for each exec that it simulates.

#[cfg(test)]
mod tests;

use super::{
    delegation::{Delegation, ServerDelegation},
    environment::EnvProvenance,
    shell_args,
};
use host::programs::{self, Fact};
use rpc::proto::Exec;
use std::sync::Arc;

/// Longer arguments are not kept, and all that the command starts then counts as the user's choice.
const MAX_ARGUMENT_BYTES: usize = 256 << 10;

/// The default is for a program about which nothing is known: nothing is delegated to it, and all that
/// it starts, with every variable, counts as the user's choice.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Inheritance {
    pub delegation: Delegation,
    /// Whether the `prompt` profile treats what the program starts as part of a permitted command.
    pub helpers_need_no_verdict: bool,
    pub role: ProgramRole,
    /// The arguments of the nearest user-chosen command that changes user or runs as another user.
    pub user_arguments: Arc<[Vec<u8>]>,
    pub environment: EnvProvenance,
    /// For a script that begins with `#!/usr/bin/env`: the digest of the exec that `env` will make.
    pub interpreter: Option<u64>,
    /// The program is a shell that reads its start-up files as another user.
    pub reads_start_up_files: bool,
    /// Set if the program is a sudo that the login user started: the value of its `-g`, or "".
    pub user_sudo_group: Option<String>,
}

/// Who chooses what a program starts as another user.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub enum ProgramRole {
    /// The program starts what the user tells it to, as sudo, `nice` and a shell do.
    #[default]
    Launcher,
    /// The user chose the program, and it is not a launcher.
    Command,
    /// A permitted program chose this program.
    Helper,
    /// A PAM module started the program, as root's configuration says.
    Authentication,
}

/// The facts about an exec that come from inspecting the host. The daemon does without them, since
/// it needs only the child's delegation, which does not depend on them.
#[derive(Debug, Clone, Default)]
pub struct ExecDetails {
    /// The program is a shell that runs a script which the user cannot change.
    pub runs_a_script: bool,
    /// The program is setuid, so its next exec may be as another user.
    pub is_setuid: bool,
    /// PAM starts the program to authenticate the user, directly or through another program.
    pub authenticates: bool,
    pub reads_start_up_files: bool,
    pub environment: EnvProvenance,
    pub interpreter: Option<u64>,
}

/// Who let an exec go ahead.
#[derive(Debug, Clone, Copy)]
pub enum DecidedBy<'a> {
    /// The local rules or a server have decided, and their verdict delegates this.
    Verdict(&'a Delegation),
    /// No verdict was available, and the exec runs by the fail policy or for a rescue user.
    Outage,
    /// The exec needs no verdict, for example because the program is allowlisted.
    NotAsked,
    /// The program runs while the daemon is being asked.
    Pending,
    /// The program runs, and the daemon judges its record later.
    RecordedOnly,
}

impl Inheritance {
    pub fn with_delegation(delegation: Delegation) -> Self {
        Self { delegation, ..Self::default() }
    }

    /// Computes the inheritance of the program that `exec` starts.
    pub fn for_child(&self, exec: &Exec, details: &ExecDetails, decision: DecidedBy) -> Self {
        let is_user_command = exec.is_user_chosen || (details.is_setuid && !exec.as_other);
        let is_long =
            is_user_command && exec.args.iter().map(Vec::len).sum::<usize>() > MAX_ARGUMENT_BYTES;
        let role = match self.role {
            // The user can control any process that runs under their own uid.
            _ if !exec.as_other => ProgramRole::Launcher,
            _ if details.authenticates => ProgramRole::Authentication,
            role if exec.interprets => role,
            _ if is_long || programs::has(&exec.command, Fact::Interactive) => {
                ProgramRole::Launcher
            }
            _ if !exec.is_user_chosen => ProgramRole::Helper,
            _ if programs::is_launcher(&exec.command) && !details.runs_a_script => {
                ProgramRole::Launcher
            }
            _ => ProgramRole::Command,
        };
        let user_arguments = match (is_user_command && !is_long, exec.as_other) {
            (true, _) => exec.args[..].into(),
            (false, true) => self.user_arguments.clone(),
            (false, false) => Arc::default(),
        };
        Self {
            delegation: self.delegation_for_child(exec, decision),
            helpers_need_no_verdict: self.child_helpers_need_no_verdict(exec, decision),
            role,
            user_arguments,
            environment: details.environment.clone(),
            interpreter: details.interpreter,
            reads_start_up_files: details.reads_start_up_files,
            user_sudo_group: exec
                .sudo
                .as_ref()
                .filter(|_| exec.is_by_login_user())
                .map(|sudo| sudo.group.clone()),
        }
    }

    /// Whether the `prompt` profile only records `exec`, since a permitted command starts it.
    pub fn permits_as_helper(&self, exec: &Exec) -> bool {
        let edits = !exec.as_other && exec.sudo.as_ref().is_some_and(|sudo| !sudo.plain);
        let is_forbidden = matches!(self.delegation, Delegation::StartsNothing(_));
        self.helpers_need_no_verdict && !is_forbidden && !exec.is_user_chosen && !edits
    }

    fn child_helpers_need_no_verdict(&self, exec: &Exec, decision: DecidedBy) -> bool {
        let was_asked =
            !matches!(decision, DecidedBy::NotAsked | DecidedBy::Pending | DecidedBy::RecordedOnly);
        (self.permits_as_helper(exec) || (was_asked && !programs::is_launcher(&exec.command)))
            && !hands_control_to_the_user(exec)
    }

    fn delegation_for_child(&self, exec: &Exec, decision: DecidedBy) -> Delegation {
        let stays_a_helper =
            || !exec.is_user_chosen && exec.sudo.is_none() && !hands_control_to_the_user(exec);
        match (&self.delegation, decision) {
            (Delegation::StartsNothing(_), _) => self.delegation.clone(),
            (_, DecidedBy::Verdict(reported)) => reported.clone(),
            (_, DecidedBy::Pending) => Delegation::Pending,
            (_, DecidedBy::RecordedOnly) | (Delegation::Pending, _) => Delegation::KnownToDaemon,
            // Without a verdict nothing new is delegated, and a delegation can only end.
            (Delegation::Rule(rule), _) if !rule.is_for_the_same_user(exec) => {
                Delegation::OwnUserAllowlistOnly
            }
            (Delegation::Server(by), _)
                if *by != ServerDelegation::Helpers || !stays_a_helper() =>
            {
                Delegation::Server(ServerDelegation::AskAboutEach)
            }
            (kept, DecidedBy::NotAsked | DecidedBy::Outage) => kept.clone(),
        }
    }
}

/// Whether the user decides what the program starts: by typing to it, or through its `PATH`.
pub fn hands_control_to_the_user(exec: &Exec) -> bool {
    shell_args::is_interactive_shell(&exec.command, &exec.args) || exec.has_user_path()
}
