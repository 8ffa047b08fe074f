//! The parts of the configuration that apply to the session's user.

use crate::privilege::Identity;
use base::{error::Result, values::AbsolutePath};
use config::{
    matches::{UserAndGroups, UserSettings},
    profile::Profile,
    recording::Recording,
    wrapper::WrapperConfig,
};
use host::accounts;
use nix::unistd::Group;

pub struct UserConfig {
    pub user_settings: UserSettings,
    pub profile: Option<Profile>,
    pub is_rescue_user: bool,
}

impl UserConfig {
    pub fn new(config: &WrapperConfig, identity: &Identity) -> Result<Self> {
        let Identity { name, account, .. } = identity;
        let (mut groups, mut groups_are_unknown) = (Vec::new(), false);
        if config.names_groups() {
            let ids = identity.group_ids();
            groups = accounts::known_groups_of_session(name, &ids).unwrap_or_else(|| {
                groups_are_unknown = true;
                ids.iter().flat_map(|id| accounts::group_names(&[*id])).flatten().collect()
            });
        }
        let listed = if config.profile.users.contains_key(name) { name } else { account };
        let mut profile = config.profile.for_user(listed, &groups);
        if groups_are_unknown
            && !config.profile.users.contains_key(listed)
            && may_be_stricter(config, profile)
        {
            profile = Some(Profile::STRICTEST);
        }
        let mut user_settings =
            config.settings_for(UserAndGroups { name, account, groups: &groups });
        if groups_are_unknown {
            for group in config.matched_groups().filter(|group| is_unknown(group)) {
                let groups = &[&groups[..], std::slice::from_ref(group)].concat();
                take_restrictions(
                    &mut user_settings,
                    config.settings_for(UserAndGroups { name, account, groups }),
                );
            }
        }
        let is_rescue_user = config.is_rescue_user(name, &identity.group_ids());
        Ok(Self { user_settings, profile, is_rescue_user })
    }
}

/// Whether a group cannot be looked up. During a directory outage, the user may be in any such.
fn is_unknown(group: &str) -> bool {
    !matches!(Group::from_name(group), Ok(Some(_)))
}

/// Merges `other` into `user_settings`, so that only what both permit stays permitted.
fn take_restrictions(user_settings: &mut UserSettings, other: UserSettings) {
    if user_settings.recording.is_none_or(|recording| recording == Recording::Off) {
        user_settings.recording = other.recording;
    }
    if other.debuggers == Some(false) {
        user_settings.debuggers = other.debuggers;
    }
    if other.network == Some(false) {
        user_settings.network = other.network;
    }
    let Some(theirs) = other.writable_dirs else { return };
    let Some(ours) = user_settings.writable_dirs.take() else {
        user_settings.writable_dirs = Some(theirs);
        return;
    };
    let within = |inner: &[AbsolutePath], outer: &[AbsolutePath]| -> Vec<AbsolutePath> {
        let is_within = |dir: &&AbsolutePath| outer.iter().any(|other| dir.starts_with(&**other));
        inner.iter().filter(is_within).cloned().collect()
    };
    user_settings.writable_dirs = Some([within(&ours, &theirs), within(&theirs, &ours)].concat());
}

fn may_be_stricter(config: &WrapperConfig, than: Option<Profile>) -> bool {
    config.profile.groups.iter().any(|(group, profile)| {
        let profile = *profile.get_ref();
        !profile.only_records() && Some(profile) != than && is_unknown(group)
    })
}
