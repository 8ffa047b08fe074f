//! Chooses for whom each drafted rule is written: a group if one fits, and otherwise the user.

use config::wrapper::WrapperConfig;
use host::accounts;
use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
};

/// These groups give access to something, or hold everybody. They do not stand for a job.
const GENERAL_GROUPS: &str = "root sudo wheel admin adm users staff supervised docker lxd libvirt \
    kvm cdrom floppy audio video render input dip dialout plugdev netdev lpadmin bluetooth \
    systemd-journal ssl-cert www-data nogroup";

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Audience {
    Group(String),
    User(String),
}

impl Audience {
    pub fn name(&self) -> &str {
        let (Self::Group(name) | Self::User(name)) = self;
        name
    }
}

/// The audience for each of `users`.
pub fn choose(users: BTreeSet<&str>, config: &WrapperConfig) -> BTreeMap<String, Audience> {
    let groups = BTreeMap::from_iter(
        users.into_iter().map(|user| (user, accounts::groups_of(user).unwrap_or_default())),
    );
    let is_audited = |group: &String| {
        config.profile.groups.get(group).is_some_and(|profile| profile.get_ref().only_records())
    };
    let is_general = |group: &String| {
        GENERAL_GROUPS.split(' ').any(|general| general == group)
            || group.eq_ignore_ascii_case("domain users")
            || config.supervised_groups().contains(group)
    };
    let members = |group: &String| {
        nix::unistd::Group::from_name(group).ok().flatten().map_or(0, |group| group.mem.len())
    };
    let audience = |user: &str| {
        let fitting = groups[user]
            .iter()
            .filter(|group| is_audited(group) || (*group != user && !is_general(group)));
        // The smallest group passes one person's work on to the fewest others.
        let best = fitting.min_by_key(|group| (Reverse(is_audited(group)), members(group), *group));
        best.map_or_else(|| Audience::User(user.into()), |group| Audience::Group(group.clone()))
    };
    groups.keys().map(|user| (user.to_string(), audience(user))).collect()
}
