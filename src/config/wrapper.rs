//! The wrapper's configuration file. `wrapper::session::settings` combines it with the flags.

use super::{
    matches::{MatchBlock, UserAndGroups, UserSettings},
    profile::Profile,
    recording::{Recording, RecordingFailure},
};
use base::{
    error::Result,
    file,
    values::{AbsolutePath, Basename, Bounded, FormatVersion1, Milliseconds, PrivilegeLevel},
};
use rpc::{
    Endpoint,
    attribute::{MAX_PASSED_ON, is_free_name},
};
use serde::Deserialize;
use std::collections::BTreeMap;
use toml::Spanned;

pub const DEFAULT_PATH: &str = "/etc/session-wrapper/config.toml";
pub const DEFAULT_AGENT_POLICY: &str = "/etc/session-wrapper/agent.yaml";
/// The agent rules of a host that has no such file.
pub const NO_AGENT_POLICY: &str = "default_action: allow";
pub const DEFAULT_SHELL: &str = "/bin/bash";

keywords! {
    FailPolicy {
        Closed = "closed",
        Open = "open",
    }
}

keywords! {
    KernelLayer {
        Off = "off",
        /// The layer is used if it is loaded.
        Optional = "optional",
        /// Logins are refused unless the layer is loaded.
        Required = "required",
    }
}

keywords! {
    OnShellExit {
        Wait = "wait",
        Detach = "detach",
        Kill = "kill",
    }
}

/// A key that is `None` was left out, which matters when a flag disagrees with it.
#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct WrapperConfig {
    #[serde(rename = "version")]
    _version: FormatVersion1,
    pub service_endpoint: Option<Endpoint>,
    pub service_user: Option<String>,
    pub fail_policy: Option<FailPolicy>,
    pub authorization_timeout_ms: Option<Milliseconds>,
    pub privilege_level: Option<PrivilegeLevel>,
    pub rescue_users: Vec<String>,
    supervised_groups: Option<Vec<String>>,
    pub allowlist: Option<AbsolutePath>,
    pub builtin_allowlist: Option<bool>,
    pub shell: Option<AbsolutePath>,
    pub debuggers: Option<bool>,
    pub recording: Option<Recording>,
    pub recording_failure: Option<RecordingFailure>,
    pub recording_notice: Option<String>,
    pub recording_notice_for_commands: Option<bool>,
    pub transfer_programs: Vec<AbsolutePath>,
    pub sftp_server: Option<AbsolutePath>,
    pub on_shell_exit: Option<OnShellExit>,
    pub verify: Option<bool>,
    pub trusted_dirs: Vec<AbsolutePath>,
    pub writable_dirs: Option<Vec<AbsolutePath>>,
    pub kernel_layer: Option<KernelLayer>,
    pub agent_policy: Option<AbsolutePath>,
    /// Maps each attribute for TACACS+ servers to the environment variable that has its value.
    pub tacacs_variables: BTreeMap<String, String>,
    pub profile: ProfileConfig,
    pub agent: AgentConfig,
    #[serde(rename = "match")]
    pub matches: Vec<Spanned<MatchBlock>>,
    /// The lines that name the `session` profile by its misleading alias, `strict`.
    #[serde(skip)]
    pub lines_with_strict: Vec<usize>,
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ProfileConfig {
    mode: Option<Spanned<Profile>>,
    pub deny_binaries: Vec<AbsolutePath>,
    pub deny_basenames: Vec<Basename>,
    pub smart_allow_lockdown: bool,
    pub users: BTreeMap<String, Spanned<Profile>>,
    pub groups: BTreeMap<String, Spanned<Profile>>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AgentConfig {
    pub allow_key_management: bool,
    pub confirm_command: Vec<String>,
    pub confirm_timeout_ms: Milliseconds,
    pub upstream_timeout_ms: Milliseconds,
    pub sign_timeout_ms: Milliseconds,
}

impl Default for AgentConfig {
    fn default() -> Self {
        Self {
            allow_key_management: false,
            confirm_command: Vec::new(),
            confirm_timeout_ms: Bounded(60_000),
            upstream_timeout_ms: Bounded(3000),
            sign_timeout_ms: Bounded(60_000),
        }
    }
}

impl WrapperConfig {
    pub fn parse(text: &str) -> Result<Self> {
        let mut config: Self = file::parse_toml(text)?;
        let ProfileConfig { mode, users, groups, .. } = &config.profile;
        let profiles = mode.iter().chain(users.values()).chain(groups.values());
        let strict =
            profiles.filter(|profile| text[profile.span()].to_lowercase().contains("strict"));
        config.lines_with_strict = strict.map(|profile| file::line_of(text, profile)).collect();
        let line_with = |key: &str| {
            1 + text.lines().take_while(|line| !line.trim_start().starts_with(key)).count()
        };
        if config.agent.confirm_command.first().is_some_and(|program| !program.starts_with('/')) {
            let error = error!("confirm_command must begin with an absolute path");
            return Err(error.at_line(line_with("confirm_command")));
        }
        if let Some(dir) = config.trusted_dirs.iter().find(|dir| !dir.is_dir()) {
            let error = error!("trusted_dirs: {} is not a directory", dir.display());
            return Err(error.at_line(line_with("trusted_dirs")));
        }
        let is_no_name = |name: &&String| {
            name.is_empty() || name.contains(|c: char| c.is_control() || ":,#[]".contains(c))
        };
        if let Some(name) = config.supervised_groups().iter().find(is_no_name) {
            let error = error!("supervised_groups: `{name}` is not the name of one group");
            return Err(error.at_line(line_with("supervised_groups")));
        }
        for (position, name) in config.tacacs_variables.keys().enumerate() {
            if position >= MAX_PASSED_ON || !is_free_name(name) {
                let error = error!(
                    "tacacs_variables: `{name}` cannot be sent; up to {MAX_PASSED_ON} plain names can, to which TACACS+ gives no meaning"
                );
                let before = text.lines().take_while(|line| !line.contains("tacacs_variables"));
                return Err(error.at_line(1 + before.count()));
            }
        }
        for block in &config.matches {
            if block.get_ref().user.is_none() && block.get_ref().group.is_none() {
                let line = file::line_of(text, block);
                return Err(error!("[[match]] needs `user` or `group`").at_line(line));
            }
        }
        Ok(config)
    }

    pub fn endpoint(&self) -> Endpoint {
        self.service_endpoint.clone().unwrap_or_default()
    }

    pub fn kernel_layer(&self) -> KernelLayer {
        self.kernel_layer.unwrap_or(KernelLayer::Off)
    }

    pub fn settings_for(&self, user: UserAndGroups) -> UserSettings {
        let top_level = UserSettings {
            shell: self.shell.clone(),
            debuggers: self.debuggers,
            recording: self.recording,
            recording_failure: self.recording_failure,
            recording_notice: self.recording_notice.clone(),
            recording_notice_for_commands: self.recording_notice_for_commands,
            writable_dirs: self.writable_dirs.clone(),
            network: None,
        };
        top_level.overridden_by(&self.matches, user)
    }

    /// The groups whose members the gate treats as supervised, whatever their login shell is.
    pub fn supervised_groups(&self) -> Vec<String> {
        let listed = self.supervised_groups.as_ref();
        listed.map_or(vec!["supervised".into()], |names| {
            names.iter().map(|name| name.trim().into()).collect()
        })
    }

    /// Whether `rescue_users` has this name, or has one of these groups as `%group`.
    pub fn is_rescue_user(&self, name: &str, group_ids: &[u32]) -> bool {
        self.rescue_users.iter().any(|entry| match entry.strip_prefix('%') {
            None => entry == name,
            Some(group) => matches!(nix::unistd::Group::from_name(group),
                Ok(Some(group)) if group_ids.contains(&group.gid.as_raw())),
        })
    }

    /// Whether anything depends on a user's groups, which can be slow to look up.
    pub fn names_groups(&self) -> bool {
        !self.profile.groups.is_empty()
            || self.matches.iter().any(|block| block.get_ref().group.is_some())
    }

    /// The groups that `[[match]]` blocks name.
    pub fn matched_groups(&self) -> impl Iterator<Item = &String> {
        self.matches.iter().flat_map(|block| &block.get_ref().group).flat_map(|names| &names.0)
    }

    pub fn blocks_without_network(&self) -> impl Iterator<Item = &MatchBlock> {
        self.matches.iter().map(Spanned::get_ref).filter(|block| block.network == Some(false))
    }

    /// Every `writable_dirs` setting, at the top level and in `[[match]]` blocks.
    pub fn all_writable_dirs(&self) -> impl Iterator<Item = &Vec<AbsolutePath>> {
        let in_blocks = self.matches.iter().flat_map(|block| &block.get_ref().writable_dirs);
        self.writable_dirs.iter().chain(in_blocks)
    }
}

impl ProfileConfig {
    /// The profile of the users who have no entry, if the file sets one.
    pub fn mode(&self) -> Option<Profile> {
        self.mode.as_ref().map(|mode| *mode.get_ref())
    }

    /// The profile from the user's own entry, else from their first group in the file, else `mode`.
    pub fn for_user(&self, user: &str, groups: &[String]) -> Option<Profile> {
        let of_groups = groups.iter().filter_map(|group| self.groups.get(group));
        let first_group = of_groups.min_by_key(|entry| entry.span().start);
        let entry = self.users.get(user).or(first_group).or(self.mode.as_ref());
        entry.map(|entry| *entry.get_ref())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn faults_name_line_cause_and_remedy() {
        for (text, expected) in [
            ("\nfail_polcy = 'open'", "line 2: unknown field `fail_polcy`, expected one of"),
            (
                "[profile]\nmode = 'lokdown'",
                "line 2: unknown value `lokdown`; did you mean `lockdown`?",
            ),
            ("[agent]\nverify = true", "line 2: unknown field `verify`, expected one of"),
            ("[profile.groups]\n[profile.groups]", "line 2: duplicate key"),
            ("privilege_level = 16", "line 1: 16 is not between 0 and 15"),
            ("version = 2", "line 1: format version 2 is unknown; this release reads version 1"),
            ("[profile]\ndeny_binaries = ['nc']", "line 2: `nc` is not an absolute path"),
            ("\ntrusted_dirs = ['/no/such']", "line 2: trusted_dirs: /no/such is not a directory"),
        ] {
            let error = WrapperConfig::parse(text).unwrap_err().to_string();
            assert!(error.starts_with(expected), "{error}");
        }
    }

    #[test]
    fn a_user_outranks_groups_and_groups_count_in_file_order() {
        let text = "[profile]\nmode = 'Strict'\nusers.a = 'smart'\ngroups.z = 'audit'\ngroups.b = 'prompt'";
        let profile = WrapperConfig::parse(text).unwrap().profile;
        let of = |user, groups: &[&str]| {
            profile.for_user(user, &Vec::from_iter(groups.iter().map(ToString::to_string)))
        };
        assert_eq!(of("a", &["z"]), Some(Profile::Smart));
        assert_eq!(of("c", &["b", "z"]), Some(Profile::Audit));
        assert_eq!(of("c", &["other"]), Some(Profile::Session));
    }
}
