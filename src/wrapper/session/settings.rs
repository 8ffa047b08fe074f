//! Combines the flags with the configuration. A user's flag cannot weaken root's settings.

use super::{
    client_address, flag_policy::FlagPolicy, gate, launch::Launch, origin::LoginOrigin,
    recording_options, user_config::UserConfig,
};
use crate::wrapper::trusted_files;
use crate::{
    base::{
        error::{Context, Result},
        file,
        values::{AbsolutePath, Bounded},
    },
    config::{
        self, allowlist,
        profile::{ExecTraits, Profile},
        wrapper::{DEFAULT_AGENT_POLICY, DEFAULT_PATH, FailPolicy, OnShellExit, WrapperConfig},
        wrapper_flags::WrapperFlags,
    },
    host::{accounts, filter::Debuggers, paths::PathWalk, writable_dirs},
    rpc::{Endpoint, Source, Trust},
    wrapper::{
        privilege::{Identity, Privilege},
        terminal::RecordingOptions,
    },
};
use nix::unistd::{AccessFlags, access};
use std::{cell::LazyCell, path::PathBuf, time::Duration};

pub struct Settings {
    pub endpoint: Endpoint,
    pub trust: Trust,
    /// Why execs are permitted during an outage of the daemon. `None` if they are denied.
    pub fail_open: Option<Source>,
    pub is_rescue_user: bool,
    pub timeout: Duration,
    pub privilege_level: u32,
    pub port: String,
    pub remote_address: String,
    /// The address at the other end of sshd's socket, which `--rem-addr` can differ from.
    pub socket_address: Option<String>,
    /// Whether a flag has weakened the login of a user to whom the gate applies.
    pub gate_forbids_privilege: bool,
    pub profile: Profile,
    pub allowlist: Vec<PathBuf>,
    pub verify: bool,
    /// Whether the session's processes may trace each other.
    pub debuggers: Debuggers,
    pub on_shell_exit: OnShellExit,
    pub recording: Option<RecordingOptions>,
    /// `None` where there is no restriction.
    pub writable_dirs: Option<Vec<AbsolutePath>>,
    /// `None` for the default file, which need not exist.
    pub agent_policy: Option<PathBuf>,
    /// The configuration, for the keys that no flag overrides.
    pub config: WrapperConfig,
}

pub fn load_config(flags: &WrapperFlags, privilege: Privilege) -> Result<WrapperConfig> {
    let default = file::if_present(DEFAULT_PATH);
    if let Some(named) = &flags.config {
        trusted_files::check_named(named, privilege)?;
        // Otherwise a user could disable the configuration by naming any empty root-owned file.
        if privilege == Privilege::Setuid
            && default.is_some()
            && !trusted_files::is_in_config_directory(named)
        {
            bail!(
                "--config may only name a file in {} while {DEFAULT_PATH} exists",
                config::DIRECTORY
            );
        }
    }
    flags.config.as_deref().or(default).map_or_else(
        || Ok(WrapperConfig::default()),
        |path| trusted_files::load(path, privilege, WrapperConfig::parse),
    )
}

impl Settings {
    pub fn new(
        flags: &WrapperFlags,
        config: WrapperConfig,
        privilege: Privilege,
        origin: &LoginOrigin,
        identity: &Identity,
        user_config: UserConfig,
        launch: &Launch,
    ) -> Result<Self> {
        let flag_policy =
            FlagPolicy { privilege, by_sshd: origin.sshd.is_some(), weakening: Default::default() };
        let service_user = config
            .service_user
            .as_deref()
            .map(accounts::existing)
            .transpose()
            .context("service_user")?;
        let fail_policy = flag_policy.choose(
            "fail-policy",
            flags.fail_policy,
            config.fail_policy,
            FailPolicy::Closed,
            |flag, configured_value| *flag == FailPolicy::Closed || flag == configured_value,
        )?;
        let fail_open = match fail_policy {
            FailPolicy::Open => Some(Source::FailPolicy),
            FailPolicy::Closed => user_config.is_rescue_user.then_some(Source::Rescue),
        };
        // A short timeout lets a user cause an outage, of the daemon or of its servers.
        let timeout = flag_policy.choose(
            "authorization-timeout-ms",
            flags.authorization_timeout_ms,
            config.authorization_timeout_ms,
            Bounded(5000),
            |flag, configured_value| flag >= configured_value,
        )?;
        let level = flag_policy.choose(
            "privilege-level",
            flags.privilege_level,
            config.privilege_level,
            Bounded(1),
            |flag, configured_value| flag <= configured_value,
        )?;
        let profile = flag_policy.choose(
            "profile",
            flags.profile,
            user_config.profile,
            Profile::STRICTEST,
            |flag, configured_value| *flag == Profile::STRICTEST || flag == configured_value,
        )?;
        // A user could also cause an outage by naming a daemon that does not exist.
        let may_choose = config.service_endpoint.is_none()
            && fail_open.is_none()
            && profile == Profile::STRICTEST;
        let endpoint = flag_policy.choose(
            "service-endpoint",
            flags.service_endpoint.clone(),
            config.service_endpoint.clone(),
            Endpoint::default(),
            |flag, configured_value| {
                flag == configured_value || (may_choose && user_can_connect(flag))
            },
        )?;
        let usual = if flag_policy.by_sshd || launch.is_shell {
            OnShellExit::Detach
        } else {
            OnShellExit::Wait
        };
        let on_shell_exit = flag_policy.choose(
            "on-shell-exit",
            flags.on_shell_exit,
            config.on_shell_exit,
            usual,
            |flag, configured_value| {
                *configured_value != OnShellExit::Kill || flag == configured_value
            },
        )?;

        let listed = flag_policy.choose_file(
            "allowlist",
            flags.allowlist.as_deref(),
            config.allowlist.as_deref(),
        )?;
        let allowlist = listed
            .map(|path| trusted_files::load(&path, privilege, allowlist::parse))
            .transpose()?
            .unwrap_or_default();
        let default_agent_policy =
            flags.agent_policy.as_ref().and_then(|_| file::if_present(DEFAULT_AGENT_POLICY));
        let agent_policy = flag_policy.choose_file(
            "agent-policy",
            flags.agent_policy.as_deref(),
            config.agent_policy.as_deref().or(default_agent_policy),
        )?;
        let outlasts_outages = fail_policy == FailPolicy::Open || profile.only_records();
        let recording =
            recording_options::of_recording(&user_config, origin, launch, outlasts_outages)?;
        let environment = &launch.environment;
        let socket_address = client_address::from_socket(origin, environment);
        // The environment is trusted only if the caller is root, or is unprivileged anyway.
        let is_trusted = privilege != Privilege::Setuid;
        let client =
            socket_address.clone().or(client_address::claimed(environment).filter(|_| is_trusted));
        let claimed_port =
            environment.text("SSH_TTY").filter(|_| is_trusted && !flag_policy.by_sshd);

        let is_gated = LazyCell::new(|| gate::applies_to(identity, privilege));
        let [port, rem_addr] =
            [&flags.port, &flags.rem_addr].map(|flag| flag.as_ref().filter(|_| !*is_gated));
        let weakening_flags =
            [flag_policy.weakening.take(), gate::replacing_flags(flags, &config)].concat();
        let weakening = weakening_flags.first().filter(|_| *is_gated);
        if let Some(flag) = weakening {
            tracing::warn!(
                "sudo will not work in this login: while the gate is on, what --{flag} sets has to be set in {DEFAULT_PATH}"
            );
        }
        Ok(Self {
            endpoint,
            trust: if privilege == Privilege::Setuid {
                Trust::RootOr(service_user.map(|user| user.uid.as_raw()))
            } else {
                Trust::Anyone
            },
            fail_open,
            is_rescue_user: user_config.is_rescue_user,
            timeout: timeout.into(),
            privilege_level: level.0,
            port: flag_policy.context("port", port, claimed_port).unwrap_or_else(|| origin.port()),
            remote_address: flag_policy.context("rem-addr", rem_addr, client).unwrap_or_default(),
            socket_address,
            gate_forbids_privilege: weakening.is_some(),
            profile,
            allowlist,
            verify: must_verify(profile, &config)?,
            debuggers: if user_config.user_settings.debuggers.unwrap_or(profile.only_records()) {
                Debuggers::Allowed
            } else {
                Debuggers::Forbidden
            },
            on_shell_exit,
            recording,
            writable_dirs: user_config
                .user_settings
                .writable_dirs
                .filter(|dirs| writable_dirs::restricts(dirs)),
            agent_policy,
            config,
        })
    }
}

/// Whether the user could connect to the endpoint anyway, and cannot redirect it. Connecting as
/// root then gives them nothing, and the daemon's identity is still checked.
fn user_can_connect(endpoint: &Endpoint) -> bool {
    let Endpoint::Unix(path) = endpoint else { return false };
    let user = nix::unistd::getuid().as_raw();
    access(path, AccessFlags::W_OK).is_ok()
        && PathWalk::new(path).check_only_changeable_by(|owner| owner != user).is_ok()
}

fn must_verify(profile: Profile, config: &WrapperConfig) -> Result<bool> {
    let lists = &config.profile;
    let worst_case = ExecTraits {
        outside_trusted_dirs: !config.trusted_dirs.is_empty(),
        deny_listed: !lists.deny_binaries.is_empty() || !lists.deny_basenames.is_empty(),
        smart_allow_lockdown: lists.smart_allow_lockdown,
        ..ExecTraits::default()
    };
    match config.verify {
        Some(false) if profile.needs_ptrace() => {
            bail!(
                "the {profile} profile follows programs by tracing them, so it needs verify = true"
            )
        }
        Some(false) => Ok(false),
        Some(true) | None => Ok(profile.can_prevent(worst_case)),
    }
}
