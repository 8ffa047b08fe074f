//! `session-wrapper`: one login, from its command line to its exit status.
//!
//! ```text
//! sshd ─ front ─ supervisor ─ shell ─ …
//! ```
//!
//! The front is the process that sshd started and waits for. It only passes on signals and the
//! exit status, which is what lets the supervisor stay behind when the user logs out.

mod approvals;
mod auth_info;
mod client_address;
mod flag_policy;
mod forwarded_agent;
mod front;
mod gate;
mod identity;
mod inquiries;
mod kernel;
mod launch;
mod limits;
mod network;
mod origin;
mod plan;
mod reaper;
mod reason;
mod recording;
mod recording_options;
mod rescue;
mod settings;
mod shell_process;
mod startup;
mod supervision;
mod supervisor;
mod systemd_scope;
mod tacacs_variables;
mod time_limits;
mod tmux_links;
mod undelivered;
mod user_config;

use super::{parser_process::ParserProcess, privilege::Privilege};
use base::{
    error::{Context, Result},
    logging,
};
use config::wrapper_flags::{FAILURE, PROGRAM, WrapperFlags};
use host::{filter, procfs::Process};
use launch::{Launch, SessionEnvironment};
use limits::CallerLimits;
use origin::LoginOrigin;
use plan::LoginPlan;
use rpc::parser::ParserKind;
use settings::Settings;
use std::{io::ErrorKind, os::unix::net::UnixStream, process::ExitCode};

pub fn main() -> ExitCode {
    let Err(error) = run();
    logging::print_error(PROGRAM, error);
    ExitCode::from(FAILURE)
}

fn run() -> Result<std::convert::Infallible> {
    let limits = CallerLimits::lift()?;
    let inherited = Process::current().descriptors().map_err(|error| match error.kind() {
        ErrorKind::NotFound => error!("/proc must be mounted"),
        _ => error!("cannot list its open files: {error}"),
    })?;
    let environment = SessionEnvironment::inherited();
    sys::process::clear_environment();
    sys::process::prepare_c_library();
    let flags = WrapperFlags::from_arguments();
    logging::init(PROGRAM, flags.verbose);

    let privilege = Privilege::of_this_process()?;
    let origin = LoginOrigin::find();
    let identity = identity::establish(&flags, privilege, &origin, &environment)?;
    let (config, user_config) = rescue::load_config(&flags, privilege, &identity)?;
    if flags.list || flags.inquire.is_some() {
        inquiries::run(flags.inquire.as_deref(), (&config, &user_config), &identity)?;
        std::process::exit(0);
    }
    if !flags.approvals.is_empty() {
        approvals::run(&flags.approvals, &config, &identity)?;
        std::process::exit(0);
    }
    if let Some(text) = &flags.reason {
        identity.switch_permanently()?;
        reason::confirm(text)?;
        std::process::exit(0);
    }
    let launch = Launch::new(&flags, &config, &user_config.user_settings, &identity, environment)?;
    if filter::is_installed() {
        // The outer supervisor already sees every exec, and the kernel allows only one.
        identity.switch_permanently()?;
        limits.restore()?;
        launch.exec();
    }
    limits::check_descriptors(inherited.len())?;
    let settings =
        Settings::new(&flags, config, privilege, &origin, &identity, user_config, &launch)?;
    if privilege == Privilege::None {
        tracing::warn!(
            "running unprivileged: sudo will not work, and you can kill your own supervisor"
        );
    }

    let process_state = shell_process::InheritedProcessState::take(inherited, limits, &settings)?;
    // The parsers are children of the front, since the supervisor runs until it has no children.
    let leave_the_login = || {
        process_state.close_connection(false);
        let _ = startup::detach_from_login();
    };
    let start_parser = |kind| ParserProcess::start(kind, privilege, leave_the_login);
    let has_agent =
        launch.environment.get(forwarded_agent::VARIABLE).is_some_and(|path| !path.is_empty());
    let parser =
        (has_agent || flags.agent_policy.is_some()).then(|| start_parser(ParserKind::Agent));
    let records_pipes = settings.recording.as_ref().is_some_and(|options| options.wakeup.is_none());
    let stream_parser = records_pipes.then(|| start_parser(ParserKind::Streams));
    let (parser, stream_parser) = (parser.transpose()?, stream_parser.transpose()?);
    let plan = LoginPlan {
        privilege,
        origin,
        identity,
        settings,
        launch,
        parser,
        stream_parser,
        verbose: flags.verbose > 0,
    };
    let (to_front, from_supervisor) = UnixStream::pair().context("cannot start")?;
    match sys::process::fork().context("cannot start the supervisor")? {
        None => {
            drop(from_supervisor);
            startup::run(plan, process_state, front::FrontChannel(to_front))
        }
        Some(supervisor) => {
            drop(to_front);
            front::run(plan, process_state, supervisor, front::FrontChannel(from_supervisor))
        }
    }
}
