//! Combines the flags with the configuration. A user's flag cannot weaken root's settings.

use super::{
    client_address, flag_policy::FlagPolicy, gate, launch::Launch, origin::LoginOrigin,
    recording_options, supervision::Supervision, user_config::UserConfig,
};
use crate::{
    privilege::{Identity, Privilege},
    terminal::RecordingOptions,
    trusted_files,
};
use base::{
    error::{Context, Result},
    file,
    values::AbsolutePath,
};
use config::{
    allowlist,
    matches::UserSettings,
    wrapper::{DEFAULT_AGENT_POLICY, DEFAULT_PATH, WrapperConfig},
    wrapper_flags::WrapperFlags,
};
use host::{accounts, filter::Debuggers, writable_dirs};
use rpc::Trust;
use std::{cell::LazyCell, path::PathBuf};

pub struct Settings {
    pub supervision: Supervision,
    pub trust: Trust,
    pub is_rescue_user: bool,
    /// Whether the account has `network = false`.
    pub is_offline: bool,
    pub port: String,
    pub remote_address: String,
    /// The address at the other end of sshd's socket, which `--rem-addr` can differ from.
    pub socket_address: Option<String>,
    /// Whether a flag has weakened the login of a user to whom the gate applies.
    pub gate_forbids_privilege: bool,
    pub allowlist: Vec<PathBuf>,
    /// Whether the session's processes may trace each other.
    pub debuggers: Debuggers,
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
        let by_sshd = origin.sshd.is_some();
        let policy = FlagPolicy { privilege, by_sshd, weakening: Default::default() };
        let supervision =
            Supervision::choose(&policy, flags, &config, &user_config, by_sshd || launch.is_shell)?;
        let allowlist = load_allowlist(&policy, flags, &config)?;
        let agent_policy = choose_agent_policy(&policy, flags, &config)?;

        // Every flag has been chosen by now, but for the two that a gated user cannot give at all.
        let is_gated = LazyCell::new(|| gate::applies_to(identity, privilege));
        let weakening = [policy.weakening.take(), gate::replacing_flags(flags, &config)].concat();
        let weakening = weakening.first().filter(|_| *is_gated);
        if let Some(flag) = weakening {
            tracing::warn!(
                "sudo will not work in this login: while the gate is on, what --{flag} sets has to be set in {DEFAULT_PATH}"
            );
        }
        let [port, rem_addr] =
            [&flags.port, &flags.rem_addr].map(|flag| flag.as_ref().filter(|_| !*is_gated));
        // The environment is trusted only if the caller is root, or is unprivileged anyway.
        let trusted = Some(&launch.environment).filter(|_| privilege != Privilege::Setuid);
        let claimed_port = trusted.filter(|_| !by_sshd).and_then(|set| set.text("SSH_TTY"));
        let socket_address = client_address::from_socket(origin, &launch.environment);
        let client = socket_address.clone().or_else(|| client_address::claimed(trusted?));

        let outlasts_outages = supervision.outlasts_outages();
        let UserSettings { debuggers, writable_dirs, network, .. } = &user_config.user_settings;
        Ok(Self {
            trust: trust_in_the_daemon(&config, privilege)?,
            is_rescue_user: user_config.is_rescue_user,
            is_offline: *network == Some(false),
            port: policy.context("port", port, claimed_port).unwrap_or_else(|| origin.port()),
            remote_address: policy.context("rem-addr", rem_addr, client).unwrap_or_default(),
            socket_address,
            gate_forbids_privilege: weakening.is_some(),
            allowlist,
            debuggers: match debuggers.unwrap_or(supervision.profile.only_records()) {
                true => Debuggers::Allowed,
                false => Debuggers::Forbidden,
            },
            recording: recording_options::of_recording(
                &user_config,
                origin,
                launch,
                outlasts_outages,
            )?,
            writable_dirs: writable_dirs.clone().filter(|dirs| writable_dirs::restricts(dirs)),
            agent_policy,
            supervision,
            config,
        })
    }
}

fn trust_in_the_daemon(config: &WrapperConfig, privilege: Privilege) -> Result<Trust> {
    let service_user = config.service_user.as_deref().map(accounts::existing);
    let uid = service_user.transpose().context("service_user")?.map(|user| user.uid.as_raw());
    Ok(if privilege == Privilege::Setuid { Trust::RootOr(uid) } else { Trust::Anyone })
}

fn load_allowlist(
    policy: &FlagPolicy,
    flags: &WrapperFlags,
    config: &WrapperConfig,
) -> Result<Vec<PathBuf>> {
    match policy.choose_file(
        "allowlist",
        flags.allowlist.as_deref(),
        config.allowlist.as_deref(),
    )? {
        Some(path) => trusted_files::load(&path, policy.privilege, allowlist::parse),
        None => Ok(Vec::new()),
    }
}

/// A flag must not replace the default file either, if that exists.
fn choose_agent_policy(
    policy: &FlagPolicy,
    flags: &WrapperFlags,
    config: &WrapperConfig,
) -> Result<Option<PathBuf>> {
    let flag = flags.agent_policy.as_deref();
    let default = flag.and_then(|_| file::if_present(DEFAULT_AGENT_POLICY));
    policy.choose_file("agent-policy", flag, config.agent_policy.as_deref().or(default))
}
