//! The process that becomes the user's shell. It has to start out exactly as it would under sshd.

use super::{limits::CallerLimits, plan::LoginPlan, settings::Settings};
use crate::{
    privilege::{Privilege, has},
    terminal::Endpoints,
};
use base::{
    error::{Context, Result},
    logging::print_error,
};
use config::{
    wrapper::OnShellExit,
    wrapper_flags::{FAILURE, PROGRAM},
};
use host::{
    filter::{self, ConfinedCalls, LoginMounts},
    root_files::RootPath,
    trusted_dirs,
    writable_dirs::{self, Enforcement},
};
use nix::{
    errno::Errno,
    sys::{
        signal::{SigSet, SigmaskHow, Signal},
        stat::{Mode, umask},
    },
    unistd::{self, Pid, getsid, setsid},
};
use std::{
    fs::File,
    io::Read,
    os::{
        fd::{OwnedFd, RawFd},
        unix::net::UnixStream,
    },
};
use sys::{
    descriptor,
    process::{self, Disposition, set_disposition},
};

/// The process state that the wrapper inherited, saved for the shell.
pub struct InheritedProcessState {
    descriptors: Vec<RawFd>,
    mask: SigSet,
    on_child_exit: Disposition,
    umask: Mode,
    limits: CallerLimits,
    /// The wrapper led a session, as sshd's child does, and the shell is to lead one instead.
    pub leads_session: bool,
    terminal: Option<File>,
}

/// The signals to block. Job-control signals are left out, so that they stop the front too.
pub fn blocked_signals() -> SigSet {
    let mut signals = SigSet::all();
    [Signal::SIGTSTP, Signal::SIGTTIN, Signal::SIGTTOU]
        .into_iter()
        .for_each(|signal| signals.remove(signal));
    signals
}

impl InheritedProcessState {
    pub fn take(
        mut descriptors: Vec<RawFd>,
        limits: CallerLimits,
        settings: &Settings,
    ) -> Result<Self> {
        descriptors.retain(|fd| *fd > 2);
        // With `wait`, the front keeps the terminal. A shim's other children also need it.
        let leads_session = getsid(None) == Ok(Pid::this())
            && settings.supervision.on_shell_exit != OnShellExit::Wait
            && matches!(process::wait(None, libc::WNOHANG | libc::WNOWAIT), Err(Errno::ECHILD));
        // A recorded shell gets a new terminal, and the front keeps this one to notice resizes.
        let mut terminal = None;
        if leads_session && settings.recording.is_none() {
            terminal = RootPath::fixed("/dev/tty").open_to_read_and_write().ok();
        }
        if let Some(terminal) = &terminal {
            // The kernel treats the release as a hang-up, and sends us `SIGHUP`.
            let on_hangup = set_disposition(libc::SIGHUP, Disposition::Ignore);
            descriptor::release_terminal(terminal).context("cannot hand over the terminal")?;
            set_disposition(libc::SIGHUP, on_hangup);
        }
        Ok(Self {
            descriptors,
            mask: blocked_signals()
                .thread_swap_mask(SigmaskHow::SIG_BLOCK)
                .context("cannot block signals")?,
            on_child_exit: set_disposition(libc::SIGCHLD, Disposition::ExitsOnly),
            umask: umask(Mode::from_bits_truncate(0o022)),
            limits,
            leads_session,
            terminal,
        })
    }

    /// Closes the connection's descriptors in a process that is not the shell. sshd waits until
    /// the last copy is closed. The terminal stays open until `self` is dropped.
    pub fn close_connection(&self, keep_stderr: bool) {
        descriptor::close_inherited(&self.descriptors);
        if let Ok(null) = RootPath::fixed("/dev/null").open_to_read_and_write() {
            let _ = (unistd::dup2_stdin(&null), unistd::dup2_stdout(&null));
        }
        if !keep_stderr {
            close_stderr();
        }
    }
}

pub fn close_stderr() {
    base::logging::divert_to_syslog();
    // Standard output is /dev/null by now.
    let _ = unistd::dup2_stderr(std::io::stdout());
}

/// The Landlock rulesets for the shell, and for the helpers that run beside it.
pub fn rulesets(settings: &Settings) -> Result<Vec<OwnedFd>> {
    let mut rulesets = Vec::new();
    if !settings.config.trusted_dirs.is_empty() {
        rulesets.push(trusted_dirs::ruleset(&settings.config.trusted_dirs)?);
    }
    if let Some(dirs) = &settings.writable_dirs {
        let mut enforcement = Enforcement::LandlockAndMounts;
        if !has(caps::Capability::CAP_SYS_ADMIN) {
            tracing::warn!("without CAP_SYS_ADMIN, writable_dirs does not guard modes and times");
            enforcement = Enforcement::LandlockAlone;
        }
        rulesets.push(writable_dirs::ruleset(dirs, enforcement)?);
    }
    Ok(rulesets)
}

pub fn run(
    plan: &mut LoginPlan,
    process_state: &InheritedProcessState,
    supervisor: UnixStream,
    rulesets: &[OwnedFd],
    endpoints: Option<&Endpoints>,
) -> ! {
    match prepare(plan, process_state, supervisor, rulesets, endpoints) {
        Ok(true) => plan.launch.exec(),
        Ok(false) => {}
        Err(error) => print_error(PROGRAM, error),
    }
    process::exit_now(FAILURE)
}

/// tmux has one server for each uid, and its windows run in the login that has started it.
fn keep_tmux_apart(plan: &mut LoginPlan, person: &str) {
    let name = format!("tmux-{}-{}", plan.identity.credentials.uid, host::registry::digest(person));
    let dir = RootPath::fixed("/tmp").entry(&name);
    // If that fails, tmux must fail too, and not fall back to the others' server.
    let dir = if dir.make_directory(0o700).is_ok() { dir } else { RootPath::fixed("/dev/null") };
    plan.launch.environment.set("TMUX_TMPDIR", host::paths::to_bytes(&dir));
}

/// Prepares the process for its exec. Returns whether the supervisor told it to start.
fn prepare(
    plan: &mut LoginPlan,
    process_state: &InheritedProcessState,
    mut supervisor: UnixStream,
    rulesets: &[OwnedFd],
    endpoints: Option<&Endpoints>,
) -> Result<bool> {
    // In the old session, /dev/tty would bypass the recording.
    if process_state.leads_session || endpoints.is_some() {
        setsid().context("cannot start a session")?;
        let inner = endpoints.and_then(Endpoints::terminal).map(|(terminal, _)| terminal);
        if let Some(terminal) = inner.or(process_state.terminal.as_ref()) {
            descriptor::take_terminal(terminal).context("cannot take the terminal")?;
        }
    }
    // `no_new_privs` breaks sudo, but only `CAP_SYS_ADMIN` can install a filter without it.
    let no_new_privs = !has(caps::Capability::CAP_SYS_ADMIN);
    if no_new_privs && plan.privilege != Privilege::None {
        tracing::warn!("root lacks CAP_SYS_ADMIN here, so sudo will not work in this session");
    }
    let writable_dirs = plan.settings.writable_dirs.as_ref().filter(|_| !no_new_privs);
    let mounts = match writable_dirs {
        Some(dirs) => writable_dirs::remount(dirs).map(|()| LoginMounts::ReadOnly)?,
        None => LoginMounts::Ordinary,
    };
    let mut may_confine = [0];
    if supervisor.read_exact(&mut may_confine).is_err() {
        return Ok(false);
    }
    let confined_calls = ConfinedCalls::for_login(may_confine != [0]);
    filter::confine(
        &supervisor,
        rulesets,
        plan.settings.debuggers,
        mounts,
        confined_calls,
        no_new_privs,
    )
    .map_err(|errno| match errno {
        Errno::EBUSY => error!(
            "another seccomp supervisor, such as a container runtime's, has this process already"
        ),
        _ => error!("cannot install the seccomp filter, which needs Linux 5.10 or later: {errno}"),
    })?;
    if plan.settings.gate_forbids_privilege {
        nix::sys::prctl::set_no_new_privs().context("cannot close the gate")?;
    }
    plan.identity.switch_permanently()?;
    if writable_dirs.is_some() {
        writable_dirs::enter_directory_again();
    }
    let (go, mut person) = (supervisor.read_exact(&mut [0]).is_ok(), String::new());
    if supervisor.read_to_string(&mut person).is_ok() && !person.is_empty() {
        keep_tmux_apart(plan, &person);
    }
    if let Some(endpoints) = endpoints {
        endpoints.install().context("cannot record this login")?;
    }
    umask(process_state.umask);
    process_state.limits.restore()?;
    set_disposition(libc::SIGCHLD, process_state.on_child_exit);
    process_state.mask.thread_set_mask().context("cannot unblock signals")?;
    Ok(go)
}
