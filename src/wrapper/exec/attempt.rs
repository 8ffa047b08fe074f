//! An exec that has been read and resolved, with all that is known before anyone is asked.

use super::{Pipeline, read::read};
use crate::{
    command::{
        caller::Caller,
        images::Image,
        kinds,
        lineage::{Lineage, Origin},
        lookup::locate,
        program::Program,
        route::Traits,
        target::Fault,
    },
    config::wrapper::Profile,
    host::{accounts, filter::Debuggers, procfs::Process},
    rpc::{
        Source,
        proto::{Cover, Verdict, cover::Starts},
    },
    sys::seccomp::Notification,
};
use std::sync::Arc;

pub struct Attempt {
    pub program: Program,
    /// Read only as another user, where it is part of the command.
    pub environment: Option<Vec<Vec<u8>>>,
    /// What the caller is running, if that is known.
    pub parent: Option<Arc<Image>>,
    pub inherited: Inherited,
    pub lineage: Lineage,
    pub traits: Traits,
    /// The verdict of the wrapper's own lists, if they deny it.
    pub listed: Option<Verdict>,
}

/// The cover that the commands above an exec hand down.
pub enum Inherited {
    Known(Cover),
    /// The parent is running ahead of its verdict.
    Awaited,
    /// The parent was only recorded, so only the daemon sees its verdict.
    Unseen,
}

impl Attempt {
    pub fn cover(&self) -> Option<&Cover> {
        match &self.inherited {
            Inherited::Known(cover) => Some(cover),
            Inherited::Awaited | Inherited::Unseen => None,
        }
    }
}

/// Why there is no attempt, and the path as the caller wrote it.
pub struct Unresolved(pub Fault, pub Vec<u8>);

impl Pipeline {
    pub(super) fn resolve(
        &self,
        call: &Notification,
        caller: &Caller,
    ) -> Result<Attempt, Unresolved> {
        let (target, mut arguments) =
            read(call, caller).map_err(|fault| Unresolved(fault, Vec::new()))?;
        let mut attempt = || {
            let file = locate(caller, &target, true)?;
            let parent = self.images.of(caller.thread);
            let running = parent.as_ref().map(|parent| &parent.executable);
            let mut program = Program::resolve(caller, file, &target, arguments.argv()?, running)?;
            self.say_who_runs_it(caller, &mut program);
            // A process has one tracer, and with `debuggers` that can be the user's.
            let tracer = caller.status.tracer;
            program.exec.unverified = self.rules.debuggers == Debuggers::Allowed
                && tracer.as_raw() != 0
                && !Process::current().path(&format!("task/{tracer}")).exists();
            let environment =
                if program.exec.as_other { Some(arguments.environment()?) } else { None };
            let attempt = self.examine(caller, program, environment, parent);
            attempt.program.check_size().map(|()| attempt)
        };
        attempt().map_err(|fault| Unresolved(fault, target.filename()))
    }

    fn say_who_runs_it(&self, caller: &Caller, program: &mut Program) {
        let (exec, user) = (&mut program.exec, &self.rules.user);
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
        // Of a program that we did not see start, all that it starts counts as the user's choice.
        let unknown = Lineage::default();
        let origin = Origin {
            user: &self.rules.user,
            parent: parent.as_ref().map_or(&unknown, |parent| &parent.lineage),
            environment: environment.as_deref().unwrap_or_default(),
            sees_the_host: !program.exec.as_other
                || caller.thread.shares_namespace("user").unwrap_or(false),
            reads_a_terminal: &|| caller.reads_a_terminal(),
        };
        let lineage = program.descend(&origin);
        let (mut traits, listed) = self.rules.lists.examine(&mut program, &origin);
        let inherited = match parent.as_ref().map(|parent| parent.cover.get()) {
            Some(None) => Inherited::Awaited,
            Some(Some(Some(cover))) => Inherited::Known(cover.clone()),
            Some(Some(None)) => Inherited::Unseen,
            None => self.client.first_cover().map_or(Inherited::Unseen, Inherited::Known),
        };
        program.exec.parent_seq = parent.as_ref().map_or(0, |parent| parent.seq);

        // A server that is asked about what is typed expects to hear of a shell, too.
        if let Inherited::Known(cover) = &inherited
            && cover.source == Source::Tacacs.word()
            && cover.starts() != Starts::Anything
            && parent.is_some()
            && kinds::is_shell(&program.exec.command)
        {
            program.exec.allowlisted = false;
        }

        let exec = &program.exec;
        traits.allowlisted = match &inherited {
            Inherited::Known(cover) => exec.is_spared(cover),
            Inherited::Unseen => exec.allowlisted,
            Inherited::Awaited => false,
        };
        match self.rules.profile {
            Profile::Prompt => {
                let is_barred = matches!(&inherited, Inherited::Known(cover) if cover.starts() == Starts::Nothing);
                let changes_user = exec.chosen
                    || exec.sudo.as_ref().is_some_and(|sudo| sudo.edits && !exec.as_other);
                traits.under_permitted_command =
                    parent.as_ref().is_some_and(|parent| parent.permitted)
                        && !is_barred
                        && !changes_user;
            }
            Profile::Smart => {
                traits.scripted_interpreter =
                    program.names().any(kinds::is_interpreter) && !is_interactive_shell(caller);
                traits.overloaded = self.workers.are_overloaded();
                traits.smart_allow_lockdown = self.rules.smart_allow_lockdown;
            }
            Profile::Audit | Profile::Session | Profile::Strict | Profile::Lockdown => {}
        }
        Attempt { program, environment, parent, inherited, lineage, traits, listed }
    }
}

fn is_interactive_shell(caller: &Caller) -> bool {
    let command = caller.thread.link("exe").unwrap_or_default();
    let argv = caller.thread.command_line().unwrap_or_default();
    kinds::is_interactive_shell(&command, argv.get(1..).unwrap_or_default())
}
