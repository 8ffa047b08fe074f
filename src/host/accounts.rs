//! Users and groups, as the host's name service knows them.

use base::error::{Context, Result};
use nix::unistd::{Gid, Group, Uid, User, getgrouplist};
use std::ffi::CString;
use sys::credentials::Credentials;

pub fn by_name(name: &str) -> Result<Option<User>> {
    User::from_name(name).context(format_args!("cannot look up user {name}"))
}

pub fn existing(name: &str) -> Result<User> {
    by_name(name)?.ok_or_else(|| error!("there is no user named {name}"))
}

pub fn by_uid(uid: u32) -> Option<User> {
    User::from_uid(Uid::from_raw(uid)).ok().flatten()
}

/// The name of a uid, or its number where it has none.
pub fn name_of(uid: u32) -> String {
    by_uid(uid).map_or(uid.to_string(), |user| user.name)
}

/// Whether `name` is one of the names of `uid`. Several may share it.
pub fn is_name_of(name: &str, uid: u32) -> bool {
    match by_name(name) {
        Ok(Some(user)) => user.uid.as_raw() == uid,
        Ok(None) => name == uid.to_string(),
        Err(_) => false,
    }
}

/// Whether two names differ only in letter case and domain, as `CORP\Ann`, `ann@corp` and `ann` do.
/// A directory service treats them as one name.
pub fn is_spelling_of(typed: &str, name: &str) -> bool {
    fn bare(name: &str) -> String {
        let name = name.rsplit('\\').next().unwrap_or(name);
        name.split('@').next().unwrap_or(name).to_lowercase()
    }
    bare(typed) == bare(name)
}

/// Returns the name that rules see for a user who logged in as `typed`, and the name of their
/// account. The two differ if the name service maps many names to one account.
pub fn canonical(typed: &str, uid: u32) -> (String, String) {
    let by_uid = by_uid(uid).map(|user| user.name);
    let answered = by_name(typed).ok().flatten().filter(|user| user.uid.as_raw() == uid);
    let answered = answered.map(|user| user.name);
    let mut known = by_uid.iter().chain(&answered);
    let name = known.find(|name| is_spelling_of(typed, name)).map_or(typed, String::as_str);
    (name.into(), by_uid.clone().or(answered.clone()).unwrap_or(name.into()))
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

/// A user's groups for the rules, or `None` if they are unknown. An unreachable directory service
/// looks like one that lacks the user, so an empty result counts as unknown.
pub fn known_groups_of(name: &str) -> Option<Vec<String>> {
    groups_of(name).ok().filter(|groups| !groups.is_empty())
}

/// The names of a session's actual groups, for the rules. An older supervisor sends no `gids`, and
/// the groups then come from the name service.
pub fn known_groups_of_session(user: &str, gids: &[u32]) -> Option<Vec<String>> {
    if gids.is_empty() {
        return known_groups_of(user);
    }
    let names = group_names(gids).ok()?;
    // Some gids never have a name. If the user is missing too, the directory service is down.
    let has_nameless = names.iter().zip(gids).any(|(name, gid)| *name == gid.to_string());
    if has_nameless && !matches!(by_name(user), Ok(Some(_))) {
        return None;
    }
    Some(names)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn case_and_domain_are_spelling() {
        for typed in ["ann", "ANN", "CORP\\Ann", "Ann@corp.example"] {
            assert!(is_spelling_of(typed, "ann") && is_spelling_of(typed, "ann@corp"), "{typed}");
        }
        assert!(is_spelling_of("JÖRG", "jörg"));
        for typed in ["anne", "ann\\bob", "bob@ann", ""] {
            assert!(!is_spelling_of(typed, "ann"), "{typed}");
        }
    }
}
