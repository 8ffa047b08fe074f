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

pub struct Configured {
    pub personal: Personal,
    pub profile: Option<Profile>,
    pub is_rescue_user: bool,
}

impl Configured {
    pub fn new(config: &WrapperConfig, identity: &Identity) -> Result<Self> {
        let Identity { name, account, .. } = identity;
        let mut groups = Vec::new();
        if config.names_groups() {
            groups = accounts::group_names(&identity.group_ids())?;
        }
        let listed = if config.profile.users.contains_key(name) { name } else { account };
        Ok(Self {
            personal: config.personal(Person { name, account, groups: &groups }),
            profile: config.profile.for_user(listed, || Ok(groups.clone()))?,
            is_rescue_user: config.rescue_users.contains(name),
        })
    }
}
