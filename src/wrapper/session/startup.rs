//! Starts a session. The shell's process is forked early, and waits under its filter until the
//! supervisor is ready.

use super::{
    auth_info::AuthInfo,
    forwarded_agent,
    front::{FrontChannel, FrontMessage},
    kernel, network,
    origin::LoginName,
    plan::LoginPlan,
    reaper::Reaper,
    recording,
    shell_process::{self, InheritedProcessState},
    supervision::Supervision,
    supervisor::Session,
    tacacs_variables, time_limits,
    tmux_links::TmuxLinks,
    undelivered::{LOGOUT_TIMEOUT, save_undelivered_records},
};
use crate::{
    agent::{self, Guard, GuardedAgent, Helpers},
    exec::{ExecSettings, Pipeline, verify::Tracer},
    privilege::{Privilege, drop_capabilities},
    rescue_use,
    terminal::Endpoints,
};
use base::{
    error::{Context, Result},
    logging::print_error,
    sync,
    text::sanitized,
};
use command::wrapper_lists::WrapperLists;
use config::wrapper_flags::{FAILURE, PROGRAM};
use host::{
    filter::ConfinedCalls,
    procfs::Process,
    registry::{LoginEntry, Registry},
    root_files::terminal_name,
    selinux, sshd,
};
use nix::unistd::{self, Pid};
use rpc::{
    Client, REVISION, RecordedBy, Source, id_prefix, now_micros,
    proto::{Event, Login, Outcome, Start, Verdict, event::What},
};
use std::{
    io::{self, Write},
    os::{
        fd::OwnedFd,
        unix::{net::UnixStream, process::ExitStatusExt},
    },
    process::ExitStatus,
    sync::Arc,
    time::Duration,
};
use sys::{pidfd::PidFd, process::exit_now, seccomp::Listener};

/// How long a login that needs no verdict waits for a daemon that hangs.
const PERSON_TIMEOUT: Duration = Duration::from_millis(500);

/// What the supervisor sets up while it still has all of root's capabilities.
struct PrivilegedSetup {
    shell: Pid,
    /// The shell's process waits for a byte on this socket before it installs its filter, and for
    /// another, with any person's name after it, before its exec.
    to_shell: UnixStream,
    registry: Registry,
    entry: LoginEntry,
    client: Arc<Client>,
    lists: WrapperLists,
    rulesets: Vec<OwnedFd>,
    endpoints: Option<Endpoints>,
    agent: Option<(GuardedAgent, agent::Sockets)>,
}

/// The main function of the supervisor's process.
pub fn run(mut plan: LoginPlan, process_state: InheritedProcessState, front: FrontChannel) -> ! {
    match start(&mut plan, process_state, &front) {
        Ok(session) => session.supervise(&plan, front),
        Err(error) => {
            print_error(PROGRAM, error);
            if let Some(user) = selinux::confined_user() {
                let hint = "which may be the cause; `sessionctl doctor` says more";
                print_error(PROGRAM, error!("SELinux confines this login as {user}, {hint}"));
            }
            // The shell's process has seen its socket close, and exits.
            let _ = sys::process::wait(None, 0);
            front.send(FrontMessage::Finished(ExitStatus::from_raw(i32::from(FAILURE) << 8)));
        }
    }
    exit_now(0)
}

fn start(
    plan: &mut LoginPlan,
    process_state: InheritedProcessState,
    front: &FrontChannel,
) -> Result<Session> {
    let setup = set_up_as_root(plan, &process_state)?;
    // Threads inherit their capabilities, so this comes before the first thread is started.
    drop_capabilities(!setup.rulesets.is_empty())?;
    let (session, mut to_shell) = start_services(plan, setup, process_state.leads_session)?;
    let (user, profile) = (&plan.identity.name, plan.settings.supervision.profile);
    tracing::info!("session {} of {user} in the {profile} profile", session.entry.id);
    process_state.close_connection(plan.verbose);
    front.send(FrontMessage::Started(session.reaper.shell));
    let person = session.entry.person.as_deref().unwrap_or_default();
    let _ = to_shell.write_all(&[&[1], person.as_bytes()].concat());
    let _ = to_shell.shutdown(std::net::Shutdown::Write);
    Ok(session)
}

/// Forks the shell's process, and does all else that needs root. It starts no thread, and does not
/// talk to the daemon.
fn set_up_as_root(
    plan: &mut LoginPlan,
    process_state: &InheritedProcessState,
) -> Result<PrivilegedSetup> {
    let registry =
        if plan.privilege == Privilege::None { Registry::personal() } else { Registry::system() };
    network::check(plan)?;
    let agent_rules = forwarded_agent::load_rules(plan)?;
    plan.privilege.protect_supervisor(plan.identity.credentials.uid == 0)?;
    nix::sys::prctl::set_child_subreaper(true).context("cannot become a subreaper")?;
    let forwarded = agent_rules.and_then(|rules| forwarded_agent::take(plan, rules, &registry));
    let endpoints = recording::interpose(plan)?;
    let rulesets = shell_process::rulesets(&plan.settings)?;

    let (to_shell, to_supervisor) = UnixStream::pair().context("cannot start")?;
    let Some(shell) = sys::process::fork().context("cannot start the shell")? else {
        drop(to_shell);
        shell_process::run(plan, process_state, to_supervisor, &rulesets, endpoints.as_ref())
    };
    drop(to_supervisor);
    let LoginPlan { settings, identity, .. } = &*plan;

    let mut entry = describe(plan, forwarded.as_ref().map(|forwarded| &forwarded.upstream))?;
    kernel::enter(plan, &entry.id, shell)?;
    if let Some(endpoints) = &endpoints {
        entry.terminal = endpoints.terminal().map(|(_, path)| path.clone());
    }
    detach_from_login()?;
    let client = Arc::new(new_client(plan, &entry)?);
    let lists =
        WrapperLists::new(identity.credentials.uid, &settings.config, settings.allowlist.clone());
    let agent = match forwarded {
        Some(forwarded) => Some((forwarded, agent::Sockets::bind(&registry, identity)?)),
        None => None,
    };
    Ok(PrivilegedSetup {
        shell,
        to_shell,
        registry,
        entry,
        client,
        lists,
        rulesets,
        endpoints,
        agent,
    })
}

/// Gets the verdict on the login, and starts the threads that serve it.
fn start_services(
    plan: &LoginPlan,
    setup: PrivilegedSetup,
    shell_leads_session: bool,
) -> Result<(Session, UnixStream)> {
    let PrivilegedSetup { shell, client, mut registry, mut entry, endpoints, agent, .. } = setup;
    let LoginPlan { settings, identity, .. } = plan;
    let sender = client.clone();
    sync::spawn("records", move || sender.deliver_forever()).context("cannot start")?;
    let verdict = authorize_login(plan, &client)?;
    let (later, unnamed) = (registry.clone(), entry.clone());
    entry.person = client.person_or_later(move |name| {
        let _ = later.clone().add(&LoginEntry { person: Some(name.into()), ..unnamed.clone() });
    });
    let listener = install_filter(&setup.to_shell, verdict.may_confine)?;
    check_access_to_shell(shell, plan)?;
    rescue_use::record_noted(&client);
    let terminal = time_limits::terminal_of(endpoints.as_ref());
    let relay = recording::start(endpoints, plan, &client)?;
    if let Err(error) = registry.prepare().and_then(|()| registry.add(&entry)) {
        tracing::warn!("this session will not be listed: {error}");
    }
    let reaper = Arc::new(Reaper::new(shell)?);
    time_limits::enforce(&verdict, shell, terminal, settings.supervision.on_shell_exit)?;

    let tmux_links = TmuxLinks::new(client.clone(), registry.clone());
    let streams = relay.as_ref().and_then(|relay| relay.streams.clone());
    let exec_settings = ExecSettings {
        profile: settings.supervision.profile,
        smart_allow_lockdown: settings.config.profile.smart_allow_lockdown,
        verify: settings.supervision.verify,
        debuggers: settings.debuggers,
        user: identity.credentials.clone(),
        home: identity.home.clone(),
        has_landlock: !setup.rulesets.is_empty(),
        confined_calls: ConfinedCalls::for_login(verdict.may_confine),
        lists: setup.lists,
        keeps_argv: agent.is_some(),
        before_start: Box::new(move |process, exec| {
            tmux_links.note_exec(process, exec);
            streams.iter().for_each(|streams| streams.note_exec(process, exec));
        }),
    };
    let pipeline =
        serve_execs(exec_settings, client, listener, reaper.clone()).context("cannot start")?;
    let guard = agent.map(|(forwarded, sockets)| {
        let (pipeline, rulesets) = (pipeline.clone(), setup.rulesets.into());
        let helpers = Helpers { pipeline, identity: identity.clone(), rulesets };
        let config = settings.config.agent.clone();
        Guard::start(forwarded, sockets, config, registry.clone(), entry.clone(), helpers)
    });
    let (guard, shell) = (guard.transpose()?, PidFd::open(shell).context("cannot start")?);
    let session =
        Session { pipeline, reaper, shell, shell_leads_session, registry, entry, guard, relay };
    Ok((session, setup.to_shell))
}

/// Has the shell's process install the filter, and returns its listener.
fn install_filter(mut to_shell: &UnixStream, may_confine: bool) -> Result<Listener> {
    let _ = to_shell.write_all(&[may_confine.into()]);
    match sys::descriptor::receive(to_shell) {
        Ok(Some((_, Some(listener)))) => Ok(Listener(listener)),
        _ => bail!("the session did not start"),
    }
}

fn serve_execs(
    settings: ExecSettings,
    client: Arc<Client>,
    listener: Listener,
    reaper: Arc<Reaper>,
) -> io::Result<Arc<Pipeline>> {
    let tracer = Tracer::new(move |pid, status| reaper.collected_elsewhere(pid, status));
    let pipeline = Arc::new(Pipeline::new(settings, client, tracer)?);
    let watcher = pipeline.clone();
    sync::spawn("exits", move || watcher.exits.run())?;
    listener.enable_same_cpu_wakeup();
    pipeline.serve(listener)?;
    Ok(pipeline)
}

fn describe(plan: &LoginPlan, upstream: Option<&agent::Upstream>) -> Result<LoginEntry> {
    Ok(LoginEntry {
        id: id_prefix(unistd::geteuid().as_raw()) + &host::registry::random_id::<8>()?,
        user: plan.identity.name.clone(),
        uid: plan.identity.credentials.uid,
        pid: Pid::this().as_raw(),
        pid_started: Process::current()
            .stat()
            .context("/proc must be that of this PID namespace")?
            .started,
        started: format!("{:.6}", jiff::Timestamp::now()),
        profile: plan.settings.supervision.profile.to_string(),
        port: plan.settings.port.clone(),
        remote_address: plan.settings.remote_address.clone(),
        by_sshd: plan.origin.sshd.is_some(),
        terminal: terminal_name(std::io::stdin()).map(|name| name.to_path_buf()),
        agent: upstream.map(|upstream| upstream.listing.clone()),
        revision: REVISION,
        ssh_user: match &plan.origin.name {
            LoginName::InTitle(name) => Some(name.clone()),
            LoginName::InEnvironment => Some(plan.identity.name.clone()),
            LoginName::Unknown => sshd::monitor_above(Process::current()).map(|(_, name)| name),
        },
        person: None,
    })
}

/// Detaches this process from the login's terminal signals and working directory.
pub fn detach_from_login() -> Result<()> {
    unistd::setsid().and_then(|_| unistd::chdir("/")).context("cannot leave the session")
}

fn new_client(plan: &LoginPlan, entry: &LoginEntry) -> Result<Client> {
    let LoginPlan { settings, launch, identity, .. } = plan;
    let unless_the_name =
        |other: &String| if *other == identity.name { String::new() } else { other.clone() };
    let auth_info = AuthInfo::find(plan);
    let socket_address = settings.socket_address.clone().filter(|one| *one != entry.remote_address);
    let login = Login {
        session: entry.id.clone(),
        user: entry.user.clone(),
        port: entry.port.clone(),
        remote_address: entry.remote_address.clone(),
        privilege_level: settings.supervision.privilege_level,
        original_command: launch.original_command.clone(),
        profile: entry.profile.clone(),
        started_micros: now_micros(),
        group_ids: identity.group_ids(),
        typed_user: unless_the_name(&identity.typed_name),
        account: unless_the_name(&identity.account),
        kind: plan.origin.kind.to_string(),
        authentication: auth_info.method().into(),
        passed_on: tacacs_variables::passed_on(plan),
        enforces_limits: true,
        reports_exits: true,
        revision: REVISION,
        recording: settings.recording.iter().map(|options| options.mode.word()).collect(),
        auth_info: auth_info.lines,
        auth_info_is_from_pam: auth_info.is_from_pam,
        is_rescue_user: settings.is_rescue_user,
        claimed_command: launch.claimed_command.clone(),
        socket_address: socket_address.unwrap_or_default(),
        person: String::new(),
        is_offline: settings.is_offline,
    };
    let Supervision { endpoint, timeout, fail_open, .. } = &settings.supervision;
    Client::new(endpoint.clone(), settings.trust, login, *timeout, *fail_open)
}

/// Checks now, rather than at the first command, that we can trace the shell and read its memory.
fn check_access_to_shell(shell: Pid, plan: &LoginPlan) -> Result<()> {
    if plan.settings.supervision.verify {
        sys::ptrace::probe(shell).map_err(|errno| {
            error!(
                "the {} profile verifies each exec with ptrace, which is forbidden here ({errno}); \
                 only `verify = false` in the configuration runs without it",
                plan.settings.supervision.profile
            )
        })?;
    }
    Process(shell)
        .open("mem")
        .map(drop)
        .context("cannot read the session's memory (is kernel.yama.ptrace_scope 3?)")
}

fn authorize_login(plan: &LoginPlan, client: &Client) -> Result<Verdict> {
    let start = client.event(What::Start(Start {}));
    if plan.settings.supervision.profile.only_records() {
        // The answer names the person behind a shared account.
        client.daemon_answers(PERSON_TIMEOUT.min(client.timeout));
        client.record(Event { outcome: Outcome::WouldDeny.into(), ..start });
        return Ok(Verdict::default());
    }
    let verdict = client.ask(&start, RecordedBy::Daemon);
    if !verdict.allows() {
        client.flush(LOGOUT_TIMEOUT);
        save_undelivered_records(plan, client);
        bail!("session refused: {}", verdict.reason().trim_start_matches("refused: "));
    }
    rescue_use::note_verdict(client, &verdict, b"the login");
    if verdict.is_from(Source::FailPolicy) || verdict.is_from(Source::Rescue) {
        tracing::warn!(
            "authorization service unavailable ({}); commands are permitted meanwhile",
            sanitized(&verdict.message)
        );
    }
    Ok(verdict)
}
