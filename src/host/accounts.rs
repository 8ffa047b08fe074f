//! Users and groups, as the host's name service knows them.

use crate::{
    base::error::{Context, Result},
    sys::credentials::Credentials,
};
use nix::unistd::{Gid, Group, Uid, User, getgrouplist};
use std::ffi::CString;

pub fn by_name(name: &str) -> Result<Option<User>> {
    User::from_name(name).context(format_args!("cannot look up user {name}"))
}

pub fn existing(name: &str) -> Result<User> {
    by_name(name)?.ok_or_else(|| error!("there is no user named {name}"))
}

/// The name of a uid, or its number where it has none.
pub fn name_of(uid: u32) -> String {
    User::from_uid(Uid::from_raw(uid)).ok().flatten().map_or(uid.to_string(), |user| user.name)
}

/// Whether `name` is one of the names of `uid`. Several may share it.
pub fn is_name_of(name: &str, uid: u32) -> bool {
    match by_name(name) {
        Ok(Some(user)) => user.uid.as_raw() == uid,
        Ok(None) => name == uid.to_string(),
        Err(_) => false,
    }
}

/// The ids that a login of `name` gets.
pub fn credentials(name: &str, uid: Uid, gid: Gid) -> Result<Credentials> {
    let doing = format!("cannot look up the groups of {name}");
    let groups = getgrouplist(&CString::new(name).context(&doing)?, gid).context(&doing)?;
    let groups = groups.into_iter().map(Gid::as_raw).collect();
    Ok(Credentials { uid: uid.as_raw(), gid: gid.as_raw(), groups })
}

pub fn group_names(gids: &[u32]) -> Result<Vec<String>> {
    let name = |gid: &u32| {
        let group = Group::from_gid(Gid::from_raw(*gid)).context("cannot look up a group")?;
        Ok(group.map_or(gid.to_string(), |group| group.name))
    };
    gids.iter().map(name).collect()
}

/// The names of a user's groups. A user that the host does not know has none.
pub fn groups_of(name: &str) -> Result<Vec<String>> {
    match by_name(name)? {
        Some(user) => group_names(&credentials(name, user.uid, user.gid)?.groups),
        None => Ok(Vec::new()),
    }
}

/// For rules. A directory that is out of reach looks like one without the user, so that case
/// counts as not knowing.
pub fn known_groups_of(name: &str) -> Option<Vec<String>> {
    groups_of(name).ok().filter(|groups| !groups.is_empty())
}
