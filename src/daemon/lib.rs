//! `session-authd`: authorizes commands, writes the audit log, and talks to TACACS+ servers.

#[macro_use]
extern crate base;

mod api;
mod attached_logins;
mod authorize;
mod clock;
mod exit_statuses;
mod name_cache;
mod records;
mod reload;
mod state;
mod stats;
mod stored;

use api::listener;
use authorize::{local_rules, people_file::PeopleFile};
use base::{
    error::{Context, Result},
    logging, sync,
};
use clap::Parser;
use daemon_config::authd_flags::{AuthdFlags, PROGRAM};
use host::{root_files::RootPath, system};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use record::Record;
use records::{accounting_sender, retention};
use rpc::{Endpoint, Source, undelivered};
use state::Daemon;
use std::{
    process::ExitCode,
    sync::{Arc, mpsc},
    time::{Duration, Instant},
};
use tokio::signal::unix::{SignalKind, signal};

const TICK: Duration = Duration::from_millis(250);
const GATE_CHECK_INTERVAL: Duration = Duration::from_secs(2);

pub fn main() -> ExitCode {
    sys::process::prepare_c_library();
    let cli = AuthdFlags::parse();
    logging::init(PROGRAM, cli.verbose.saturating_add(1));
    let connector = exit_statuses::listen();
    match sync::runtime().and_then(|runtime| {
        let outcome = runtime.block_on(run(cli, connector));
        // A name service that hangs must not keep the daemon from stopping.
        runtime.shutdown_background();
        outcome
    }) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            logging::print_error(PROGRAM, error.with_hint_for_non_root());
            ExitCode::FAILURE
        }
    }
}

async fn run(cli: AuthdFlags, connector: Option<exit_statuses::ProcessConnector>) -> Result<()> {
    let (mut reloader, config) = reload::Reloader::start(cli.config.as_deref(), cli.policy)?;
    let endpoint = cli.listen.unwrap_or_else(|| config.listen());
    let policy = reloader.policy.clone();
    let state_dir = cli.state_dir.unwrap_or_else(|| config.state_dir());
    let (_, descriptors) = getrlimit(Resource::RLIMIT_NOFILE).context("descriptor limit")?;
    setrlimit(Resource::RLIMIT_NOFILE, descriptors, descriptors).context("descriptor limit")?;
    let catch = |kind| signal(kind).context("cannot catch signals");
    let (mut hangup, mut terminate) =
        (catch(SignalKind::hangup())?, catch(SignalKind::terminate())?);
    let mut interrupt = catch(SignalKind::interrupt())?;

    let root_only = config.root_only;
    let mut people = PeopleFile::start(config.people(), &state_dir)?;
    let rules = config.loads_rules(&policy);
    let mut rules =
        rules.then(|| local_rules::load(policy, &state_dir, &people.people)).transpose()?;
    let daemon = Arc::new(Daemon::new(config, &state_dir, connector)?);
    people.publish(&daemon.people).into_iter().for_each(|record| daemon.records.note(record));
    if let Some(rules) = &rules {
        daemon.local.adopt(rules);
        daemon.records.log_rules_change(rules);
    }
    let listener = listener::SocketListener::bind(&endpoint, root_only).await?;
    tokio::spawn(accounting_sender::send_forever(daemon.clone()));
    tokio::spawn(collect_undelivered(daemon.clone(), endpoint.clone()));

    // Parsing rules and syncing files are slow, so a separate thread keeps them from delaying
    // verdicts.
    let (reload, reloads) = mpsc::channel();
    let shared = daemon.clone();
    let mut gate_checked = None::<Instant>;
    let housekeeping = move || loop {
        let forced = reloads.recv_timeout(TICK);
        people.refresh(forced.is_ok());
        if let Some(record) = people.publish(&shared.people) {
            rules.iter_mut().for_each(|rules| rules.set_people(people.people.groups.clone()));
            shared.records.note(record);
        }
        match (&mut rules, forced) {
            (_, Err(mpsc::RecvTimeoutError::Disconnected)) => return,
            (Some(rules), Ok(())) => rules.reload(),
            (Some(rules), Err(_)) => rules.refresh(),
            (None, _) => {}
        }
        if let Some(rules) = &rules {
            shared.local.adopt(rules);
            shared.records.log_rules_change(rules);
        }
        reloader.refresh(&shared);
        if gate_checked.is_none_or(|when| when.elapsed() >= GATE_CHECK_INTERVAL) {
            shared.watch_the_gate();
            shared.local.remove_ended(rpc::now_micros() / 1_000_000);
            gate_checked = Some(Instant::now());
        }
        if let Some(connector) = &shared.connector {
            connector.catch_up();
        }
        shared.records.clock.watch();
        shared.records.hold_reserve();
        shared.records.sync_to_disk();
    };
    sync::spawn("housekeeping", housekeeping).context("cannot start")?;
    let shared = daemon.clone();
    sync::spawn("recordings", move || {
        shared.records.recordings.sync_forever(&|record| shared.records.note(record))
    })
    .context("cannot start")?;
    let shared = daemon.clone();
    sync::spawn("retention", move || retention::run_forever(&shared.records))
        .context("cannot start")?;

    tracing::info!("listening on {endpoint}");
    // systemd starts sshd only after this notification.
    system::notify_ready();
    let mut serving = std::pin::pin!(listener.serve(daemon.clone(), descriptors));
    let outcome = loop {
        tokio::select! {
            outcome = &mut serving => break outcome.map(|()| "its socket was closed"),
            _ = terminate.recv() => break Ok("SIGTERM"),
            _ = interrupt.recv() => break Ok("SIGINT"),
            _ = hangup.recv() => {
                daemon.records.reopen();
                let _ = reload.send(());
            }
        }
    };
    daemon.records.close(outcome.clone().map_or_else(|error| error.to_string(), String::from));
    outcome.map(drop)
}

async fn collect_undelivered(daemon: Arc<Daemon>, endpoint: Endpoint) {
    loop {
        let mut collected = Vec::new();
        for file in undelivered::waiting(&endpoint) {
            // They are safer where they are than in memory.
            if !daemon.records.is_writable() {
                break;
            }
            match undelivered::read(&file) {
                Ok((login, records)) => {
                    let login = daemon.people.get().named(&login).unwrap_or(login);
                    daemon.record_all(&login, None, records).await;
                    collected.push(file);
                }
                Err(error) => {
                    tracing::error!("{}; setting it aside", error.in_file(&file));
                    if let Err(error) = std::fs::rename(&*file, file.with_extension("unreadable")) {
                        return tracing::error!("cannot rename {}: {error}", file.display());
                    }
                }
            }
        }
        if !collected.is_empty() {
            while !daemon.records.is_writable() {
                tokio::time::sleep(TICK).await;
            }
            let shared = daemon.clone();
            let _ = tokio::task::spawn_blocking(move || shared.records.sync_to_disk()).await;
        }
        if let Err(error) = collected.iter().try_for_each(RootPath::remove_if_present) {
            // Going on would record the same file again and again.
            return tracing::error!("cannot remove {error}");
        }
        if let Some(count) = undelivered::take_lost_count(&endpoint) {
            daemon.records.note_loss(count);
            daemon.records.note(Record::lost(Source::Wrapper.word(), count));
        }
        tokio::time::sleep(2 * TICK).await;
    }
}
