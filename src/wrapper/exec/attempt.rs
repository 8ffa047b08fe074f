//! Reading and resolving an exec, which gives all that is known before the daemon is asked.

use super::{
    ExecSettings,
    large_execs::LargeExecSlot,
    read_call::{UnreadArguments, read},
};
use crate::confine;
use command::{
    caller::{Caller, RunAs},
    code_sources::FileView,
    delegation::Delegation,
    examine::ExecContext,
    inheritance::{DecidedBy, ExecDetails, Inheritance},
    lookup::locate,
    program::Program,
    resolve::working_directory,
    running::{RunningProgram, RunningPrograms},
    shell_args,
    target::{ResolveError, Target},
};
use config::profile::ExecTraits;
use host::{accounts, filter::Debuggers, procfs::Process, programs};
use rpc::proto::{InheritedDelegation, Verdict};
use std::{borrow::Cow, sync::Arc};
use sys::{inject, seccomp::Notification};

pub struct Attempt {
    pub program: Program,
    /// The environment is read only for another user's command, a setuid program, sudo,
    /// and a command that needs approval.
    pub environment: Option<Vec<Vec<u8>>>,
    /// The program that the caller is running, if that is known.
    pub parent: Option<Arc<RunningProgram>>,
    /// What the caller's program passes on.
    pub inherited: Arc<Inheritance>,
    pub details: ExecDetails,
    pub traits: ExecTraits,
    /// The denial by the deny lists or `trusted_dirs`, if there is one.
    pub listed: Option<Verdict>,
}

/// Why an exec could not be read or resolved, and its path as the caller wrote it.
pub struct UnresolvedExec(pub ResolveError, pub Vec<u8>);

/// Reads the execs of one login.
pub struct AttemptReader<'a> {
    pub settings: &'a ExecSettings,
    pub running: &'a RunningPrograms,
    /// What the verdict on the login itself delegates, if the daemon has reported that.
    pub login_delegation: Option<&'a InheritedDelegation>,
    pub large_exec_slot: &'a LargeExecSlot<'a>,
    /// Whether the daemon has asked for the facts that an approval is tied to.
    pub for_approval: bool,
}

impl Attempt {
    /// Whether the supervisor can make the new program's process perform system calls.
    pub fn takes_injected_calls(&self) -> bool {
        const ELF_64: &[u8] = b"\x7fELF\x02";
        inject::IS_SUPPORTED && self.program.executable().head.starts_with(ELF_64)
    }

    /// What the new program will pass on to the programs that it starts.
    pub fn inheritance_after(&self, decision: DecidedBy) -> Inheritance {
        self.inherited.for_child(&self.program.exec, &self.details, decision)
    }
}

impl AttemptReader<'_> {
    pub fn read(&self, call: &Notification, caller: &Caller) -> Result<Attempt, UnresolvedExec> {
        let await_room = |weight| self.large_exec_slot.take(weight, &|| call.is_pending());
        let (target, arguments) =
            read(call, caller, &await_room).map_err(|error| UnresolvedExec(error, Vec::new()))?;
        self.resolve(caller, &target, arguments)
            .map_err(|error| UnresolvedExec(error, target.filename()))
    }

    fn resolve(
        &self,
        caller: &Caller,
        target: &Target,
        mut arguments: UnreadArguments,
    ) -> Result<Attempt, ResolveError> {
        let file = locate(caller, target, true)?;
        let parent = self.running.of(caller.thread);
        let running = parent.as_ref().map(|parent| &parent.executable);
        let run_as = RunAs::of(&caller.status, &self.settings.user);
        let as_other = run_as != RunAs::LoginUser;
        let mut program = Program::resolve(
            caller,
            file,
            target,
            arguments.argv()?,
            working_directory(caller),
            running,
            as_other,
        )?;
        program.exec.parent_seq = parent.as_ref().map_or(0, |parent| parent.seq);
        program.exec.confined = parent.as_ref().is_some_and(|one| !one.confinements().is_empty());
        program.exec.unverified = self.is_under_a_debugger(caller);
        if let RunAs::OtherGroup(gid) = run_as {
            let name = accounts::group_names(&[gid]).ok().and_then(|mut names| names.pop());
            program.exec.run_as_group = name.unwrap_or(gid.to_string());
        }
        let needs_environment = program.needs_environment() || self.for_approval;
        let environment = needs_environment.then(|| arguments.environment()).transpose()?;
        let mut attempt = self.examine(caller, program, environment, parent);
        if self.for_approval {
            let environment = attempt.environment.as_deref().unwrap_or_default();
            attempt.program.add_approval_facts(caller, &self.settings.user, environment);
        }
        attempt.program.check_size().map(|()| attempt)
    }

    /// A process has only one tracer, so an exec under the user's debugger cannot be verified.
    fn is_under_a_debugger(&self, caller: &Caller) -> bool {
        let tracer = caller.status.tracer;
        self.settings.debuggers == Debuggers::Allowed
            && tracer.as_raw() != 0
            && !Process::current().path(&format!("task/{tracer}")).exists()
    }

    /// Adds what follows from the caller's program and from the wrapper's own lists.
    fn examine(
        &self,
        caller: &Caller,
        mut program: Program,
        environment: Option<Vec<Vec<u8>>>,
        parent: Option<Arc<RunningProgram>>,
    ) -> Attempt {
        let inherited = match &parent {
            Some(parent) => parent.inheritance(),
            None => self.inheritance_of_unknown_program(caller).into(),
        };
        let as_other = program.exec.as_other;
        let sees_the_host = !as_other || caller.thread.shares_namespace("user").unwrap_or(false);
        let is_real_root = as_other && sees_the_host && caller.status.effective_uid == 0;
        let runs_setuid_root = parent
            .as_ref()
            .is_some_and(|running_program| running_program.executable.is_setuid_root);
        // Confining set these variables, and so the user did not.
        let mut examined = Cow::from(environment.as_deref().unwrap_or_default());
        if program.exec.confined {
            examined.to_mut().retain(|entry| !confine::is_scratch_variable(entry));
        }
        let context = ExecContext {
            caller,
            user: &self.settings.user,
            home: self.settings.home.as_deref(),
            parent: &inherited,
            is_setuid_root: is_real_root && runs_setuid_root,
            environment: &examined,
            view: if sees_the_host { FileView::Host } else { FileView::Own },
            reads_a_terminal: &|| caller.reads_a_terminal(),
        };
        let details = program.examine(&context);
        let (mut traits, listed) = self.settings.lists.examine(&mut program, &context, &details);
        traits.smart_allow_lockdown = self.settings.smart_allow_lockdown;
        traits.scripted_interpreter = self.settings.profile.inspects_the_caller()
            && program.names().any(programs::is_interpreter)
            && !is_interactive_shell(caller);
        Attempt { program, environment, parent, inherited, details, traits, listed }
    }

    /// For the login's first exec, and for a program that the supervisor did not see start.
    fn inheritance_of_unknown_program(&self, caller: &Caller) -> Inheritance {
        let restriction = self.running.restriction_for(caller.thread);
        let delegation = restriction.or_else(|| self.login_delegation.map(Delegation::from));
        Inheritance::with_delegation(delegation.unwrap_or(Delegation::KnownToDaemon))
    }
}

fn is_interactive_shell(caller: &Caller) -> bool {
    let command = caller.thread.link("exe").unwrap_or_default();
    let argv = caller.thread.command_line().unwrap_or_default();
    shell_args::is_interactive_shell(&command, argv.get(1..).unwrap_or_default())
}
