//! What the configuration says about the session's user in particular.

use crate::{
    base::error::Result,
    config::{
        matches::{Person, Personal},
        wrapper::{Profile, WrapperConfig},
    },
    host::accounts,
    wrapper::privilege::Identity,
};
use nix::unistd::Group;

pub struct Configured {
    pub personal: Personal,
    pub profile: Option<Profile>,
    pub is_rescue_user: bool,
}

impl Configured {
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
        Ok(Self {
            personal: config.personal(Person { name, account, groups: &groups }),
            profile,
            is_rescue_user: config.rescue_users.contains(name),
        })
    }
}

/// While a directory is out of reach, any group that the host cannot find may be the user's.
fn may_be_stricter(config: &WrapperConfig, than: Option<Profile>) -> bool {
    config.profile.groups.iter().any(|(group, profile)| {
        let profile = *profile.get_ref();
        profile != Profile::Audit
            && Some(profile) != than
            && !matches!(Group::from_name(group), Ok(Some(_)))
    })
}
