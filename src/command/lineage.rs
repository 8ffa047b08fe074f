//! What an exec owes to the programs above it: whether the user chose it, or a permitted program.
//!
//! The claim is that when a user has something run as another user, they choose nothing about it
//! that the rules did not see. So their choice is followed from the program that changes user,
//! through every launcher, to the first program that has a job of its own.

use super::{
    kinds::{self, ShellInput},
    program::Program,
    variables::Surroundings,
};
use crate::{
    host::paths::{self, Walk, basename, naming},
    rpc::proto::{Alias, variable::Effect},
    sys::credentials::Credentials,
};
use std::{
    fs::File,
    hash::{DefaultHasher, Hash, Hasher},
    io::Read,
    os::unix::fs::MetadataExt,
    sync::Arc,
};

/// With more than this, a command's arguments are not kept, and all that it starts is the user's choice.
const MAX_WORD_BYTES: usize = 256 << 10;

/// What a running program hands down to its execs.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Lineage {
    role: Role,
    /// The arguments of the nearest command that the user chose as another user.
    words: Arc<[Vec<u8>]>,
    /// For a script that begins with `#!/usr/bin/env`.
    interpreter: Option<Interpreter>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq)]
enum Role {
    /// It starts what the user tells it to. So does all that began as the login's own user: if
    /// that execs as another, it is a setuid program such as sudo.
    #[default]
    Relay,
    /// The user chose it, and it has a job of its own.
    Chosen,
    /// A permitted program chose it.
    Helper,
}

/// The exec that `env` is expected to make.
#[derive(Debug, Clone, PartialEq)]
struct Interpreter {
    digest: u64,
}

impl Interpreter {
    fn of(argv: &[Vec<u8>]) -> Self {
        let mut hasher = DefaultHasher::new();
        argv.hash(&mut hasher);
        Self { digest: hasher.finish() }
    }
}

/// What is known about the caller of an exec.
pub struct Origin<'a> {
    /// The login's ids.
    pub user: &'a Credentials,
    pub parent: &'a Lineage,
    /// Read only as another user.
    pub environment: &'a [Vec<u8>],
    /// The caller sees the host's files, or those of a namespace that root made.
    pub sees_the_host: bool,
    pub reads_a_terminal: &'a dyn Fn() -> bool,
}

impl Lineage {
    /// Whether the user's words name this exec, as in `sudo some-launcher sh`. No list of launchers
    /// is complete.
    fn spells_out(&self, program: &Program) -> bool {
        let exec = &program.exec;
        let is_named = |word: &Vec<u8>| {
            let value = word.rsplit(|byte| *byte == b'=').next().unwrap_or(word);
            value == program.spelled || value == exec.called || value == exec.argv0
        };
        let quotes = |word: &Vec<u8>, text: &[u8]| {
            let value = word.splitn(2, |byte| *byte == b'=').last().unwrap_or(word);
            // A program may add words of its own to the command that it was given.
            word.ends_with(text) || (value.contains(&b' ') && text.starts_with(value))
        };
        self.words.iter().any(is_named)
            || matches!(kinds::shell_input(&exec.command, &exec.args), Some(ShellInput::Text(text))
                if !text.is_empty() && self.words.iter().any(|word| quotes(word, text)))
    }

    fn supplied(&self, entry: &[u8]) -> bool {
        self.words.iter().any(|word| word.ends_with(entry))
    }
}

impl Program {
    /// Adds to the command what follows from its origin, and returns what it hands down in turn.
    /// `exec.as_other` must have been set.
    pub fn descend(&mut self, origin: &Origin) -> Lineage {
        let Origin { parent, user, .. } = origin;
        let interpreter = self.by_env().map(|argv| self.expect_interpreter(argv));
        self.exec.interprets = parent.interpreter.as_ref().is_some_and(|expected| {
            *expected == Interpreter::of(self.argv()) && self.is_the_host_s_own(origin)
        });
        if !self.exec.as_other {
            return Lineage { interpreter, ..Lineage::default() };
        }

        let input = kinds::shell_input(&self.exec.command, &self.exec.args);
        let runs_a_script = match input {
            Some(ShellInput::Script(path)) => self.check_path(path, origin).is_ok(),
            _ => false,
        };
        let chosen = match parent.role {
            _ if self.exec.interprets => false,
            Role::Relay => true,
            Role::Chosen if parent.spells_out(self) => true,
            Role::Chosen | Role::Helper => {
                input == Some(ShellInput::Typed) && (origin.reads_a_terminal)()
            }
        };
        let cwd = if self.exec.cwd.starts_with(b"/") { &self.exec.cwd[..] } else { b"/proc" };
        self.exec.env = Surroundings { user, cwd }
            .unusual(origin.environment, |entry| chosen || parent.supplied(entry));
        self.exec.chosen = chosen;
        if chosen && runs_a_script {
            self.take_for_its_script();
        }
        self.doubt_what_is_opened_again(origin);
        self.exec.beyond_user = chosen
            && self.exec.command.starts_with(b"/")
            && self.check_path(&self.spelled, origin).is_ok();
        self.show_variables_to_servers();

        let exec = &self.exec;
        let is_long = chosen && exec.args.iter().map(Vec::len).sum::<usize>() > MAX_WORD_BYTES;
        let role = match parent.role {
            role if exec.interprets => role,
            _ if kinds::is_at_the_keyboard(&exec.command) || is_long => Role::Relay,
            _ if chosen && kinds::is_launcher(&exec.command) && !runs_a_script => Role::Relay,
            _ if chosen => Role::Chosen,
            _ => Role::Helper,
        };
        let words = if chosen && !is_long { exec.args[..].into() } else { parent.words.clone() };
        Lineage { role, words, interpreter }
    }

    /// Lets rules that deny an interpreter see it beside its script, as without `env`.
    fn expect_interpreter(&mut self, argv: Vec<Vec<u8>>) -> Interpreter {
        let expected = Interpreter::of(&argv);
        if let Some((name, args)) = argv.split_first()
            && let Some(path) = naming::system_paths(name).iter().find(|path| path.is_file())
        {
            let command = naming::command_at(path, &Walk::new(path));
            self.exec.aliases.push(Alias { command, args: args.into(), ask_server: false });
        }
        expected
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
    fn is_the_host_s_own(&self, origin: &Origin) -> bool {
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
    fn take_for_its_script(&mut self) {
        let exec = &mut self.exec;
        let Some(script) =
            exec.args.first().filter(|script| exec.argv0 == b"sh" && script.starts_with(b"/"))
        else {
            return;
        };
        let walk = Walk::new(paths::from_bytes(script));
        let Some(file) = walk.found().filter(|file| file.is_file() && file.mode() & 0o111 != 0)
        else {
            return;
        };
        let mut head = [0; 2];
        let read = File::open(&walk.resolved).and_then(|mut file| file.read_exact(&mut head));
        if read.is_ok() && !matches!(&head, b"#!" | b"\x7fE") {
            let shell =
                std::mem::replace(&mut exec.command, paths::to_bytes(&walk.resolved).into());
            exec.aliases.push(Alias { command: shell, args: exec.args.clone(), ask_server: false });
            exec.called = basename(&exec.args.remove(0)).into();
            (exec.argv0, exec.identity) = (exec.called.clone(), Vec::new());
            self.judged = Some(file.into());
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

    fn show_variables_to_servers(&mut self) {
        let exec = &mut self.exec;
        let loading =
            exec.user_s_variables().filter(|variable| variable.effect() == Effect::LoadsCode);
        let mut args: Vec<Vec<u8>> =
            loading.map(|variable| [&variable.name[..], b"=", &variable.value].concat()).collect();
        if !args.is_empty() {
            args.extend([&exec.command].into_iter().chain(&exec.args).cloned());
            exec.aliases.push(Alias { command: "/usr/bin/env".into(), args, ask_server: true });
        }
    }
}
