//! Completes a command with the facts that depend on its parent: whether the user chose it, and
//! which of its variables they set.
//!
//! For a command that runs as another user, the rules check the program, its arguments and every
//! variable that the user set. So the user's choice is followed from the program that changes user,
//! through every launcher, to the first program that is not a launcher.

use super::{
    caller::Caller,
    code_sources::{FileView, as_bytes},
    coreutils,
    environment::{AddedVariables, ChildExec, EnvProvenance, command_digest},
    inheritance::{ExecDetails, Inheritance, ProgramRole},
    lookup::{locate, names_a_file},
    pam_helpers::PrivilegedExec,
    program::Program,
    shell_args::{self, ShellInput},
    shell_words, start_up,
    sudo::Invocation,
    target::Target,
    variables::UserContext,
};
use host::{
    accounts,
    paths::{self, PathWalk, basename, naming},
    programs::{self, Fact, secrets::possible_secret_positions},
    trust::Basis,
};
use rpc::proto::Alias;
use std::path::Path;
use sys::credentials::Credentials;

/// What is known about the caller of an exec.
pub struct ExecContext<'a> {
    pub caller: &'a Caller,
    /// The login's ids.
    pub user: &'a Credentials,
    pub home: Option<&'a Path>,
    pub parent: &'a Inheritance,
    /// Whether the caller runs one of the host's setuid-root programs, with effective uid 0.
    pub is_setuid_root: bool,
    /// Empty unless [`Program::needs_environment`].
    pub environment: &'a [Vec<u8>],
    pub view: FileView,
    pub reads_a_terminal: &'a dyn Fn() -> bool,
}

impl Program {
    /// Whether the environment is part of the command, or can become part of the next one.
    pub fn needs_environment(&self) -> bool {
        self.exec.as_other || self.is_setuid() || self.is_sudo()
    }

    /// Fills in the rest of `exec`, whose `as_other` must have been set.
    pub fn examine(&mut self, context: &ExecContext) -> ExecDetails {
        // The login user gains a group by `sudo -g`, and does not become trusted by that.
        let target = self.exec.run_as.filter(|uid| *uid != context.user.uid).unwrap_or(0);
        let home = context.home.filter(|_| context.user.uid != 0).map(Path::to_owned);
        self.named = Basis::Named { target, home };
        let sudo = self.read_sudo_line(context.environment);
        if let Some(sudo) = &mut self.exec.sudo {
            let account = sudo.target.parse().ok().and_then(accounts::by_uid);
            sudo.target_name = account.map(|account| account.name).unwrap_or_default();
        }
        self.exec.switches_to = self.plain_switch().map(|switch| switch.target).unwrap_or_default();
        let mut details = ExecDetails {
            is_setuid: self.is_setuid() || sudo.is_some() || !self.exec.switches_to.is_empty(),
            interpreter: self.env_shebang_argv().map(|argv| self.expect_interpreter(argv)),
            ..ExecDetails::default()
        };
        self.exec.interprets = context.parent.interpreter.is_some_and(|expected| {
            expected == command_digest(self.argv()) && self.is_system_program(context)
        });
        details.authenticates = self.authenticates(context);
        self.exec.file_args = self.find_file_args(context.caller);
        if self.exec.as_other {
            self.examine_as_another_user(context, sudo.as_ref(), &mut details);
        } else if details.is_setuid {
            let adds = self.additions(sudo.as_ref(), context);
            details.environment = EnvProvenance::from_user(context.environment, adds);
        }
        details
    }

    fn examine_as_another_user(
        &mut self,
        context: &ExecContext,
        sudo: Option<&Invocation>,
        details: &mut ExecDetails,
    ) {
        let ExecContext { parent, environment, .. } = *context;
        details.runs_a_script = match shell_args::shell_input(&self.exec.command, &self.exec.args) {
            Some(ShellInput::Script(path)) => self.is_fixed_file(path, context),
            _ => false,
        };
        let is_user_chosen = !details.authenticates && self.is_user_chosen(context);
        self.exec.is_user_chosen = is_user_chosen;
        // A caller about which nothing is known may be sudo.
        let may_be_sudo = parent.user_sudo_group.is_some() || self.exec.parent_seq == 0;
        self.exec.by_sudo = Some(may_be_sudo && !details.authenticates);
        self.exec.sudo_group = parent.user_sudo_group.clone().unwrap_or_default();

        let cwd = if self.exec.cwd.starts_with(b"/") { &self.exec.cwd[..] } else { b"/proc" };
        let user_context = UserContext { user: context.user, cwd, named: &self.named };
        let run_as = self.exec.run_as.unwrap_or(u32::MAX);
        let is_script = self.is_script() || details.runs_a_script;
        let child =
            ChildExec { argv: &self.given_argv(), environment, is_user_chosen, is_script, run_as };
        let mut classified =
            parent.environment.classify(&child, &parent.user_arguments, &user_context);
        self.exec.env = std::mem::take(&mut classified.variables);
        self.exec.code_places = as_bytes(std::mem::take(&mut classified.search_places)).collect();
        details.environment = classified.into_provenance(self.additions(sudo, context));
        details.reads_start_up_files = start_up::reads_start_up_files(&self.exec, &child.argv[0]);
        self.exec.in_start_up_file =
            start_up::is_in_start_up_file(&self.exec, parent, context.caller);

        if is_user_chosen && details.runs_a_script {
            self.describe_as_its_script(context.caller);
        }
        self.check_code(context.view);
        self.exec.path_is_trusted = is_user_chosen
            && self.exec.command.starts_with(b"/")
            && self.check_path(&self.given_path, &self.named, context.view).is_ok();
        self.show_variables_to_servers();
    }

    /// Whether the user chose this exec, rather than a permitted program.
    fn is_user_chosen(&self, context: &ExecContext) -> bool {
        match context.parent.role {
            _ if self.exec.interprets => false,
            ProgramRole::Launcher => true,
            ProgramRole::Command if self.is_named_in(&context.parent.user_arguments) => true,
            ProgramRole::Command | ProgramRole::Helper | ProgramRole::Authentication => {
                shell_args::is_interactive_shell(&self.exec.command, &self.exec.args)
                    && (context.reads_a_terminal)()
            }
        }
    }

    /// Whether the user's arguments name this exec, as in `sudo some-launcher sh`. No list of
    /// launchers is complete.
    fn is_named_in(&self, arguments: &[Vec<u8>]) -> bool {
        let exec = &self.exec;
        let names_it = |word: &Vec<u8>| {
            let value = word.rsplit(|byte| *byte == b'=').next().unwrap_or(word);
            value == self.given_path || value == exec.called || value == exec.argv0
        };
        let quotes = |word: &Vec<u8>, text: &[u8]| {
            let value = word.splitn(2, |byte| *byte == b'=').last().unwrap_or(word);
            // A program may add words of its own to the command that it was given.
            word.ends_with(text) || (value.contains(&b' ') && text.starts_with(value))
        };
        arguments.iter().any(names_it)
            || matches!(shell_args::shell_input(&exec.command, &exec.args), Some(ShellInput::Text(text))
                if !text.is_empty() && arguments.iter().any(|word| quotes(word, text)))
    }

    /// Whether PAM starts this program, or a program that PAM has started does.
    fn authenticates(&self, context: &ExecContext) -> bool {
        let is_made_by_pam = match context.parent.role {
            ProgramRole::Authentication => !self.is_user_chosen(context),
            _ if !context.is_setuid_root => false,
            _ => PrivilegedExec {
                path: &self.given_path,
                argv: &self.given_argv(),
                environment: context.environment,
            }
            .is_made_by_pam(context.parent),
        };
        is_made_by_pam
            && self.files.iter().all(|file| file.is_on_host)
            && self.check_path(&self.given_path, &self.named, context.view).is_ok()
    }

    /// The positions of arguments that look like secrets but name files. Masking one would let a
    /// user hide from the log which file a command opened.
    fn find_file_args(&self, caller: &Caller) -> Vec<u32> {
        let args = &self.exec.args;
        let files = possible_secret_positions(args)
            .filter(|position| names_a_file(caller, &args[*position]));
        files.map(|position| position as u32).collect()
    }

    /// Which variables this program is known to set by itself.
    fn additions(&self, sudo: Option<&Invocation>, context: &ExecContext) -> AddedVariables {
        let (exec, executable) = (&self.exec, self.executable_path());
        let is_shell = programs::is_shell(executable) || programs::is_shell(&exec.command);
        let adds = match sudo {
            Some(sudo) => AddedVariables::of_sudo(sudo, context.environment),
            None if programs::has(executable, Fact::SwitchesUser) => AddedVariables::UserSwitcher,
            None if programs::is_named(&exec.command, "stdbuf") => AddedVariables::Stdbuf,
            None if is_shell => {
                let text = match shell_args::shell_input(&exec.command, &exec.args) {
                    Some(ShellInput::Text(text)) if !exec.sets_variables() => Some(text),
                    _ => None,
                };
                let words =
                    text.and_then(|text| shell_words::split(str::from_utf8(text).ok()?, None).ok());
                AddedVariables::Shell(words.as_deref().map(command_digest))
            }
            None => return AddedVariables::Unknown,
        };
        if self.is_system_executable() { adds } else { AddedVariables::Unknown }
    }

    /// Adds the interpreter as an alias of its script, so that deny rules see it despite `env`.
    /// Returns the digest of the exec that `env` is expected to make.
    fn expect_interpreter(&mut self, argv: Vec<Vec<u8>>) -> u64 {
        if let Some((name, args)) = argv.split_first()
            && let Some(path) = naming::system_paths(name).iter().find(|path| path.is_file())
        {
            let command = naming::command_at(path, &PathWalk::new(path));
            self.exec.aliases.push(Alias::new(&command, args));
        }
        command_digest(&argv)
    }

    /// Whether there is a file at `path`, which the user can neither change nor redirect.
    fn is_fixed_file(&self, path: &[u8], context: &ExecContext) -> bool {
        self.check_path(path, &self.named, context.view).is_ok()
            && paths::from_bytes(&self.exec.cwd).join(paths::from_bytes(path)).is_file()
    }

    /// For a script that begins with `#!/usr/bin/env`: the arguments of the exec that follows.
    pub fn env_shebang_argv(&self) -> Option<Vec<Vec<u8>>> {
        let argv = coreutils::without_script_line(self.argv());
        // Where `env` is itself a script, it has to be the interpreter of another one.
        let scripts = 1 + usize::from(argv.len() < self.argv().len());
        let is_env = self.is_script()
            && self.executed_files().len() > scripts
            && basename(&argv[0]) == b"env"
            && self.executable().is_on_host;
        let [_, line, script @ ..] = argv else { return None };
        let words = match line.strip_prefix(b"-S") {
            _ if !is_env => return None,
            Some(split) => {
                split.split(|byte| b" \t".contains(byte)).filter(|word| !word.is_empty()).collect()
            }
            None => vec![&line[..]],
        };
        let program = words.into_iter().skip_while(|word| word.contains(&b'='));
        Some(program.map(Vec::from).chain(script.iter().cloned()).collect())
    }

    /// Whether the user cannot change or redirect the program. `env` may search the user's `PATH`.
    fn is_system_program(&self, context: &ExecContext) -> bool {
        let file = &self.files[0];
        let is_forged = self.exec.identity().contains(&b':');
        let is_trusted = match self.exec.as_other {
            true => self.check_path(&self.given_path, &Basis::Inferred, context.view).is_ok(),
            false => PathWalk::new(&file.path).check_user_cannot_change(context.user).is_ok(),
        };
        file.is_on_host && !is_forged && is_trusted
    }

    /// Describes `sh SCRIPT` as the script. sudo runs a script that has no `#!` line in this way.
    fn describe_as_its_script(&mut self, caller: &Caller) {
        let exec = &mut self.exec;
        let script = exec.args.first().filter(|path| exec.argv0 == b"sh" && path.starts_with(b"/"));
        let Some(Ok(file)) = script.map(|path| locate(caller, &Target::path(path), true)) else {
            return;
        };
        if file.is_on_host && !file.head.starts_with(b"#!") && !file.head.starts_with(b"\x7fE") {
            let shell = std::mem::replace(&mut exec.command, file.name());
            exec.aliases.push(Alias::new(&shell, &exec.args));
            let script = exec.args.remove(0);
            exec.called = basename(&script).into();
            (exec.argv0, exec.identity) = (exec.called.clone(), Vec::new());
            self.command_file = Some(file.id());
            self.reopened.push(script);
        }
    }

    /// A server has no field for variables, so it is also asked about `env NAME=value COMMAND`.
    fn show_variables_to_servers(&mut self) {
        let exec = &mut self.exec;
        let entries =
            exec.variables_to_name().map(|one| [&one.name[..], b"=", &one.value].concat());
        let mut args: Vec<Vec<u8>> = entries.collect();
        if !args.is_empty() {
            args.extend([&exec.command].into_iter().chain(&exec.args).cloned());
            exec.aliases.push(Alias::for_servers_too(b"/usr/bin/env", &args));
        }
    }
}
