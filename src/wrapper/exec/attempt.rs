//! An exec that has been read and resolved, with all that is known before anyone is asked.

use super::{Pipeline, read_call::read};
use crate::{
    command::{
        caller::Caller,
        examine::ExecContext,
        grant::Grant,
        images::Image,
        inheritance::{DecidedBy, ExecDetails, Inheritance},
        kinds,
        lookup::locate,
        program::Program,
        route::ExecTraits,
        target::ResolveError,
    },
    config::wrapper::Profile,
    host::{accounts, filter::Debuggers, procfs::Process},
    rpc::proto::Verdict,
    sys::seccomp::Notification,
};
use std::sync::Arc;

pub struct Attempt {
    pub program: Program,
    /// Read only where it is part of the command, or can become part of the next one.
    pub environment: Option<Vec<Vec<u8>>>,
    /// What the caller is running, if that is known.
    pub parent: Option<Arc<Image>>,
    /// What the caller's program passes on.
    pub inherited: Arc<Inheritance>,
    pub details: ExecDetails,
    pub traits: ExecTraits,
    /// The verdict of the wrapper's own lists, if they deny it.
    pub listed: Option<Verdict>,
}

impl Attempt {
    /// What the new program will pass on in its turn.
    pub fn inheritance_after(&self, decision: DecidedBy) -> Inheritance {
        self.inherited.for_child(&self.program.exec, &self.details, decision)
    }
}

/// Why there is no attempt, and the path as the caller wrote it.
pub struct UnresolvedExec(pub ResolveError, pub Vec<u8>);

impl Pipeline {
    pub(super) fn resolve(
        &self,
        call: &Notification,
        caller: &Caller,
    ) -> Result<Attempt, UnresolvedExec> {
        let (target, mut arguments) =
            read(call, caller).map_err(|fault| UnresolvedExec(fault, Vec::new()))?;
        let mut attempt = || {
            let file = locate(caller, &target, true)?;
            let parent = self.images.of(caller.thread);
            let running = parent.as_ref().map(|parent| &parent.executable);
            let mut program = Program::resolve(caller, file, &target, arguments.argv()?, running)?;
            self.say_who_runs_it(caller, &mut program);
            // A process has one tracer, and with `debuggers` that can be the user's.
            let tracer = caller.status.tracer;
            program.exec.unverified = self.settings.debuggers == Debuggers::Allowed
                && tracer.as_raw() != 0
                && !Process::current().path(&format!("task/{tracer}")).exists();
            let environment =
                if program.needs_environment() { Some(arguments.environment()?) } else { None };
            let attempt = self.examine(caller, program, environment, parent);
            attempt.program.check_size().map(|()| attempt)
        };
        attempt().map_err(|fault| UnresolvedExec(fault, target.filename()))
    }

    fn say_who_runs_it(&self, caller: &Caller, program: &mut Program) {
        let (exec, user) = (&mut program.exec, &self.settings.user);
        exec.as_other = caller.is_other_than(user);
        if !exec.as_other
            && let Some(gid) = caller.group_beyond(user)
        {
            let name = accounts::group_names(&[gid]).ok().and_then(|mut names| names.pop());
            (exec.as_other, exec.run_as_group) = (true, name.unwrap_or(gid.to_string()));
        }
    }

    fn examine(
        &self,
        caller: &Caller,
        mut program: Program,
        environment: Option<Vec<Vec<u8>>>,
        parent: Option<Arc<Image>>,
    ) -> Attempt {
        let inherited = match &parent {
            Some(parent) => parent.inheritance(),
            None => self.inheritance_of_unknown_program(caller).into(),
        };
        let sees_the_host =
            !program.exec.as_other || caller.thread.shares_namespace("user").unwrap_or(false);
        let context = ExecContext {
            caller,
            user: &self.settings.user,
            assumed_home: None,
            parent: &inherited,
            is_setuid_root: parent.as_ref().is_some_and(|parent| parent.executable.is_setuid_root)
                && program.exec.as_other
                && caller.status.effective_uid == 0
                && sees_the_host,
            environment: environment.as_deref().unwrap_or_default(),
            sees_the_host,
            reads_a_terminal: &|| caller.reads_a_terminal(),
        };
        program.exec.parent_seq = parent.as_ref().map_or(0, |parent| parent.seq);
        let details = program.examine(&context);
        let (mut traits, listed) = self.settings.lists.examine(&mut program, &context, &details);
        if self.settings.profile == Profile::Smart {
            traits.scripted_interpreter =
                program.names().any(kinds::is_interpreter) && !is_interactive_shell(caller);
            traits.overloaded = self.workers.are_overloaded();
            traits.smart_allow_lockdown = self.settings.smart_allow_lockdown;
        }
        Attempt { program, environment, parent, inherited, details, traits, listed }
    }

    /// For the login's first exec, and for a program that was not seen to start.
    fn inheritance_of_unknown_program(&self, caller: &Caller) -> Inheritance {
        let of_the_login = || self.client.login_grant().as_ref().map(Grant::from);
        let grant = self.images.restriction_for(caller.thread).or_else(of_the_login);
        Inheritance::with_grant(grant.unwrap_or(Grant::KnownToDaemon))
    }
}

fn is_interactive_shell(caller: &Caller) -> bool {
    let command = caller.thread.link("exe").unwrap_or_default();
    let argv = caller.thread.command_line().unwrap_or_default();
    kinds::is_interactive_shell(&command, argv.get(1..).unwrap_or_default())
}
