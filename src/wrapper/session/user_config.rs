//! What the configuration says about the session's user in particular.

use crate::{
    base::{error::Result, values::AbsolutePath},
    config::{
        matches::{UserAndGroups, UserSettings},
        recording::Recording,
        wrapper::{Profile, WrapperConfig},
    },
    host::accounts,
    wrapper::privilege::Identity,
};
use nix::unistd::Group;

pub struct UserConfig {
    pub personal: UserSettings,
    pub profile: Option<Profile>,
    pub is_rescue_user: bool,
}

impl UserConfig {
    pub fn new(config: &WrapperConfig, identity: &Identity) -> Result<Self> {
        let Identity { name, account, .. } = identity;
        let (mut groups, mut in_doubt) = (Vec::new(), false);
        if config.names_groups() {
            let ids = identity.group_ids();
            groups = accounts::known_groups_of_session(name, &ids).unwrap_or_else(|| {
                in_doubt = true;
                ids.iter().flat_map(|id| accounts::group_names(&[*id])).flatten().collect()
            });
        }
        let listed = if config.profile.users.contains_key(name) { name } else { account };
        let mut profile = config.profile.for_user(listed, || Ok(groups.clone()))?;
        if in_doubt
            && !config.profile.users.contains_key(listed)
            && may_be_stricter(config, profile)
        {
            profile = Some(Profile::Lockdown);
        }
        let mut personal = config.personal(UserAndGroups { name, account, groups: &groups });
        if in_doubt {
            for group in config.matched_groups().filter(|group| is_unknown(group)) {
                let groups = &[&groups[..], std::slice::from_ref(group)].concat();
                take_restrictions(
                    &mut personal,
                    config.personal(UserAndGroups { name, account, groups }),
                );
            }
        }
        Ok(Self { personal, profile, is_rescue_user: config.rescue_users.contains(name) })
    }
}

/// While a directory is out of reach, any group that the host cannot find may be the user's.
fn is_unknown(group: &str) -> bool {
    !matches!(Group::from_name(group), Ok(Some(_)))
}

/// Keeps only what both settings grant.
fn take_restrictions(personal: &mut UserSettings, other: UserSettings) {
    if personal.recording.is_none_or(|recording| recording == Recording::Off) {
        personal.recording = other.recording;
    }
    if other.debuggers == Some(false) {
        personal.debuggers = other.debuggers;
    }
    let Some(theirs) = other.writable_dirs else { return };
    let Some(ours) = personal.writable_dirs.take() else {
        personal.writable_dirs = Some(theirs);
        return;
    };
    let within = |inner: &[AbsolutePath], outer: &[AbsolutePath]| -> Vec<AbsolutePath> {
        let is_within = |dir: &&AbsolutePath| outer.iter().any(|other| dir.starts_with(&**other));
        inner.iter().filter(is_within).cloned().collect()
    };
    personal.writable_dirs = Some([within(&ours, &theirs), within(&theirs, &ours)].concat());
}

fn may_be_stricter(config: &WrapperConfig, than: Option<Profile>) -> bool {
    config.profile.groups.iter().any(|(group, profile)| {
        let profile = *profile.get_ref();
        profile != Profile::Audit && Some(profile) != than && is_unknown(group)
    })
}
