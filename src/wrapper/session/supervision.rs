//! How a login is supervised, from the flags and the configuration. Each choice names the flags that
//! a user may give, since they cannot weaken it.

use super::{flag_policy::FlagPolicy, user_config::UserConfig};
use base::{error::Result, values::Bounded};
use config::{
    profile::{ExecTraits, Profile},
    wrapper::{FailPolicy, OnShellExit, WrapperConfig},
    wrapper_flags::WrapperFlags,
};
use host::paths::PathWalk;
use nix::unistd::{AccessFlags, access};
use rpc::{Endpoint, Source};
use std::time::Duration;

pub struct Supervision {
    pub endpoint: Endpoint,
    /// Why execs are permitted during an outage of the daemon. `None` if they are denied.
    pub fail_open: Option<Source>,
    pub timeout: Duration,
    pub privilege_level: u32,
    pub profile: Profile,
    pub verify: bool,
    pub on_shell_exit: OnShellExit,
}

impl Supervision {
    /// `is_login` is false for a wrapper that is run by hand with a command.
    pub fn choose(
        policy: &FlagPolicy,
        flags: &WrapperFlags,
        config: &WrapperConfig,
        user_config: &UserConfig,
        is_login: bool,
    ) -> Result<Self> {
        let fail_policy = policy.choose(
            "fail-policy",
            flags.fail_policy,
            config.fail_policy,
            FailPolicy::Closed,
            |flag, _| *flag == FailPolicy::Closed,
        )?;
        let fail_open = match fail_policy {
            FailPolicy::Open => Some(Source::FailPolicy),
            FailPolicy::Closed => user_config.is_rescue_user.then_some(Source::Rescue),
        };
        // A short timeout lets a user cause an outage, of the daemon or of its servers.
        let timeout = policy.choose(
            "authorization-timeout-ms",
            flags.authorization_timeout_ms,
            config.authorization_timeout_ms,
            Bounded(5000),
            |flag, configured| flag > configured,
        )?;
        let level = policy.choose(
            "privilege-level",
            flags.privilege_level,
            config.privilege_level,
            Bounded(1),
            |flag, configured| flag < configured,
        )?;
        let profile = policy.choose(
            "profile",
            flags.profile,
            user_config.profile,
            Profile::STRICTEST,
            |flag, _| *flag == Profile::STRICTEST,
        )?;
        // A user could also cause an outage by naming a daemon that does not exist.
        let is_outage_useless = fail_open.is_none() && profile == Profile::STRICTEST;
        let endpoint = policy.choose(
            "service-endpoint",
            flags.service_endpoint.clone(),
            config.service_endpoint.clone(),
            Endpoint::default(),
            |flag, _| {
                config.service_endpoint.is_none() && is_outage_useless && user_can_connect(flag)
            },
        )?;
        let on_shell_exit = policy.choose(
            "on-shell-exit",
            flags.on_shell_exit,
            config.on_shell_exit,
            if is_login { OnShellExit::Detach } else { OnShellExit::Wait },
            |_, configured| *configured != OnShellExit::Kill,
        )?;
        let (timeout, privilege_level) = (timeout.into(), level.0);
        let verify = must_verify(profile, config)?;
        Ok(Self { endpoint, fail_open, timeout, privilege_level, profile, verify, on_shell_exit })
    }

    /// Whether commands run while the daemon is away, for anybody but a rescue user.
    pub fn outlasts_outages(&self) -> bool {
        self.fail_open == Some(Source::FailPolicy) || self.profile.only_records()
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::privilege::Privilege::{self, Root, Setuid};
    use clap::Parser;

    fn choose(
        privilege: Privilege,
        by_sshd: bool,
        config: &str,
        flag: &str,
    ) -> Result<(Supervision, bool)> {
        let config = WrapperConfig::parse(config).unwrap();
        let flags = WrapperFlags::parse_from([""].into_iter().chain(flag.split_terminator(' ')));
        let (user_settings, profile) = (Default::default(), config.profile.mode());
        let user_config = UserConfig { user_settings, profile, is_rescue_user: false };
        let policy = FlagPolicy { privilege, by_sshd, weakening: Default::default() };
        let chosen = Supervision::choose(&policy, &flags, &config, &user_config, true)?;
        Ok((chosen, !policy.weakening.take().is_empty()))
    }

    /// A configuration, a flag that would weaken it or its default, and one that would not.
    #[rustfmt::skip]
    const CASES: [(&str, &str, &str); 6] = [
        ("fail_policy = 'closed'", "--fail-policy=open", "--fail-policy=closed"),
        ("authorization_timeout_ms = 5000", "--authorization-timeout-ms=4999",
            "--authorization-timeout-ms=5001"),
        ("privilege_level = 1", "--privilege-level=2", "--privilege-level=0"),
        ("profile.mode = 'prompt'", "--profile=audit", "--profile=lockdown"),
        ("service_endpoint = '/run/tacacs/tacacs.sock'", "--service-endpoint=127.0.0.1:1",
            "--service-endpoint=/run/tacacs/tacacs.sock"),
        ("on_shell_exit = 'kill'", "--on-shell-exit=detach", "--on-shell-exit=kill"),
    ];

    #[test]
    fn a_user_cannot_weaken_what_root_has_set_and_root_can() {
        for (config, weaker, harmless) in CASES {
            for by_sshd in [false, true] {
                let refusal = choose(Setuid, by_sshd, config, weaker).err().unwrap();
                assert!(refusal.message.contains("would weaken"), "{weaker}");
                assert!(!choose(Setuid, by_sshd, config, harmless).unwrap().1, "{harmless}");
            }
            assert!(choose(Root, false, config, weaker).unwrap().1, "{weaker}");
        }
    }

    #[test]
    fn only_a_shim_under_sshd_can_weaken_a_default_and_that_is_noted() {
        for (_, weaker, _) in &CASES[..5] {
            assert!(choose(Setuid, false, "", weaker).is_err(), "{weaker}");
            assert!(choose(Setuid, true, "", weaker).unwrap().1, "{weaker}");
        }
    }

    #[test]
    fn every_profile_that_can_prevent_an_exec_verifies_all_of_them() {
        for (config, verifies) in [
            ("", Some(true)),
            ("verify = false", Some(false)),
            ("profile.mode = 'audit'", Some(false)),
            ("profile.mode = 'session'", Some(false)),
            ("profile = { mode = 'session', deny_basenames = ['nc'] }", Some(true)),
            ("profile = { mode = 'smart', smart_allow_lockdown = true }", Some(true)),
            ("trusted_dirs = ['/usr']\nprofile.mode = 'audit'", Some(true)),
            ("verify = false\nprofile.mode = 'prompt'", None),
        ] {
            let chosen = choose(Setuid, true, config, "").ok();
            assert_eq!(chosen.map(|(chosen, _)| chosen.verify), verifies, "{config}");
        }
    }
}
