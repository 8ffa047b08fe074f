//! What a running program passes on to the programs that it starts.
//!
//! Only [`Inheritance::for_child`] computes this. It is a pure function of the parent's
//! inheritance, the exec and the decision on it. The supervisor calls it for each real exec, the
//! daemon for each verdict, and `sessionctl explain` for each exec that it simulates.

#[cfg(test)]
mod tests;

use super::{
    environment::EnvProvenance,
    grant::{Grant, Programs, RuleGrant, ServerGrant, SudoLine},
    shell_args,
    sudo::{Invocation, SudoAction},
};
use crate::{
    config::authd::AskAbout,
    policy::{AllowlistScope, CommandRule, Glob},
    programs::{self, Fact},
    rpc::proto::{Exec, inherited_grant::Starts},
};
use std::sync::Arc;

/// Longer arguments are not kept, and all that the command starts then counts as the user's choice.
const MAX_ARGUMENT_BYTES: usize = 256 << 10;

/// The default is for a program about which nothing is known: it is granted nothing, and all that
/// it starts, with every variable, counts as the user's choice.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Inheritance {
    pub grant: Grant,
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
/// it needs only the child's grant, which does not depend on them.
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
    /// The local rules. `rule` is the one that permitted it, if one did. `run_as` is the name of
    /// the user who makes the exec, or `USER:GROUP`.
    Rules { allowlist: AllowlistScope, rule: Option<&'a CommandRule>, run_as: Option<&'a str> },
    /// A TACACS+ server, or its verdict on a command further up.
    Server(AskAbout),
    /// The supervisor's view: the daemon has decided, and reports the grant that it computed.
    Daemon(&'a Grant),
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
    pub fn with_grant(grant: Grant) -> Self {
        Self { grant, ..Self::default() }
    }

    /// Computes the inheritance of the program that `exec` starts.
    pub fn for_child(&self, exec: &Exec, details: &ExecDetails, decision: DecidedBy) -> Self {
        let is_user_command = exec.chosen || (details.is_setuid && !exec.as_other);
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
            _ if !exec.chosen => ProgramRole::Helper,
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
            grant: self.grant_for_child(exec, decision),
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
        let is_forbidden = matches!(self.grant, Grant::StartsNothing(_));
        self.helpers_need_no_verdict && !is_forbidden && !exec.chosen && !edits
    }

    fn child_helpers_need_no_verdict(&self, exec: &Exec, decision: DecidedBy) -> bool {
        let was_asked =
            !matches!(decision, DecidedBy::NotAsked | DecidedBy::Pending | DecidedBy::RecordedOnly);
        (self.permits_as_helper(exec) || (was_asked && !programs::is_launcher(&exec.command)))
            && !hands_control_to_the_user(exec)
    }

    fn grant_for_child(&self, exec: &Exec, decision: DecidedBy) -> Grant {
        match (&self.grant, decision) {
            (Grant::StartsNothing(_), _) => self.grant.clone(),
            (_, DecidedBy::Daemon(reported)) => reported.clone(),
            (_, DecidedBy::Pending) => Grant::Pending,
            (_, DecidedBy::RecordedOnly) => Grant::KnownToDaemon,
            (_, DecidedBy::Rules { allowlist: AllowlistScope::AnyUser, .. }) => Grant::None,
            (_, DecidedBy::Rules { allowlist: AllowlistScope::OwnUser, rule, run_as }) => {
                self.grant_by_rules(exec, rule, run_as)
            }
            (_, DecidedBy::Server(AskAbout::Everything)) => Grant::None,
            (_, DecidedBy::Server(AskAbout::Typed)) => Grant::Server(self.grant_by_server(exec)),
            // Without a verdict nothing new is granted.
            (Grant::Rule(_), DecidedBy::NotAsked | DecidedBy::Outage) => {
                self.grant_by_rules(exec, None, None)
            }
            (Grant::Server(ServerGrant::Helpers), DecidedBy::NotAsked | DecidedBy::Outage)
                if !exec.chosen && exec.sudo.is_none() && !hands_control_to_the_user(exec) =>
            {
                self.grant.clone()
            }
            (Grant::Server(_), DecidedBy::NotAsked | DecidedBy::Outage) => {
                Grant::Server(ServerGrant::AskAboutEach)
            }
            (Grant::Pending, DecidedBy::NotAsked | DecidedBy::Outage) => Grant::KnownToDaemon,
            (
                Grant::None | Grant::OwnUserAllowlistOnly | Grant::KnownToDaemon,
                DecidedBy::NotAsked | DecidedBy::Outage,
            ) => self.grant.clone(),
        }
    }

    /// Combines the deciding rule's `starts` with the grant inherited from ancestors.
    fn grant_by_rules(
        &self,
        exec: &Exec,
        rule: Option<&CommandRule>,
        run_as: Option<&str>,
    ) -> Grant {
        let inherited = match &self.grant {
            Grant::Rule(grant) if grant.applies_to(exec, run_as) => Some(grant),
            _ => None,
        };
        let Some((rule, starts)) = rule.and_then(|rule| Some((rule, rule.starts.as_ref()?))) else {
            return inherited.cloned().map_or(Grant::OwnUserAllowlistOnly, Grant::Rule);
        };
        let programs = match (starts.what, inherited.map(|grant| &grant.programs)) {
            (Starts::Nothing | Starts::Unspecified, _) => {
                return Grant::StartsNothing(rule.name.clone());
            }
            (Starts::Anything, _) => Programs::Any,
            (Starts::Listed, Some(Programs::Any)) => return self.grant.clone(),
            (Starts::Listed, None) => Programs::Listed(starts.commands.clone()),
            (Starts::Listed, Some(Programs::Listed(above))) => {
                let mut both = [&starts.commands[..], above].concat();
                both.sort();
                both.dedup();
                Programs::Listed(both)
            }
        };
        let mut also_as = starts.also_as.clone();
        if !exec.run_as_group.is_empty() {
            also_as.extend(run_as.map(|name| Glob::literal(name.as_bytes()).to_pattern()));
        }
        let uid = exec.run_as.unwrap_or(u32::MAX);
        // A list also has the inherited programs, and so the limits that came with them.
        let inherited = inherited.filter(|_| programs != Programs::Any);
        let mut limited_by = inherited.map(|grant| grant.limited_by.clone()).unwrap_or_default();
        if rule.has_limited_starts() && !limited_by.contains(&rule.name) {
            limited_by.push(rule.name.clone());
        }
        let needs_groups = inherited.map(|grant| grant.needs_groups.clone()).unwrap_or_default();
        Grant::Rule(
            RuleGrant { rule: rule.name.clone(), programs, uid, also_as, limited_by, needs_groups }
                .into(),
        )
    }

    fn grant_by_server(&self, exec: &Exec) -> ServerGrant {
        if exec.sudo.as_ref().is_some_and(|sudo| !sudo.edits) && (!exec.as_other || exec.chosen) {
            let sudo = Invocation::of_arguments(&exec.args);
            // In a line that was not understood, a word with `=` may be something else.
            let variables = if sudo.is_plain() { sudo.variables } else { Vec::new() };
            let command = match sudo.action {
                SudoAction::Shell | SudoAction::LoginShell => None,
                SudoAction::Run if sudo.operands.first().is_some_and(|name| !name.is_empty()) => {
                    Some(sudo.operands)
                }
                _ => return ServerGrant::AskAboutEach,
            };
            return ServerGrant::Sudo(SudoLine { variables, command });
        }
        let is_a_helper = !exec.chosen && self.grant == Grant::Server(ServerGrant::Helpers);
        let runs_user_commands =
            programs::is_launcher(&exec.command) || programs::has(&exec.command, Fact::Interactive);
        if exec.command.is_empty()
            || hands_control_to_the_user(exec)
            || (runs_user_commands && !is_a_helper && !exec.interprets)
        {
            return ServerGrant::AskAboutEach;
        }
        ServerGrant::Helpers
    }
}

/// Whether the user decides what the program starts: by typing to it, or through its `PATH`.
fn hands_control_to_the_user(exec: &Exec) -> bool {
    shell_args::is_interactive_shell(&exec.command, &exec.args) || exec.has_user_path()
}
