//! Which accounts have `network = false`.

use base::error::{Context, Result};
use config::{matches::UserAndGroups, wrapper::WrapperConfig};
use host::accounts;
use nix::unistd::Group;
use std::{
    collections::{BTreeMap, BTreeSet},
    fs, io,
    ops::RangeInclusive,
};

pub const SUBORDINATE_UIDS: &str = "/etc/subuid";

fn group(name: &str) -> Option<Group> {
    Group::from_name(name).ok().flatten()
}

fn lacks_network(config: &WrapperConfig, name: &str, account: &str, groups: &[String]) -> bool {
    config.settings_for(UserAndGroups { name, account, groups }).network == Some(false)
}

fn local_users_with_primary(group: &Group) -> Vec<String> {
    let passwd = String::from_utf8_lossy(&fs::read("/etc/passwd").unwrap_or_default()).into_owned();
    let member = |line: &str| {
        let mut fields = line.split(':');
        let (name, gid) = (fields.next()?, fields.nth(2)?);
        (gid.parse() == Ok(group.gid.as_raw())).then(|| name.into())
    };
    passwd.lines().filter_map(member).collect()
}

/// The names of those that can be listed, by uid. A directory need not list a group's members.
pub fn listed(config: &WrapperConfig) -> BTreeMap<u32, String> {
    let mut names = BTreeSet::new();
    for block in config.blocks_without_network() {
        names.extend(block.user.iter().flat_map(|users| users.0.clone()));
        for group in block.group.iter().flat_map(|groups| &groups.0).filter_map(|name| group(name))
        {
            names.extend(local_users_with_primary(&group).into_iter().chain(group.mem));
        }
    }
    let if_offline = |name: String| {
        let uid = accounts::by_name(&name).ok()??.uid.as_raw();
        let (account, groups) = (accounts::name_of(uid), accounts::groups_of(&name).ok()?);
        lacks_network(config, &name, &account, &groups).then_some((uid, account))
    };
    names.into_iter().filter_map(if_offline).collect()
}

/// False also if that cannot be known, as while a directory service is down.
pub fn has_network(config: &WrapperConfig, uid: u32) -> bool {
    let blocks = Vec::from_iter(config.blocks_without_network());
    if blocks.is_empty() {
        return true;
    }
    let Some(name) = accounts::by_uid(uid).map(|user| user.name) else { return false };
    let Some(mut groups) = accounts::known_groups_of(&name) else { return false };
    let named = blocks.iter().flat_map(|block| &block.group).flat_map(|groups| &groups.0);
    groups.extend(named.filter(|name| group(name).is_none()).cloned());
    !lacks_network(config, &name, &name, &groups)
}

/// The uids that `newuidmap` lets each account use, by the name or uid that the file gives.
pub struct SubordinateUids(String);

impl SubordinateUids {
    pub fn read() -> Result<Self> {
        match fs::read(SUBORDINATE_UIDS) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Self(String::new())),
            read => Ok(Self(String::from_utf8_lossy(&read.context(SUBORDINATE_UIDS)?).into())),
        }
    }

    pub fn of(&self, name: &str, uid: u32) -> Vec<RangeInclusive<u32>> {
        let range = |line: &str| {
            let [owner, first, count] = *Vec::from_iter(line.split(':').map(str::trim)) else {
                return None;
            };
            let (first, count) = (first.parse::<u32>().ok()?, count.parse::<u32>().ok()?);
            let is_theirs = owner == name || owner.parse() == Ok(uid);
            // A range with root in it would cut off the whole host.
            let range = first.max(1)..=first.saturating_add(count.checked_sub(1)?);
            (is_theirs && !range.is_empty()).then_some(range)
        };
        self.0.lines().filter_map(range).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_accounts_own_ranges_count() {
        let text = "robot:100000:65536\nann:1:2\n7:5:1\r\nrobot:9:0\nrobot:x:1\nrobot:0:1\nrobot:4294967290:99";
        let ranges = SubordinateUids(text.into()).of("robot", 7);
        assert_eq!(ranges, [100_000..=165_535, 5..=5, 4_294_967_290..=u32::MAX]);
    }

    #[test]
    fn an_account_keeps_its_boundary_while_a_group_or_the_account_is_unknown() {
        let has = |block: &str, uid| {
            let text = format!("[[match]]\n{block}\nnetwork = false");
            has_network(&WrapperConfig::parse(&text).unwrap(), uid)
        };
        assert!(has("user = 'daemon'", 0) && has("group = 'daemon'", 0));
        assert!(!has("user = 'root'", 0) && !has("group = 'root'", 0));
        assert!(!has("group = 'no-such-group'", 0) && !has("user = 'daemon'", 61_999));
        assert!(has_network(&WrapperConfig::default(), 61_999));
    }
}
