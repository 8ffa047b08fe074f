//! Starting a session. The shell is forked early and waits, under its filter, until all is in place.

use super::{
    LoginPlan,
    auth_info::AuthInfo,
    forwarded_agent,
    front::{FrontChannel, FrontMessage},
    kernel,
    reaper::Reaper,
    recording,
    shell_process::{self, InheritedProcessState},
    supervisor::{LOGOUT_TIMEOUT, Session, save_undelivered_records},
    tacacs_variables, time_limits,
};
use crate::{
    base::{
        error::{Context, Result},
        sync,
        text::sanitized,
    },
    command::wrapper_lists::WrapperLists,
    config::wrapper::Profile,
    host::{
        procfs::Process,
        registry::{Entry, Registry},
        root_files::terminal_name,
    },
    record::Record,
    rpc::{
        Client, RecordedBy, Revision, Source, id_prefix, now_micros,
        proto::{Event, Login, Outcome, Start, Verdict, event::What},
    },
    sys::{self, pidfd::PidFd, seccomp::Listener},
    wrapper::{
        agent::{self, Guard, Helpers},
        exec::{ExecSettings, Pipeline, verify::Tracer},
        privilege::{Privilege, drop_capabilities},
    },
};
use nix::unistd::{self, Pid};
use std::{io::Write, os::unix::net::UnixStream, sync::Arc};

pub fn start(
    plan: &mut LoginPlan,
    process_state: InheritedProcessState,
    front: &FrontChannel,
) -> Result<Session> {
    let mut registry =
        if plan.privilege == Privilege::None { Registry::personal() } else { Registry::system() };
    let agent_rules = forwarded_agent::load_rules(plan)?;
    plan.privilege.protect_supervisor(plan.identity.credentials.uid == 0)?;
    nix::sys::prctl::set_child_subreaper(true).context("cannot become a subreaper")?;
    let forwarded = forwarded_agent::take(plan, agent_rules, &registry);
    let upstream = forwarded.as_ref().map(|forwarded| &forwarded.upstream);
    let endpoints = recording::interpose(plan)?;
    let LoginPlan { settings, identity, .. } = &*plan;
    let rulesets = shell_process::rulesets(settings)?;

    let (mut to_child, to_supervisor) = UnixStream::pair().context("cannot start")?;
    let Some(shell) = sys::process::fork().context("cannot start the shell")? else {
        drop(to_child);
        shell_process::run(plan, &process_state, to_supervisor, &rulesets, endpoints.as_ref())
    };
    drop(to_supervisor);
    let mut entry = describe(plan, upstream)?;
    kernel::enter(plan, &entry.id, shell)?;
    if let Some(endpoints) = &endpoints {
        entry.terminal = endpoints.terminal().map(|(_, path)| path.clone());
    }
    detach_from_login()?;
    let client = Arc::new(connect(plan, &entry)?);
    let exec_settings = ExecSettings {
        profile: settings.profile,
        smart_allow_lockdown: settings.config.profile.smart_allow_lockdown,
        verify: settings.verify,
        debuggers: settings.debuggers,
        user: identity.credentials.clone(),
        lists: WrapperLists::new(
            identity.credentials.uid,
            &settings.config,
            settings.allowlist.clone(),
        ),
    };
    let Ok(Some((_, Some(listener)))) = sys::descriptor::receive(&to_child) else {
        bail!("the session did not start")
    };
    check_reach(shell, plan)?;
    let sockets =
        upstream.is_some().then(|| agent::Sockets::bind(&registry, identity)).transpose()?;
    // Threads inherit their capabilities, so this comes before the first of them.
    drop_capabilities()?;
    let uploader = client.clone();
    sync::spawn("courier", move || uploader.deliver_forever()).context("cannot start")?;
    let admission = admit(plan, &client)?;
    let terminal = time_limits::terminal_of(endpoints.as_ref());
    let relay = recording::start(endpoints, plan, &client)?;

    if let Err(error) = registry.prepare().and_then(|()| registry.add(&entry)) {
        tracing::warn!("this session will not be listed: {error}");
    }
    let reaper = Arc::new(Reaper::new(shell)?);
    time_limits::enforce(&admission, shell, terminal, settings.on_shell_exit)?;
    let told = reaper.clone();
    let tracer = Tracer::new(move |pid, status| told.collected_elsewhere(pid, status));
    let pipeline = Arc::new(
        Pipeline::new(exec_settings, client, tracer, upstream.is_some()).context("cannot start")?,
    );
    let watcher = pipeline.clone();
    sync::spawn("exits", move || watcher.exits.run()).context("cannot start")?;
    let listener = Listener(listener);
    listener.enable_same_cpu_wakeup();
    pipeline.serve(listener.into()).context("cannot start")?;
    let guard = match (forwarded, sockets) {
        (Some(forwarded), Some(sockets)) => {
            let helpers = Helpers {
                pipeline: pipeline.clone(),
                identity: identity.clone(),
                rulesets: rulesets.into(),
            };
            Some(Guard::start(
                forwarded,
                sockets,
                settings.config.agent.clone(),
                registry.clone(),
                entry.clone(),
                helpers,
            )?)
        }
        _ => None,
    };
    let session = Session {
        pipeline,
        reaper,
        shell: PidFd::open(shell).context("cannot start")?,
        shell_leads_session: process_state.leads_session,
        registry,
        entry,
        guard,
        relay,
    };
    tracing::info!(
        "session {} of {} in the {} profile",
        session.entry.id,
        identity.name,
        settings.profile
    );
    process_state.release_connection(plan.verbose);
    front.send(FrontMessage::Started(shell));
    let _ = to_child.write_all(&[1]);
    Ok(session)
}

fn describe(plan: &LoginPlan, upstream: Option<&agent::Upstream>) -> Result<Entry> {
    Ok(Entry {
        id: id_prefix(unistd::geteuid().as_raw()) + &crate::host::registry::random_id::<8>()?,
        user: plan.identity.name.clone(),
        uid: plan.identity.credentials.uid,
        pid: Pid::this().as_raw(),
        pid_started: Process::current()
            .stat()
            .context("/proc must be that of this PID namespace")?
            .started,
        started: Record::timestamp(now_micros()),
        profile: plan.settings.profile.to_string(),
        port: plan.settings.port.clone(),
        remote_address: plan.settings.remote_address.clone(),
        by_sshd: plan.origin.sshd.is_some(),
        terminal: terminal_name(std::io::stdin()).map(|name| name.to_path_buf()),
        agent: upstream.map(|upstream| upstream.listing.clone()),
    })
}

/// The terminal's signals, the working directory and the limits are the session's, not ours.
pub fn detach_from_login() -> Result<()> {
    unistd::setsid().and_then(|_| unistd::chdir("/")).context("cannot leave the session")?;
    sys::process::raise_limits();
    Ok(())
}

fn connect(plan: &LoginPlan, entry: &Entry) -> Result<Client> {
    let LoginPlan { settings, launch, identity, .. } = plan;
    let unless_the_name =
        |other: &String| if *other == identity.name { String::new() } else { other.clone() };
    let auth_info = AuthInfo::find(plan);
    let login = Login {
        session: entry.id.clone(),
        user: entry.user.clone(),
        port: entry.port.clone(),
        remote_address: entry.remote_address.clone(),
        privilege_level: settings.privilege_level,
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
        revision: Revision::Current as u32,
        recording: settings
            .recording
            .as_ref()
            .map(|options| options.mode.to_string())
            .unwrap_or_default(),
        auth_info: auth_info.lines,
        auth_info_is_from_pam: auth_info.is_from_pam,
        claimed_command: launch.claimed_command.clone(),
        socket_address: settings
            .socket_address
            .clone()
            .filter(|address| *address != entry.remote_address)
            .unwrap_or_default(),
    };
    Client::new(
        settings.endpoint.clone(),
        settings.trust,
        login,
        settings.timeout,
        settings.fail_open,
    )
}

/// Finds out now, rather than at the first command, whether the kernel lets us do our job.
fn check_reach(shell: Pid, plan: &LoginPlan) -> Result<()> {
    if plan.settings.verify {
        sys::ptrace::probe(shell).map_err(|errno| {
            error!(
                "the {} profile verifies each exec with ptrace, which is forbidden here ({errno}); \
                 only `verify = false` in the configuration runs without it",
                plan.settings.profile
            )
        })?;
    }
    Process(shell)
        .open("mem")
        .map(drop)
        .context("cannot read the session's memory (is kernel.yama.ptrace_scope 3?)")
}

fn admit(plan: &LoginPlan, client: &Client) -> Result<Verdict> {
    let start = client.event(What::Start(Start {}));
    if plan.settings.profile == Profile::Audit {
        client.record(Event { outcome: Outcome::WouldDeny.into(), ..start });
        return Ok(Verdict::default());
    }
    let verdict = client.ask(&start, RecordedBy::Daemon);
    if !verdict.allows() {
        client.flush(LOGOUT_TIMEOUT);
        save_undelivered_records(plan, client);
        bail!("session refused: {}", verdict.reason());
    }
    if verdict.is_from(Source::FailPolicy) || verdict.is_from(Source::Rescue) {
        tracing::warn!(
            "authorization service unavailable ({}); commands are permitted meanwhile",
            sanitized(&verdict.message)
        );
    }
    Ok(verdict)
}
