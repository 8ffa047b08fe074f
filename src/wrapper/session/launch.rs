//! What the session runs, with which environment, and the exec that starts it.

use crate::privilege::Identity;
use base::{error::Result, logging::print_error, text::sanitized};
use command::variables::split;
use config::{
    matches::UserSettings,
    wrapper::{DEFAULT_SHELL, WrapperConfig},
    wrapper_flags::{PROGRAM, WrapperFlags},
};
use host::{
    paths::{basename, to_bytes},
    procfs::{Process, parse},
    shells, sshd,
};
use nix::{errno::Errno, unistd::execve};
use std::{ffi::CString, os::unix::ffi::OsStrExt, path::Path};
use sys::process::{Disposition, exit_now, set_disposition};

/// The session's environment, as `NAME=value` entries. The wrapper's own environment is empty.
pub struct SessionEnvironment(Vec<Vec<u8>>);

impl SessionEnvironment {
    pub fn inherited() -> Self {
        // The C library hides TMPDIR, LD_LIBRARY_PATH and others from a setuid program. The shell
        // runs as the user, and must get them as it would from sshd.
        let visible = || {
            std::env::vars_os()
                .map(|(name, value)| [name.as_bytes(), b"=", value.as_bytes()].concat())
                .collect()
        };
        Self(
            Process::current()
                .read("environ")
                .map_or_else(|_| visible(), |text| parse::strings(&text)),
        )
    }

    pub fn get(&self, name: &str) -> Option<&[u8]> {
        self.0.iter().find_map(|entry| entry.strip_prefix(name.as_bytes())?.strip_prefix(b"="))
    }

    pub fn position(&self, name: &str) -> Option<usize> {
        self.0.iter().position(|entry| split(entry).0 == name.as_bytes())
    }

    pub fn text(&self, name: &str) -> Option<String> {
        self.get(name).filter(|value| !value.is_empty()).map(sanitized)
    }

    pub fn remove(&mut self, name: &str) {
        self.0.retain(|entry| {
            !entry.strip_prefix(name.as_bytes()).is_some_and(|rest| rest.starts_with(b"="))
        });
    }

    pub fn set(&mut self, name: &str, value: &[u8]) {
        self.remove(name);
        self.0.push([name.as_bytes(), b"=", value].concat());
    }
}

pub struct Launch {
    program: Vec<u8>,
    argv: Vec<Vec<u8>>,
    pub environment: SessionEnvironment,
    /// The command line that the session's shell is given.
    pub original_command: Vec<u8>,
    /// `SSH_ORIGINAL_COMMAND`, if it differs from the above. The user can set that variable.
    pub claimed_command: Vec<u8>,
    /// Whether the wrapper was started as the user's shell.
    pub is_shell: bool,
}

impl Launch {
    pub fn new(
        flags: &WrapperFlags,
        config: &WrapperConfig,
        user_settings: &UserSettings,
        identity: &Identity,
        mut environment: SessionEnvironment,
    ) -> Result<Self> {
        let bytes = |words: &[std::ffi::OsString]| -> Vec<Vec<u8>> {
            words.iter().map(|word| word.as_bytes().into()).collect()
        };
        // For a plain shell login, OpenSSH omits this variable and Dropbear leaves it empty.
        if environment.get("SSH_ORIGINAL_COMMAND") == Some(b"") {
            environment.remove("SSH_ORIGINAL_COMMAND");
        }
        let requested = environment.get("SSH_ORIGINAL_COMMAND").map(Vec::from);
        if identity.credentials.uid != nix::unistd::getuid().as_raw() {
            environment.set("USER", identity.name.as_bytes());
            environment.set("LOGNAME", identity.name.as_bytes());
            environment.set("HOME", identity.home.as_deref().map_or(b"/", to_bytes));
        }
        let mut argv = bytes(&flags.command);
        if let Some(program) = argv.first().cloned() {
            let (run, claimed) = match requested {
                Some(requested) if !argv.contains(&requested) => (Vec::new(), requested),
                requested => (requested.unwrap_or_default(), Vec::new()),
            };
            // A shim passes on the client's request, and `internal-sftp` is not a program.
            if let [_, option, command] = &mut argv[..]
                && option == b"-c"
            {
                *command = with_real_sftp_server(command, config)?;
            }
            return Ok(Self {
                program,
                argv,
                environment,
                original_command: run,
                claimed_command: claimed,
                is_shell: false,
            });
        }

        let shell = user_settings.shell.as_deref().map(Path::to_owned);
        let shell = shell.or_else(|| shells::kept([&identity.name, &identity.account]));
        let shell = to_bytes(shell.as_deref().unwrap_or(Path::new(DEFAULT_SHELL)));
        if basename(shell) == PROGRAM.as_bytes() {
            bail!("`shell` must name the real shell, not the wrapper");
        }
        environment.set("SHELL", shell);
        let is_shell = flags.as_login_shell || !flags.shell_args.is_empty();
        let mut args = bytes(&flags.shell_args);
        if let Some(command) = requested.as_ref().filter(|_| !is_shell) {
            // The wrapper is a bare ForceCommand. Without one, sshd would not set the variable.
            environment.remove("SSH_ORIGINAL_COMMAND");
            args = vec!["-c".into(), with_real_sftp_server(command, config)?];
        }
        let string = args.iter().skip_while(|arg| *arg != b"-c").nth(1).cloned();
        // If the wrapper is both login shell and ForceCommand, the second one runs the request.
        let is_bare_wrapper = |text: &[u8]| {
            let own = std::env::current_exe().unwrap_or_default();
            text == to_bytes(&own)
        };
        let (run, claimed) = match (string, requested) {
            (Some(text), Some(requested)) if !is_shell || is_bare_wrapper(&text) => {
                (requested, None)
            }
            (text, requested) => (
                text.clone().unwrap_or_default(),
                requested.filter(|one| Some(one) != text.as_ref()),
            ),
        };
        let dash = if flags.as_login_shell || args.is_empty() { &b"-"[..] } else { b"" };
        argv = [[dash, basename(shell)].concat()].into_iter().chain(args).collect();
        Ok(Self {
            program: shell.into(),
            argv,
            environment,
            original_command: run,
            claimed_command: claimed.unwrap_or_default(),
            is_shell,
        })
    }

    /// Executes the program. On failure, exits with the status that a shell would use.
    pub fn exec(&self) -> ! {
        // Rust's runtime ignores `SIGPIPE`, and the session must not inherit that.
        set_disposition(libc::SIGPIPE, Disposition::Default);
        let mut errno = Errno::ENOENT;
        for candidate in self.candidates() {
            match self.try_exec(&candidate) {
                Errno::ENOENT | Errno::ENOTDIR if !self.program.contains(&b'/') => {}
                Errno::EACCES => errno = Errno::EACCES,
                other => {
                    errno = other;
                    break;
                }
            }
        }
        // `EPERM` is a denial, for which the supervisor has already printed the reason.
        if errno != Errno::EPERM {
            print_error(PROGRAM, format_args!("{}: {}", sanitized(&self.program), errno.desc()));
        }
        exit_now(if errno == Errno::ENOENT { 127 } else { 126 })
    }

    fn candidates(&self) -> Vec<Vec<u8>> {
        if self.program.contains(&b'/') || self.program.is_empty() {
            return vec![self.program.clone()];
        }
        let dirs = self
            .environment
            .get("PATH")
            .unwrap_or(b"/usr/local/bin:/usr/bin:/bin")
            .split(|byte| *byte == b':');
        dirs.map(|dir| [if dir.is_empty() { b"." } else { dir }, b"/", &self.program].concat())
            .collect()
    }

    fn try_exec(&self, path: &[u8]) -> Errno {
        let strings = |words: &[Vec<u8>]| {
            words.iter().flat_map(|word| CString::new(&word[..])).collect::<Vec<_>>()
        };
        let exec = |path: &[u8], argv: &[Vec<u8>]| match CString::new(path) {
            Ok(path) => sys::retry(|| execve(&path, &strings(argv), &strings(&self.environment.0)))
                .unwrap_err(),
            Err(_) => Errno::ENOENT,
        };
        match exec(path, &self.argv) {
            Errno::ENOEXEC => {
                exec(b"/bin/sh", &[&["sh".into(), path.into()], &self.argv[1..]].concat())
            }
            errno => errno,
        }
    }
}

/// Replaces `internal-sftp`, which exists only inside sshd, by the `sftp-server` program.
fn with_real_sftp_server(command: &[u8], config: &WrapperConfig) -> Result<Vec<u8>> {
    let Some(options @ ([] | [b' ' | b'\t', ..])) = command.strip_prefix(b"internal-sftp") else {
        return Ok(command.into());
    };
    let server = config.sftp_server.as_deref().or_else(|| sshd::sftp_server().map(Path::new));
    let server = server
        .ok_or_else(|| error!("sftp-server is not installed; install it, or set sftp_server"))?;
    Ok([to_bytes(server), options].concat())
}
