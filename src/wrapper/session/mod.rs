//! `session-wrapper`: one login, from its command line to its exit status.
//!
//! ```text
//! sshd ─ front ─ supervisor ─ shell ─ …
//! ```
//!
//! The front is the process that sshd started and waits for. It only passes on signals and the
//! exit status, which is what lets the supervisor stay behind when the user logs out.

mod auth_info;
mod client_address;
mod core_dump;
mod flag_policy;
mod forwarded_agent;
mod front;
mod gate;
mod identity;
mod kernel;
mod launch;
mod list;
mod origin;
mod reaper;
mod recording;
mod recording_options;
mod rescue;
mod settings;
mod shell_process;
mod startup;
mod supervisor;
mod systemd_scope;
mod tacacs_variables;
mod time_limits;
mod trusted_files;
mod user_config;

use super::{
    agent::Reader,
    privilege::{Identity, Privilege},
};
use crate::{
    base::{
        error::{Context, Result},
        logging,
    },
    config::wrapper_flags::{Cli, FAILURE, PROGRAM},
    host::{filter, procfs::Process},
    sys,
};
use launch::{Environment, Launch};
use origin::Origin;
use settings::Settings;
use std::{os::unix::net::UnixStream, process::ExitCode};

/// Everything about a login that is settled before any process is forked.
struct Plan {
    privilege: Privilege,
    origin: Origin,
    identity: Identity,
    settings: Settings,
    launch: Launch,
    /// There is one if the session may have an agent.
    reader: Option<Reader>,
    verbose: bool,
}

pub fn main() -> ExitCode {
    let Err(error) = run();
    logging::complain(PROGRAM, error);
    ExitCode::from(FAILURE)
}

fn run() -> Result<std::convert::Infallible> {
    let inherited = Process::current().descriptors().context("/proc must be mounted")?;
    let environment = Environment::inherited();
    sys::process::clear_environment();
    sys::process::prepare_c_library();
    let cli = Cli::from_arguments();
    logging::init(PROGRAM, cli.verbose);

    let privilege = Privilege::of_this_process()?;
    let origin = Origin::find();
    let identity = identity::establish(&cli, privilege, &origin, &environment)?;
    let (config, configured) = rescue::load_config(&cli, privilege, &identity)?;
    if cli.list {
        list::run(&config, &identity)?;
        std::process::exit(0);
    }
    let launch = Launch::new(&cli, &config, &configured.personal, &identity, environment)?;
    if filter::is_installed() {
        // The outer supervisor sees every exec already, and the kernel allows no second one.
        identity.adopt()?;
        launch.exec();
    }
    let settings = Settings::new(&cli, config, privilege, &origin, &identity, configured, &launch)?;
    if privilege == Privilege::None {
        tracing::warn!(
            "running unprivileged: sudo will not work, and you can kill your own supervisor"
        );
    }

    let inheritance = shell_process::InheritedProcessState::take(inherited, &settings)?;
    // It is the front's child, since the supervisor stays until it has none.
    let mut reader = None;
    if launch.environment.get(forwarded_agent::VARIABLE).is_some_and(|path| !path.is_empty()) {
        reader = Some(Reader::start(privilege, || {
            inheritance.close_connection(false);
            let _ = startup::leave_the_login_s_surroundings();
        })?);
    }
    let plan =
        Plan { privilege, origin, identity, settings, launch, reader, verbose: cli.verbose > 0 };
    let (to_front, from_supervisor) = UnixStream::pair().context("cannot start")?;
    match sys::process::fork().context("cannot start the supervisor")? {
        None => {
            drop(from_supervisor);
            supervisor::run(plan, inheritance, front::Channel(to_front))
        }
        Some(supervisor) => {
            drop(to_front);
            front::run(plan, inheritance, supervisor, front::Channel(from_supervisor))
        }
    }
}
