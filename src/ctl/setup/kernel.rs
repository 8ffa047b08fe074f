//! `sessionctl kernel`: loads the kernel layer, keeps it up to date, and checks it for `doctor`.

use super::{installation::enabled_users, network::holder};
use crate::{
    files::{Files, wrapper_program},
    findings::Findings,
    live::status,
    operator_record::{self, Change},
};
use base::error::{Context, Result};
use config::wrapper::{KernelLayer, WrapperConfig};
use host::{accounts, kernel_layer, system};
use kernel::{EventForwarder, KernelMaps, Summary, boundary};
use nix::{
    poll::{PollFd, PollFlags, poll},
    sys::{
        signal::{SigSet, Signal},
        signalfd::SignalFd,
    },
};
use std::{
    fs,
    os::fd::AsFd,
    time::{Duration, Instant},
};
use sys::descriptor;

/// How soon a changed configuration, a replaced file or a new mount is seen.
const REFRESH: Duration = Duration::from_secs(2);
/// Users are refreshed less often, unless the configuration changes, as that asks a directory.
const REFRESH_USERS: Duration = Duration::from_secs(300);
/// How long an event waits, so that others can be sent in the same batch.
const BATCH_DELAY: Duration = Duration::from_millis(100);
const RESTART_COMMAND: &str = "systemctl restart session-kernel";

#[derive(clap::Subcommand)]
pub enum KernelCommand {
    /// Load the layer, or replace the one that is loaded without a gap
    Load,
    /// Keep the layer and `network = false` in force as configured, and pass their records to the daemon
    Run,
    /// Take it out of the kernel
    Unload,
    /// Show whether it is loaded, and for whom
    Status,
    /// Release a user who is no longer supervised
    Forget { user: String },
}

pub fn run(action: &KernelCommand, files: &Files, json: bool) -> Result<()> {
    if !nix::unistd::geteuid().is_root() {
        bail!("only root can reach the kernel layer");
    }
    match action {
        KernelCommand::Load => match files.wrapper()? {
            config if config.kernel_layer() == KernelLayer::Off => {
                bail!("kernel_layer is off in the configuration")
            }
            config => load(&config),
        },
        KernelCommand::Run => serve(files),
        KernelCommand::Unload => {
            outln!(
                "the kernel layer is {}",
                if unload(files)? { "unloaded" } else { "not loaded" }
            );
            Ok(())
        }
        KernelCommand::Status => show(json),
        KernelCommand::Forget { user } => {
            if enabled_users().contains(user) {
                bail!("{user} is supervised; use `sessionctl disable {user}`");
            }
            // A deleted account can be named only by its uid.
            let uid = match user.parse() {
                Ok(uid) => uid,
                Err(_) => accounts::existing(user)?.uid.as_raw(),
            };
            let forget = || kernel_layer::forget(uid).map(|()| Change::Done);
            operator_record::recorded(files, "kernel", &format!("forget {user}"), forget).map(drop)
        }
    }
}

fn load(config: &WrapperConfig) -> Result<()> {
    kernel::load(config, &wrapper_program()?, &enabled_users())
}

/// Returns whether the layer was loaded.
fn unload(files: &Files) -> Result<bool> {
    if !kernel_layer::is_loaded() {
        return kernel::unload();
    }
    let unload = || kernel::unload().map(|_| Change::Done);
    operator_record::recorded(files, "kernel", "unload", unload).map(|_| true)
}

/// Updates the layer's users for `enable`, since a user may run jobs before their next login.
pub fn refresh_users() -> Result<()> {
    if !kernel_layer::is_loaded() {
        return Ok(());
    }
    KernelMaps::open()?.set_users(&Files::default().wrapper()?, &enabled_users())
}

fn show(json: bool) -> Result<()> {
    let summary =
        if kernel_layer::is_loaded() { Some(KernelMaps::open()?.summary()) } else { None };
    if json {
        #[derive(serde::Serialize)]
        struct KernelStatus {
            loaded: bool,
            #[serde(flatten)]
            summary: Option<Summary>,
        }
        crate::output::print_json(&KernelStatus { loaded: summary.is_some(), summary });
        return Ok(());
    }
    let Some(summary) = summary else {
        outln!("the kernel layer is not loaded");
        return Ok(());
    };
    outln!("users         {}", base::text::sanitized(summary.users.join(" ")));
    outln!("denied        {} files, {} names", summary.denied_files, summary.denied_names);
    outln!("trusted_dirs  {}", if summary.trusted_dirs { "enforced" } else { "not set" });
    outln!("records lost  {}", summary.records_lost);
    Ok(())
}

/// Loads or unloads the layer, as the configuration says.
fn start(files: &Files) -> Result<()> {
    let config = files.wrapper()?;
    if config.kernel_layer() == KernelLayer::Off {
        return unload(files).map(drop);
    }
    match load(&config) {
        Err(error) if kernel_layer::is_loaded() => bail!("the earlier layer stays: {error}"),
        loaded => loaded,
    }
}

fn serve(files: &Files) -> Result<()> {
    // These signals are handled only between batches, so that no record is lost on exit.
    let stop_signals = SigSet::from_iter([Signal::SIGTERM, Signal::SIGINT]);
    let stop_signals = stop_signals.thread_block().and_then(|()| SignalFd::new(&stop_signals));
    let stop_signals = stop_signals.context("cannot wait for signals")?;
    let needs_boundary = || boundary::is_needed(files.wrapper().ok().as_ref());
    // Neither part waits for the other, or fails with it.
    let held = needs_boundary().then(|| holder::start(files));
    let loaded = start(files);
    let held = held.or_else(|| kernel_layer::is_loaded().then(|| holder::start(files)));
    let holds = matches!(held, Some(Ok(())));
    let mut faults = [loaded.err(), held.and_then(Result::err)].into_iter().flatten();
    if !holds && !kernel_layer::is_loaded() {
        return faults.next().map_or(Ok(()), Err).inspect(|()| system::notify_ready());
    }
    faults.for_each(|fault| tracing::error!("{fault}"));
    system::notify_ready();
    if kernel_layer::is_loaded() {
        forward(files, &stop_signals)?;
    }
    if holds && needs_boundary() {
        while descriptor::ready(&stop_signals, PollFlags::POLLIN, None).is_empty() {}
    }
    Ok(())
}

/// Passes the layer's records on and keeps its lists current, until it is unloaded or a signal comes.
fn forward(files: &Files, stop_signals: &SignalFd) -> Result<()> {
    let (mut forwarder, mut maps) = (EventForwarder::open()?, KernelMaps::open()?);
    let mut refresher = MapRefresher::new();
    let mut endpoint = files.endpoint().unwrap_or_default();
    let mut pause = Duration::ZERO;
    while descriptor::ready(stop_signals, PollFlags::POLLIN, Some(pause)).is_empty() {
        let mut either =
            [forwarder.as_fd(), stop_signals.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        let _ = poll(&mut either, descriptor::poll_timeout(Some(REFRESH)));
        let has_events = either[0].any() == Some(true) || maps.unreported_losses() > 0;
        pause = BATCH_DELAY;
        if has_events {
            // While the daemon is down, the events are safest in the kernel's ring buffer.
            if status::fetch(&endpoint).is_err() {
                endpoint = files.endpoint().unwrap_or(endpoint);
                pause = REFRESH / 2;
            } else if let Err(error) = forwarder.report(&endpoint, &mut maps) {
                tracing::error!("{error}");
            }
        }
        if !kernel_layer::is_loaded() {
            break;
        }
        if forwarder.is_stale() {
            (forwarder, maps) = (EventForwarder::open()?, KernelMaps::open()?);
        }
        refresher.run(files, &mut maps);
    }
    Ok(())
}

struct MapRefresher {
    lists_set: Instant,
    users_set: Instant,
    /// The text of the configuration at the last refresh of the users.
    text: Vec<u8>,
    /// The last error, so that it is logged only once. The maps stay as they were.
    last_error: Option<base::error::Error>,
}

impl MapRefresher {
    fn new() -> Self {
        Self {
            lists_set: Instant::now(),
            users_set: Instant::now(),
            text: Vec::new(),
            last_error: None,
        }
    }

    fn run(&mut self, files: &Files, maps: &mut KernelMaps) {
        if self.lists_set.elapsed() < REFRESH {
            return;
        }
        self.lists_set = Instant::now();
        let last_error = self.refresh(files, maps).err();
        if let Some(error) = last_error.as_ref().filter(|_| last_error != self.last_error) {
            tracing::error!("the kernel layer keeps its lists: {error}");
        }
        self.last_error = last_error;
    }

    fn refresh(&mut self, files: &Files, maps: &mut KernelMaps) -> Result<()> {
        let text = files.config_path().and_then(|path| fs::read(path).ok()).unwrap_or_default();
        let config = files.wrapper()?;
        // A file that an editor has just emptied or moved also reads as "off", so we do not unload.
        if config.kernel_layer() == KernelLayer::Off {
            bail!("kernel_layer is off now; `{RESTART_COMMAND}` unloads it");
        }
        maps.set_lists(&config, &wrapper_program()?)?;
        if text != self.text || self.users_set.elapsed() > REFRESH_USERS {
            maps.set_users(&config, &enabled_users())?;
            (self.text, self.users_set) = (text, Instant::now());
        }
        Ok(())
    }
}

pub fn inspect(findings: &mut Findings, config: &WrapperConfig) {
    let setting = config.kernel_layer();
    if kernel_layer::is_loaded() {
        // `sessionctl kernel run` holds this lock for as long as it runs.
        let is_unread =
            fs::File::open(kernel_layer::PINS).is_ok_and(|pins| pins.try_lock_shared().is_ok());
        if setting == KernelLayer::Off {
            findings
                .warn("the kernel layer is loaded, though kernel_layer is off", RESTART_COMMAND);
        } else if is_unread {
            findings.fail(
                "the kernel layer is loaded, but nothing passes on its records",
                RESTART_COMMAND,
            );
        } else {
            findings.ok("the kernel layer is loaded");
        }
        return;
    }
    let why_unavailable = match kernel::has_program() {
        true => kernel_layer::why_unavailable(),
        false => Some((kernel::LACKS_PROGRAM.into(), "install clang and build it again".into())),
    };
    let (cause, remedy) = match (setting, why_unavailable) {
        (KernelLayer::Off, None) => {
            return findings
                .ok("this host can have the kernel layer, which `kernel_layer` turns on");
        }
        (KernelLayer::Off, Some((cause, remedy))) => {
            return findings
                .ok(format_args!("the kernel layer is off, and {cause}; to have it, {remedy}"));
        }
        (_, Some(why_unavailable)) => why_unavailable,
        // Only root can see the pins.
        (_, None) if !nix::unistd::geteuid().is_root() => return,
        (_, None) => ("it is not loaded".into(), RESTART_COMMAND.into()),
    };
    if setting == KernelLayer::Required {
        findings.fail(
            format_args!("logins are refused for want of the kernel layer: {cause}"),
            &remedy,
        );
    } else {
        findings.warn(format_args!("logins are without the kernel layer: {cause}"), &remedy);
    }
}
