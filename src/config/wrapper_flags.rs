//! The wrapper's command line.

use super::{
    profile::Profile,
    wrapper::{FailPolicy, OnShellExit},
};
use base::values::{Milliseconds, PrivilegeLevel};
use clap::Parser;
use rpc::Endpoint;
use std::{ffi::OsString, io::Write, os::unix::ffi::OsStrExt, path::PathBuf};

pub const PROGRAM: &str = "session-wrapper";
/// The exit status for the wrapper's own failure, and for a session that is refused.
pub const FAILURE: u8 = 125;

/// Run a login with every exec authorized and recorded
///
/// Without a COMMAND it starts the configured shell as sshd would have, so it can be a user's
/// login shell or a ForceCommand. The exit status is the command's own, or 125 if the wrapper
/// fails or the session is refused.
#[derive(Parser, Default)]
#[command(name = PROGRAM, version)]
pub struct WrapperFlags {
    /// Whose session this is [default: the caller]
    #[arg(long, value_name = "NAME")]
    pub user: Option<String>,
    /// The session's uid [default: looked up from the name]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(..i64::from(u32::MAX)))]
    pub user_uid: Option<u32>,
    /// The session's gid [default: looked up from the name]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(..i64::from(u32::MAX)))]
    pub user_gid: Option<u32>,
    /// The daemon [default: /run/tacacs/tacacs.sock]
    #[arg(long, value_name = "PATH|HOST:PORT")]
    pub service_endpoint: Option<Endpoint>,
    /// What happens when no decision can be had [default: closed]
    #[arg(long, value_name = "POLICY", ignore_case = true)]
    pub fail_policy: Option<FailPolicy>,
    /// How long to wait for each decision [default: 5000]
    #[arg(long, value_name = "N")]
    pub authorization_timeout_ms: Option<Milliseconds>,
    /// The TACACS+ privilege level [default: 1]
    #[arg(long, value_name = "0..=15")]
    pub privilege_level: Option<PrivilegeLevel>,
    /// Programs that need no authorization: absolute paths, one a line
    #[arg(long, value_name = "FILE")]
    pub allowlist: Option<PathBuf>,
    /// The TACACS+ port [default: the terminal, else the kind of login]
    #[arg(long, value_name = "STR")]
    pub port: Option<String>,
    /// The client's address [default: from sshd's connection]
    #[arg(long, value_name = "STR")]
    pub rem_addr: Option<String>,
    /// The configuration [default: /etc/session-wrapper/config.toml, if it exists]
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// How execs are supervised [default: lockdown]
    #[arg(long, value_name = "NAME", ignore_case = true)]
    pub profile: Option<Profile>,
    /// What becomes of jobs that outlive the shell [default: detach in a login, else wait]
    #[arg(long, value_name = "MODE", ignore_case = true)]
    pub on_shell_exit: Option<OnShellExit>,
    /// Rules for the forwarded agent [default: /etc/session-wrapper/agent.yaml, if it exists]
    #[arg(long, value_name = "FILE")]
    pub agent_policy: Option<PathBuf>,
    /// List what you may run, and run nothing
    #[arg(long, exclusive = true)]
    pub list: bool,
    /// Give the reason for this login's next commands, and run nothing
    #[arg(long, value_name = "TEXT", exclusive = true, require_equals = true)]
    pub reason: Option<OsString>,
    /// For `sessionctl approve` and `sessionctl request`: see `rpc::approvals::ask`.
    #[arg(long, hide = true, exclusive = true, num_args = 1..=3, allow_hyphen_values = true)]
    pub approvals: Vec<String>,
    /// For `sessionctl why`, `explain` and `list --json`.
    #[arg(long, hide = true, exclusive = true)]
    pub inquire: Option<String>,
    /// Say more, up to four times
    #[arg(short, long, action = clap::ArgAction::Count)]
    pub verbose: u8,
    /// Have the shell run STRING, as sshd does with a login shell
    #[arg(
        short = 'c',
        value_name = "STRING",
        allow_hyphen_values = true,
        conflicts_with = "command"
    )]
    string: Option<OsString>,
    /// The program to run, and its arguments
    #[arg(value_name = "COMMAND", trailing_var_arg = true)]
    pub command: Vec<OsString>,

    /// Whether `argv[0]` begins with a dash.
    #[arg(skip)]
    pub as_login_shell: bool,
    /// Arguments that are meant for the real shell.
    #[arg(skip)]
    pub shell_args: Vec<OsString>,
}

impl WrapperFlags {
    pub fn from_arguments() -> Self {
        let arguments: Vec<OsString> = std::env::args_os().collect();
        let as_login_shell =
            arguments.first().is_some_and(|name| name.as_bytes().starts_with(b"-"));
        // sshd, su and sudo pass these options to a login shell.
        let for_shell = match arguments.get(1).map(|first| first.as_bytes()) {
            Some(b"--login") => true,
            Some([b'-', letters @ ..]) => {
                !letters.is_empty() && letters.iter().all(|letter| b"cils".contains(letter))
            }
            _ => false,
        };
        if for_shell {
            return Self { as_login_shell, shell_args: arguments[1..].into(), ..Self::default() };
        }
        let mut flags = Self::try_parse_from(&arguments).unwrap_or_else(|error| {
            // Only the output of `--help` and `--version` goes to standard output.
            let _ = error.print().and_then(|()| std::io::stdout().flush());
            std::process::exit(if error.use_stderr() { FAILURE.into() } else { 0 })
        });
        flags.shell_args =
            flags.string.take().into_iter().flat_map(|string| ["-c".into(), string]).collect();
        Self { as_login_shell, ..flags }
    }
}
