//! Completing a command with what follows from the program that starts it: whether the user chose
//! it, and which of its variables they set.
//!
//! For a command that runs as another user, the rules check the program, its arguments and every
//! variable that the user set. So the user's choice is followed from the program that changes
//! user, through every launcher, to the first program that has a job of its own.

use super::{
    caller::Caller,
    environment::{Additions, Child, Provenance, digest},
    inheritance::{Details, Inheritance, Role},
    kinds::{self, ShellInput},
    lookup::{locate, names_a_file},
    pam_helpers::Call,
    program::Program,
    sudo::Invocation,
    target::Target,
    variables::Surroundings,
};
use crate::{
    host::paths::{self, Walk, basename, naming},
    policy::test_cases::shell_words,
    record::common_secrets::separate_values,
    rpc::proto::Alias,
    sys::credentials::Credentials,
};

/// These start a command as another user, in an environment of their own making.
const USER_SWITCHERS: &str = "su su-rs runuser doas pkexec";

/// What is known about the caller of an exec.
pub struct Origin<'a> {
    pub caller: &'a Caller,
    /// The login's ids.
    pub user: &'a Credentials,
    /// For a user who exists only in a rule file's test: the directory that counts as theirs.
    pub imagined_home: Option<&'a [u8]>,
    pub parent: &'a Inheritance,
    /// The caller runs a setuid-root program of the host's, with root's effective id.
    pub is_setuid_root: bool,
    /// Empty unless [`Program::needs_environment`].
    pub environment: &'a [Vec<u8>],
    /// The caller sees the host's files, or those of a namespace that root made.
    pub sees_the_host: bool,
    pub reads_a_terminal: &'a dyn Fn() -> bool,
}

impl Program {
    /// Whether the environment is part of the command, or can become part of the next one.
    pub fn needs_environment(&self) -> bool {
        self.exec.as_other || self.is_setuid() || self.is_sudo()
    }

    /// Fills in the rest of `exec`, whose `as_other` must have been set.
    pub fn examine(&mut self, origin: &Origin) -> Details {
        let sudo = self.read_sudo_line(origin.environment);
        let mut details = Details {
            is_setuid: self.is_setuid() || sudo.is_some(),
            interpreter: self.by_env().map(|argv| self.expect_interpreter(argv)),
            ..Details::default()
        };
        self.exec.interprets = origin.parent.interpreter.is_some_and(|expected| {
            expected == digest(self.argv()) && self.is_system_program(origin)
        });
        details.authenticates = self.authenticates(origin);
        self.exec.file_args = self.find_file_args(origin.caller);
        if self.exec.as_other {
            self.examine_as_another_user(origin, sudo.as_ref(), &mut details);
        } else if details.is_setuid {
            let adds = self.additions(sudo.as_ref(), origin);
            details.environment = Provenance::from_user(origin.environment, adds);
        }
        details
    }

    fn examine_as_another_user(
        &mut self,
        origin: &Origin,
        sudo: Option<&Invocation>,
        details: &mut Details,
    ) {
        let Origin { parent, environment, .. } = *origin;
        details.runs_a_script = match kinds::shell_input(&self.exec.command, &self.exec.args) {
            Some(ShellInput::Script(path)) => self.is_fixed_file(path, origin),
            _ => false,
        };
        let is_chosen = !details.authenticates && self.is_chosen(origin);
        self.exec.chosen = is_chosen;

        let cwd = if self.exec.cwd.starts_with(b"/") { &self.exec.cwd[..] } else { b"/proc" };
        let host = Surroundings { user: origin.user, cwd, home: origin.imagined_home };
        let run_as = self.exec.run_as.unwrap_or(u32::MAX);
        let is_script = self.is_script() || details.runs_a_script;
        let child = Child { argv: &self.given_argv(), environment, is_chosen, is_script, run_as };
        let mut sorted = parent.environment.sort(&child, &parent.user_arguments, &host);
        self.exec.env = std::mem::take(&mut sorted.variables);
        details.environment = sorted.into_provenance(self.additions(sudo, origin));

        if is_chosen && details.runs_a_script {
            self.take_for_its_script(origin.caller);
        }
        self.doubt_what_is_opened_again(origin);
        self.exec.beyond_user = is_chosen
            && self.exec.command.starts_with(b"/")
            && self.check_path(&self.spelled, origin).is_ok();
        self.show_variables_to_servers();
    }

    /// Whether the user chose this exec, rather than a permitted program.
    fn is_chosen(&self, origin: &Origin) -> bool {
        match origin.parent.role {
            _ if self.exec.interprets => false,
            Role::Launcher => true,
            Role::Command if self.is_named_in(&origin.parent.user_arguments) => true,
            Role::Command | Role::Helper | Role::Authentication => {
                kinds::is_interactive_shell(&self.exec.command, &self.exec.args)
                    && (origin.reads_a_terminal)()
            }
        }
    }

    /// Whether the user's arguments name this exec, as in `sudo some-launcher sh`. No list of
    /// launchers is complete.
    fn is_named_in(&self, arguments: &[Vec<u8>]) -> bool {
        let exec = &self.exec;
        let names_it = |word: &Vec<u8>| {
            let value = word.rsplit(|byte| *byte == b'=').next().unwrap_or(word);
            value == self.spelled || value == exec.called || value == exec.argv0
        };
        let quotes = |word: &Vec<u8>, text: &[u8]| {
            let value = word.splitn(2, |byte| *byte == b'=').last().unwrap_or(word);
            // A program may add words of its own to the command that it was given.
            word.ends_with(text) || (value.contains(&b' ') && text.starts_with(value))
        };
        arguments.iter().any(names_it)
            || matches!(kinds::shell_input(&exec.command, &exec.args), Some(ShellInput::Text(text))
                if !text.is_empty() && arguments.iter().any(|word| quotes(word, text)))
    }

    /// Whether PAM starts this program, or a program that PAM has started does.
    fn authenticates(&self, origin: &Origin) -> bool {
        let is_made_by_pam = match origin.parent.role {
            Role::Authentication => !self.is_chosen(origin),
            _ if !origin.is_setuid_root => false,
            _ => Call {
                path: &self.spelled,
                argv: &self.given_argv(),
                environment: origin.environment,
            }
            .is_made_by_pam(origin.parent),
        };
        is_made_by_pam
            && self.files.iter().all(|file| file.named)
            && self.check_path(&self.spelled, origin).is_ok()
    }

    /// The arguments that would be masked as secrets, but are files. Masking one would let a user
    /// keep from the log what a command opened.
    fn find_file_args(&self, caller: &Caller) -> Vec<u32> {
        let args = &self.exec.args;
        let files = separate_values(args).filter(|position| names_a_file(caller, &args[*position]));
        files.map(|position| position as u32).collect()
    }

    /// Which variables this program is known to set by itself.
    fn additions(&self, sudo: Option<&Invocation>, origin: &Origin) -> Additions {
        let (exec, executable) = (&self.exec, self.executable_path());
        let is_shell = kinds::is_shell(executable) || kinds::is_shell(&exec.command);
        let adds = match sudo {
            Some(sudo) => Additions::of_sudo(sudo, origin.environment),
            None if kinds::is_among(executable, USER_SWITCHERS) => Additions::UserSwitcher,
            None if kinds::is_among(&exec.command, "stdbuf") => Additions::Stdbuf,
            None if is_shell => {
                let text = match kinds::shell_input(&exec.command, &exec.args) {
                    Some(ShellInput::Text(text)) if !exec.sets_variables() => Some(text),
                    _ => None,
                };
                let words =
                    text.and_then(|text| shell_words(str::from_utf8(text).ok()?, None).ok());
                Additions::Shell(words.map(digest))
            }
            None => return Additions::Unknown,
        };
        if self.only_root_can_change_it() { adds } else { Additions::Unknown }
    }

    /// Lets rules that deny an interpreter see it beside its script, as without `env`. Returns the
    /// digest of the exec that `env` is expected to make.
    fn expect_interpreter(&mut self, argv: Vec<Vec<u8>>) -> u64 {
        if let Some((name, args)) = argv.split_first()
            && let Some(path) = naming::system_paths(name).iter().find(|path| path.is_file())
        {
            let command = naming::command_at(path, &Walk::new(path));
            self.exec.aliases.push(Alias { command, args: args.into(), ask_server: false });
        }
        digest(argv)
    }

    /// Whether there is a file at `path`, which the user can neither change nor redirect.
    fn is_fixed_file(&self, path: &[u8], origin: &Origin) -> bool {
        self.check_path(path, origin).is_ok()
            && paths::from_bytes(&self.exec.cwd).join(paths::from_bytes(path)).is_file()
    }

    /// For a script that begins with `#!/usr/bin/env`: the arguments of the exec that follows.
    pub(super) fn by_env(&self) -> Option<Vec<Vec<u8>>> {
        let is_env =
            self.is_script() && basename(&self.argv()[0]) == b"env" && self.executable().named;
        let [_, line, script @ ..] = self.argv() else { return None };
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

    /// `env` searches a `PATH` that may be the user's, so what it finds has to be looked at.
    fn is_system_program(&self, origin: &Origin) -> bool {
        let Some(file) = self.files.first() else { return true };
        let is_forged = self.exec.identity().contains(&b':');
        file.named
            && !is_forged
            && Walk::new(&file.path).check_beyond(origin.user).is_ok()
            && (!self.exec.as_other || self.check_path(&self.spelled, origin).is_ok())
    }

    /// Fails if the user could redirect a path that the caller uses, or change what is there.
    pub fn check_path(&self, path: &[u8], origin: &Origin) -> Result<(), String> {
        let full = paths::from_bytes(&self.exec.cwd).join(paths::from_bytes(path));
        if !origin.sees_the_host || !full.is_absolute() {
            return Err("it is named in a view of the files that is not the host's".into());
        }
        Walk::new(&full).check_beyond(origin.user).map_err(|why| why.message)
    }

    /// The kernel refuses a script without a `#!` line, and sudo then tries `sh SCRIPT`.
    fn take_for_its_script(&mut self, caller: &Caller) {
        let exec = &mut self.exec;
        let script = exec.args.first().filter(|path| exec.argv0 == b"sh" && path.starts_with(b"/"));
        let Some(Ok(file)) = script.map(|path| locate(caller, &Target::path(path), true)) else {
            return;
        };
        if file.named && !file.head.starts_with(b"#!") && !file.head.starts_with(b"\x7fE") {
            let shell = std::mem::replace(&mut exec.command, file.name());
            exec.aliases.push(Alias { command: shell, args: exec.args.clone(), ask_server: false });
            exec.called = basename(&exec.args.remove(0)).into();
            (exec.argv0, exec.identity) = (exec.called.clone(), Vec::new());
            self.judged = Some(file.id());
        }
    }

    /// An interpreter opens its script, and the loader its libraries, after our last check.
    fn doubt_what_is_opened_again(&mut self, origin: &Origin) {
        if self.loads_more {
            return self.disown("the loader is told to load more than the program");
        }
        let checked = self.reopened.iter().try_for_each(|path| self.check_path(path, origin));
        if let Err(why) = checked {
            self.disown(&format!("the script could be swapped, since {why}"));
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
            exec.aliases.push(Alias { command: "/usr/bin/env".into(), args, ask_server: true });
        }
    }
}
