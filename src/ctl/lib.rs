//! `sessionctl`: the operator's tool.

#[macro_use]
extern crate base;

#[macro_use]
mod output;
mod parallel;

mod archive;
mod files;
mod findings;
mod live;
mod log;
mod notify;
mod operator_record;
mod rules;
mod setup;
mod sudo_listing;
mod verify;

use base::{error::Result, logging};
use clap::{CommandFactory, Parser, Subcommand};
use files::Files;
use live::{approve, grants, own_login, prune, request, sessions, status};
use log::{replay, report, search, show};
use output::PROGRAM;
use rules::{check, explain, import, migrate, suggest};
use setup::{doctor, enable, gate, kernel, man_pages, sshd};
use std::{path::PathBuf, process::ExitCode};

pub use {log::replay::fuzz as fuzz_recording, verify::fuzz as fuzz_archive};

/// Check, explain and operate supervised logins
#[derive(Parser)]
#[command(name = PROGRAM, version)]
struct Cli {
    #[command(subcommand)]
    command: CtlCommand,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(flatten)]
    files: Files,
}

#[derive(Subcommand)]
enum CtlCommand {
    /// Validate the configuration and rule files, or only those that options name
    Check {
        /// Check the file that --policy names as if it were at this path, where its includes are
        #[arg(long, value_name = "FILE")]
        installed_as: Option<PathBuf>,
    },
    /// Show what would be decided about a command or an agent caller, and why
    Explain(explain::ExplainOptions),
    /// Look for what would keep supervision from working, or let a user round it
    Doctor,
    /// Make the wrapper a user's login shell, after a trial login
    Enable {
        user: String,
        /// Other names are mapped to this account, so a TACACS+ server need not know it
        #[arg(long)]
        template: bool,
    },
    /// Give a user their previous login shell back
    Disable {
        #[arg(required_unless_present = "all")]
        user: Option<String>,
        /// Every user whose login shell is the wrapper
        #[arg(long, conflicts_with = "user")]
        all: bool,
        /// Fail if sshd would go on starting the wrapper, which is about to be removed
        #[arg(long, requires = "all")]
        for_removal: bool,
    },
    /// Keep supervised users from gaining privilege outside their supervised logins
    Gate {
        #[command(subcommand)]
        action: gate::GateCommand,
    },
    /// Write sshd's settings for supervised users again, as `enable` does, after a change to its keys' settings
    Sshd {
        /// Take those settings out instead
        #[arg(long)]
        remove: bool,
    },
    /// For sshd: print a supervised user's keys, without what would skip their login shell
    #[command(hide = true)]
    FilterKeys(sshd::key_filter::FilterOptions),
    /// Operate the layer that enforces the deny lists and trusted_dirs inside the kernel
    Kernel {
        #[command(subcommand)]
        action: kernel::KernelCommand,
    },
    /// List the supervised logins
    Sessions,
    /// End a login and everything that it started, or all of a user's logins
    Kill(sessions::KillOptions),
    /// Have the local rules count a user in a group for a time, in open logins too
    Grant(grants::GrantOptions),
    /// End a grant before its time
    Revoke(grants::RevokeOptions),
    /// List the grants that are in force
    Grants,
    /// Show the audit log
    Log(show::LogOptions),
    /// Find text in commands, in the names of copied files, and on recorded screens
    Search(search::SearchOptions),
    /// Check that no record or recording was changed, removed, added or reordered
    Verify(verify::VerifyOptions),
    /// Free space by removing old records and recordings, so that `verify` still passes
    Prune(prune::PruneOptions),
    /// Ship the audit log and the recordings to write-once storage
    Archive {
        #[command(subcommand)]
        action: archive::shipper::ArchiveCommand,
    },
    /// Tell a program of yours about requests, denials and other records
    Notify {
        #[command(subcommand)]
        action: notify::NotifyCommand,
    },
    /// Play what a login's terminal showed
    Replay(replay::ReplayOptions),
    /// Print one login as a page of HTML, or write pages for many logins and an index
    Report(report::ReportOptions),
    /// Draft command rules from what the audit profile recorded, or from denials
    Suggest(suggest::SuggestOptions),
    /// Print the command rules in version 2, and say what that would change
    Migrate,
    /// Print command rules for a sudoers file, and say where they differ from it
    Import {
        /// A sudoers file, or the output of `cvtsudoers -f json`; - reads standard input
        file: PathBuf,
    },
    /// List what you may run, as `sudo -l` does
    List,
    /// Show your recent denials and failed confined commands, each with the next step
    Why,
    /// Say why you run this login's next commands, for the rules and the log; "" takes it back
    Reason {
        #[arg(required = true)]
        text: Vec<String>,
    },
    /// Show the daemon's decisions, storage, servers and spool
    Status {
        /// Print the Prometheus text format
        #[arg(long, conflicts_with = "json")]
        prometheus: bool,
    },
    /// Allow a command or a signature that waits for you; without ID, list those that wait
    Approve {
        id: Option<String>,
        /// Refuse it instead
        #[arg(long, requires = "id")]
        deny: bool,
        /// With --deny: what to tell the user who asked to run a command
        #[arg(requires = "deny")]
        message: Vec<String>,
        /// Hand in what an approver has made with `ssh-keygen -Y sign`; - reads standard input
        #[arg(long, value_name = "FILE", requires = "id", conflicts_with = "deny")]
        signature: Option<PathBuf>,
    },
    /// Print a request for approval as the text that an approver signs, or wait for its answer
    Request(request::RequestOptions),
    /// Write man pages and shell completions under a prefix such as /usr
    #[command(hide = true)]
    Generate { prefix: PathBuf },
}

pub fn main() -> ExitCode {
    parser::run_if_asked();
    sys::process::prepare_c_library();
    let cli = Cli::parse();
    logging::init(PROGRAM, 0);
    match run(cli) {
        Ok(status) => status,
        Err(error) => {
            logging::print_error(PROGRAM, error.with_hint_for_non_root());
            ExitCode::FAILURE
        }
    }
}

fn run(Cli { command, json, files }: Cli) -> Result<ExitCode> {
    let status = |is_well| if is_well { ExitCode::SUCCESS } else { ExitCode::FAILURE };
    match command {
        CtlCommand::Check { installed_as: None } => {
            let mut findings = check::run(&files);
            if files == Files::default() {
                check::check_owners(&mut findings, &files, findings::Level::Warning);
                check::check_own_login(&mut findings);
            }
            return Ok(status(findings.report(json)));
        }
        CtlCommand::Check { installed_as: Some(path) } => {
            return Ok(status(check::run_on_copy(&files, &path)?.report(json)));
        }
        CtlCommand::Doctor => return Ok(status(doctor::run(&files).report(json))),
        CtlCommand::Explain(question) => explain::run(question, &files, json),
        CtlCommand::Verify(options) => return verify::run(&options, &files, json).map(status),
        CtlCommand::Request(options) => return request::run(&options, &files, json),
        CtlCommand::Notify { action } => notify::run(action, &files),
        CtlCommand::Enable { user, template } => {
            let account = if template {
                enable::AccountKind::Template
            } else {
                enable::AccountKind::Personal
            };
            enable::run_enable(&user, account, &files, json)
        }
        CtlCommand::Disable { user, for_removal, .. } => {
            enable::run_disable(user.as_deref(), for_removal, &files, json)
        }
        CtlCommand::Gate { action } => gate::run(&action, &files, json),
        CtlCommand::Sshd { remove } => sshd::run(remove, &files, json),
        CtlCommand::FilterKeys(options) => sshd::key_filter::run(&options),
        CtlCommand::Kernel { action } => kernel::run(&action, &files, json),
        CtlCommand::Sessions => sessions::list(json),
        CtlCommand::Kill(options) => sessions::kill(&options, &files, json),
        CtlCommand::Grant(options) => grants::grant(&options, &files, json),
        CtlCommand::Revoke(options) => grants::revoke(&options, &files, json),
        CtlCommand::Grants => grants::list(&files, json),
        CtlCommand::Log(view) => show::run(view, &files, json),
        CtlCommand::Search(request) => search::run(&request, &files, json),
        CtlCommand::Prune(options) => prune::run(options, &files, json),
        CtlCommand::Archive { action } => archive::shipper::run(action, &files),
        CtlCommand::Replay(request) => replay::run(&request, &files, json),
        CtlCommand::Report(request) => report::run(&request, &files),
        CtlCommand::Suggest(request) => suggest::run(&request, &files),
        CtlCommand::Migrate => migrate::run(&files),
        CtlCommand::Import { file } => import::run(&file, json),
        CtlCommand::List => own_login::list(json),
        CtlCommand::Why => own_login::why(json),
        CtlCommand::Reason { text } => own_login::give_reason(&text),
        CtlCommand::Status { prometheus } => status::run(&files, json, prometheus),
        CtlCommand::Approve { id: Some(id), signature: Some(file), .. } => {
            approve::hand_in(&id, &file, &files, json)
        }
        CtlCommand::Approve { id, deny, message, .. } => {
            approve::run(id.as_deref(), deny, &message.join(" "), &files, json)
        }
        CtlCommand::Generate { prefix } => man_pages::run(&prefix, Cli::command()),
    }
    .map(|()| ExitCode::SUCCESS)
}
