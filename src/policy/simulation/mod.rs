//! Follows a command line through `sudo`, `env` and `#!` as a login would, without running
//! anything. `sessionctl explain` and a rule file's tests use this.
//!
//! Only the execs are simulated. Each is then examined and judged by the same code as a real one.

mod launchers;
mod state;

pub use state::{ProcessState, Sudoers, UNKNOWN_UID};

use super::judge::{self, AskAbout, Authorization};
use crate::{
    CommandRule, Rules,
    request::{CommandRequest, HostAndTime},
    test_cases::shell_words,
};
use base::{
    error::{Context, Result},
    text::sanitized,
};
use command::{
    caller::Caller,
    code_sources::FileView,
    examine::ExecContext,
    inheritance::{DecidedBy, ExecDetails},
    lookup::{ProgramFile, locate},
    program::Program,
    shell_args::{self, ShellInput},
    sudo::{Invocation, SudoAction},
    target::{ResolveError, Target},
    wrapper_lists::WrapperLists,
};
use config::profile::ExecTraits;
use host::{
    paths::{self, PathWalk, naming::SYSTEM_DIRS},
    programs::{self, Fact},
};
use nix::{
    errno::Errno,
    sys::memfd::{MFdFlags, memfd_create},
    unistd::Pid,
};
use rpc::{
    Source,
    proto::{Exec, Login, Verdict},
};
use std::path::{Path, PathBuf};
use sys::credentials::Credentials;

const MAX_STEPS: usize = 16;
const BUILT_INS: &str = "echo printf test true false kill pwd cd command eval exec source .";

pub struct Simulation<'a> {
    pub login: &'a Login,
    pub groups: Option<&'a [String]>,
    pub host_and_time: HostAndTime<'a>,
    pub reason: &'a str,
    pub user: &'a Credentials,
    pub home: Option<&'a Path>,
    pub lists: &'a WrapperLists,
    /// `None` if there are no local rules, so that only a server can decide.
    pub rules: Option<&'a Rules>,
    /// If servers are given, they are asked before the rules.
    pub servers: Option<SimulatedServers<'a>>,
    /// For a user who cannot read the rules, this asks the daemon in place of both.
    pub daemon: Option<AskForVerdict<'a>>,
}

/// Gives `None` if nothing decides.
pub type AskForVerdict<'a> = &'a dyn Fn(&Exec) -> Result<Option<Verdict>>;

pub struct SimulatedServers<'a> {
    pub ask_about: AskAbout,
    /// The rules that limit what the servers permit.
    pub limits: Option<&'a Rules>,
    pub ask: AskForVerdict<'a>,
}

pub struct Step<'a> {
    pub exec: Exec,
    pub run_as: String,
    pub traits: ExecTraits,
    /// `None` if nothing decides.
    pub verdict: Option<Verdict>,
    pub rule: Option<&'a CommandRule>,
    pub was_put_to_servers: bool,
    /// The host has no such program, so its path is taken as written.
    pub is_missing: bool,
    pub next_exec: NextExec,
    /// Why no request could be made for a command that needs approval.
    pub obstacle: Option<String>,
}

/// What is known about the execs that come after a step.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum NextExec {
    /// The next step is the next exec, or the step is denied.
    Followed,
    /// Like `Followed`, assuming a stock sudoers and a login with only the usual variables.
    Assumed,
    /// The program is not a launcher, but may start helpers.
    Helpers,
    /// The program runs a command of the user's, which cannot be read from its arguments.
    Unreadable,
    /// The program has a service run the user's command, outside the login.
    Elsewhere,
}

/// The name by which a program is looked for, and its `argv`.
type NextCommand = (Vec<u8>, Vec<Vec<u8>>);

impl Step<'_> {
    pub fn needs_approval(&self) -> bool {
        self.rule.is_some_and(CommandRule::needs_approval)
            || self.verdict.as_ref().is_some_and(|verdict| verdict.wants_approval_facts)
    }

    pub fn is_denied(&self) -> bool {
        self.verdict.as_ref().is_some_and(|verdict| !verdict.allows())
    }
}

fn is_assignment(word: &&Vec<u8>) -> bool {
    let name =
        word.iter().take_while(|byte| byte.is_ascii_alphanumeric() || **byte == b'_').count();
    name > 0 && word.get(name) == Some(&b'=')
}

fn command(argv: Vec<Vec<u8>>) -> Option<NextCommand> {
    Some((argv.first()?.clone(), argv))
}

/// The command of a shell's line. The assignments before it go into `state`.
fn after_assignments(words: &[Vec<u8>], state: &mut ProcessState) -> Option<NextCommand> {
    let assignments = words.iter().take_while(is_assignment).count();
    words[..assignments].iter().for_each(|entry| state.set(entry));
    command(words[assignments..].into())
}

/// Searches `PATH` and then the system directories for a program. If neither has it, it is assumed
/// to be in /usr/bin.
fn find(name: &[u8], state: &ProcessState) -> PathBuf {
    if name.contains(&b'/') {
        return state.cwd.join(paths::from_bytes(name));
    }
    let own = state.get(b"PATH").into_iter().flat_map(|path| path.split(|byte| *byte == b':'));
    let system = SYSTEM_DIRS.iter().rev().map(|dir| dir.as_bytes());
    let in_dir = |dir| state.cwd.join(paths::from_bytes(dir)).join(paths::from_bytes(name));
    own.chain(system).map(in_dir).find(|path| path.is_file()).unwrap_or_else(|| in_dir(b"/usr/bin"))
}

impl<'a> Simulation<'a> {
    /// Gives `state` the delegation that results from the verdict on the login itself.
    pub fn log_in(&self, state: &mut ProcessState) {
        let inherited = &mut state.inheritance.delegation;
        if let Some(servers) = &self.servers {
            *inherited =
                judge::delegation_by_server(inherited, &Exec::default(), servers.ask_about);
        } else if let Some(rules) = self.rules {
            inherited.clone_from(&rules.least_delegation);
        }
    }

    /// Simulates each exec that `words` lead to, up to the first denial, and updates `state`.
    pub fn follow(&self, words: &[Vec<u8>], state: &mut ProcessState) -> Result<Vec<Step<'a>>> {
        let (mut steps, mut next) = (Vec::new(), after_assignments(words, state));
        while let Some((name, argv)) = next.take() {
            let (mut step, program) = self.step(&find(&name, state), argv, state)?;
            if steps.len() == MAX_STEPS {
                step.next_exec = NextExec::Unreadable;
            } else if !step.is_denied() {
                (next, step.next_exec) = what_follows(&program, state);
            }
            steps.push(step);
        }
        if steps.is_empty() {
            bail!("there is no command in it");
        }
        Ok(steps)
    }

    fn step(
        &self,
        path: &Path,
        argv: Vec<Vec<u8>>,
        state: &mut ProcessState,
    ) -> Result<(Step<'a>, Program)> {
        let myself = Caller::of(Pid::this()).context("/proc")?;
        let cwd = paths::to_bytes(&state.cwd);
        let as_other = state.run_as.is_some() || !state.group.is_empty();
        let target = Target::path(paths::to_bytes(path));
        let resolve = |file, argv: &[_]| {
            Program::resolve(
                &myself,
                file,
                &target,
                argv.into(),
                (cwd.into(), None),
                None,
                as_other,
            )
        };
        let found = locate(&myself, &target, true).and_then(|file| resolve(file, &argv));
        // A script counts as missing if its interpreter is, and the loader if its program is.
        let is_missing = matches!(found, Err(ResolveError::KernelWouldFail(Errno::ENOENT)));
        let words = if programs::is_loader(&target.path) { &argv[..1] } else { &argv };
        let program = if is_missing { resolve(stand_in(path)?, words) } else { found };
        let mut program = program.map_err(|error| match error {
            ResolveError::KernelWouldFail(errno) => error!("{}: {}", path.display(), errno.desc()),
            ResolveError::CannotInspect(why) => {
                error!("{}: it would be refused: {why}", path.display())
            }
        })?;
        program.exec.args.extend_from_slice(if is_missing { &argv[words.len()..] } else { &[] });
        let (run_as, uid) =
            state.run_as.clone().unwrap_or((self.login.account_name().into(), self.user.uid));
        program.exec.run_as = Some(uid);
        program.exec.reason = self.reason.into();
        program.exec.as_other = as_other;
        // Even the first command has a parent, which is the login's shell.
        program.exec.parent_seq = 1;
        if state.run_as.is_none() {
            program.exec.run_as_group.clone_from(&state.group);
        }
        let context = ExecContext {
            caller: &myself,
            user: self.user,
            home: self.home,
            parent: &state.inheritance,
            is_setuid_root: false,
            environment: &state.environment,
            view: FileView::Host,
            reads_a_terminal: &|| true,
        };
        let details = program.examine(&context);
        let (traits, listed) = self.lists.examine(&mut program, &context, &details);
        let mut step = Step {
            exec: program.exec.clone(),
            run_as,
            traits,
            verdict: listed,
            rule: None,
            was_put_to_servers: false,
            is_missing,
            next_exec: NextExec::Followed,
            obstacle: None,
        };
        let rules = self.rules.or(self.servers.as_ref().and_then(|servers| servers.limits));
        if let Some(exec) = rules.and_then(|rules| self.request(&step).if_written(rules)) {
            step.exec = exec;
        }
        match self.decide(&mut step, state, &details)? {
            Some(Authorization { verdict, rule, child }) => {
                (step.verdict, step.rule, state.inheritance) = (Some(verdict), rule, child)
            }
            None => {
                state.inheritance =
                    state.inheritance.for_child(&step.exec, &details, DecidedBy::NotAsked)
            }
        }
        if step.needs_approval() && !is_missing {
            step.obstacle = program.approved_files().err();
        }
        Ok((step, program))
    }

    /// Tries the wrapper's lists and then the daemon's methods. `None` if no method decides.
    fn decide(
        &self,
        step: &mut Step,
        state: &ProcessState,
        details: &ExecDetails,
    ) -> Result<Option<Authorization<'a>>> {
        let (exec, parent) = (&step.exec, &state.inheritance);
        if step.verdict.is_none() && step.traits.allowlisted {
            step.verdict = Some(Verdict::allow(Source::Allowlist));
        }
        if step.verdict.is_some() {
            return Ok(None);
        }
        if let Some(ask) = self.daemon {
            let question = Exec { delegation: parent.delegation.to_message(), ..exec.clone() };
            return Ok(ask(&question)?.map(|verdict| {
                let delegation = verdict.delegation.as_ref().map(Into::into).unwrap_or_default();
                let child = parent.for_child(exec, details, DecidedBy::Verdict(&delegation));
                Authorization { verdict, rule: None, child }
            }));
        }
        if let Some(SimulatedServers { ask_about, limits, ask }) = self.servers {
            let mut verdict = judge::without_asking_a_server(exec, &parent.delegation, ask_about);
            if verdict.is_none() {
                (step.was_put_to_servers, verdict) = (true, ask(exec)?);
            }
            if let Some(verdict) = verdict {
                return Ok(Some(judge::by_server(
                    &self.request(step),
                    verdict,
                    ask_about,
                    limits,
                    parent,
                    details,
                )));
            }
        }
        Ok(self
            .rules
            .map(|rules| judge::by_rules(&self.request(step), rules, parent, details, false)))
    }

    /// What the rules are asked about a step.
    pub fn request<'s>(&'s self, step: &'s Step) -> CommandRequest<'s> {
        let Self { login, groups, host_and_time, .. } = *self;
        CommandRequest {
            login,
            groups,
            exec: &step.exec,
            run_as: Some(&step.run_as),
            host_and_time,
        }
    }
}

/// The command that `program` is told to run, if that can be seen from its arguments.
fn what_follows(program: &Program, state: &mut ProcessState) -> (Option<NextCommand>, NextExec) {
    let exec = &program.exec;
    if let Some(argv) = program.env_shebang_argv() {
        return (command(argv), NextExec::Followed);
    }
    if program.is_sudo() {
        let sudo = Invocation::parse(program.argv(), Some(&state.environment));
        let reads_login_variables = sudo.preserves_all || !sudo.preserved.is_empty();
        return match sudo.action {
            // sudoedit runs an editor of the user's choice.
            SudoAction::Edit => (None, NextExec::Unreadable),
            SudoAction::Report => (None, NextExec::Followed),
            SudoAction::Run if sudo.operands.is_empty() => (None, NextExec::Followed),
            _ if reads_login_variables => (Some(state.run_sudo(sudo)), NextExec::Assumed),
            _ => (Some(state.run_sudo(sudo)), NextExec::Followed),
        };
    }
    if let Some(switch) = program.plain_switch() {
        // Both programs look for the command in the caller's `PATH`.
        let (caller, argv) = (state.clone(), state.switch_user(&switch));
        let path = paths::to_bytes(&find(&argv[0], &caller)).into();
        return (Some((path, argv)), NextExec::Followed);
    }
    // With `--scope`, systemd-run starts the command itself.
    if programs::has(&exec.command, Fact::RunsElsewhere)
        && exec.args.first().is_none_or(|first| first != b"--scope")
    {
        return (None, NextExec::Elsewhere);
    }
    let next = match shell_args::shell_input(&exec.command, &exec.args) {
        Some(ShellInput::Text(text)) => plain_command(text, state).map(Some),
        Some(_) => None,
        None => launchers::command_of(&exec.command, &exec.args, state).map(command),
    };
    match next {
        Some(next) => (next, NextExec::Followed),
        None if programs::is_launcher(&exec.command) => (None, NextExec::Unreadable),
        None => (None, NextExec::Helpers),
    }
}

/// The command of a shell's `-c`. `None` for a built-in, or for text that the shell would expand.
fn plain_command(text: &[u8], state: &mut ProcessState) -> Option<NextCommand> {
    let is_plain =
        |text: &&str| !text.contains(['$', '`', '*', '?', '[', '{', '(', '~', '#', '\n']);
    let words = shell_words(str::from_utf8(text).ok().filter(is_plain)?, None).ok()?;
    // An escaped `=`, as `sudo -s` writes it, makes no assignment.
    let next = if sanitized(text).contains(r"\=") {
        command(words)
    } else {
        after_assignments(&words, state)
    };
    next.filter(|(name, _)| {
        let is_built_in = BUILT_INS.split(' ').any(|known| known.as_bytes() == name);
        !is_built_in && find(name, state).is_file()
    })
}

/// Stands for a program that this host lacks, as its package would install it.
fn stand_in(path: &Path) -> Result<ProgramFile> {
    let handle = memfd_create(c"missing", MFdFlags::MFD_CLOEXEC).context("cannot simulate")?;
    let mut file = ProgramFile::new(handle.into()).context("cannot simulate")?;
    (file.path, file.is_on_host, file.links) = (PathWalk::new(path).resolved, true, 1);
    file.head[..4].copy_from_slice(b"\x7fELF");
    let name = paths::to_bytes(&file.path);
    if programs::has(name, Fact::Sudo) || programs::is_listed("doas pkexec", paths::basename(name))
    {
        file.mode |= libc::S_ISUID;
    }
    Ok(file)
}
