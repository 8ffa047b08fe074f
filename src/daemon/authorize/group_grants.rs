//! The temporary group memberships of `sessionctl grant`. Only the local rules count them.

use super::stored;
use base::{error::Result, sync::lock};
use command::delegation::Delegation;
use policy::{CommandField, CommandRule, judge::Authorization, request::CommandRequest};
use rpc::proto::{GroupGrant, Login};
use serde::{Deserialize, Serialize};
use std::{
    path::{Path, PathBuf},
    sync::{Arc, Mutex},
};

/// A stored format.
#[derive(Default, Serialize, Deserialize)]
struct StoredGrants {
    grants: Vec<GroupGrant>,
}

pub struct GroupGrants {
    file: PathBuf,
    grants: Mutex<Vec<GroupGrant>>,
    /// This is held for a whole change, so that verdicts need not wait for the disk.
    changing: Mutex<()>,
}

impl GroupGrants {
    pub fn open(state_dir: &Path) -> Self {
        let file = state_dir.join("grants.json");
        let StoredGrants { grants } = stored::read(&file).unwrap_or_default();
        Self { file, grants: grants.into(), changing: Mutex::default() }
    }

    /// The grants that have not ended. `now` is in seconds since the Unix epoch.
    pub fn current(&self, now: i64) -> Vec<GroupGrant> {
        lock(&self.grants).iter().filter(|grant| now < grant.until).cloned().collect()
    }

    /// Adds a login's granted groups to its own. Groups that are unknown stay so.
    pub fn added_to(
        &self,
        own: Option<Arc<[String]>>,
        login: &Login,
        time: i64,
    ) -> Option<Arc<[String]>> {
        let (own, grants) = (own?, lock(&self.grants));
        let applies =
            |one: &&GroupGrant| one.user == login.user && (one.since..one.until).contains(&time);
        let mut granted = grants.iter().filter(applies).map(|one| one.group.clone()).peekable();
        Some(if granted.peek().is_none() {
            own
        } else {
            own.iter().cloned().chain(granted).collect()
        })
    }

    /// Lets `change` edit the current grants, and stores the result. If that fails, nothing is
    /// added, but what was removed stays removed until the daemon restarts.
    pub fn change<T>(
        &self,
        now: i64,
        change: impl FnOnce(&mut Vec<GroupGrant>) -> Result<T>,
    ) -> Result<T> {
        let _changing = lock(&self.changing);
        let mut changed = StoredGrants { grants: self.current(now) };
        let outcome = change(&mut changed.grants)?;
        let written = stored::write(&self.file, &changed);
        match written {
            Ok(()) => *lock(&self.grants) = changed.grants,
            Err(_) => lock(&self.grants).retain(|grant| changed.grants.contains(grant)),
        }
        written.map(|()| outcome)
    }
}

/// If a rule with `starts` has decided only because of granted groups, ties its `starts` to them.
/// Otherwise a root shell would outlast the grant. `decides_without_grants` says whether the same
/// rule would decide for the login's own groups.
pub fn limit_starts(
    decided: &mut Authorization,
    request: &CommandRequest,
    own_groups: Option<&[String]>,
    decides_without_grants: impl FnOnce(&CommandRule) -> bool,
) {
    let (Some(rule), Delegation::Rule(starts)) = (decided.rule, &mut decided.child.delegation)
    else {
        return;
    };
    let is_new = |group: &&String| {
        !own_groups.unwrap_or_default().contains(group) && !starts.needs_groups.contains(group)
    };
    let mut granted = Vec::from_iter(request.groups.unwrap_or_default().iter().filter(is_new));
    if rule.starts.is_none() || granted.is_empty() || decides_without_grants(rule) {
        return;
    }
    // A rule that names none of them was reached through an exception in an earlier rule.
    if let Some(named) =
        granted.iter().find(|group| rule.names(CommandField::Group, group.as_bytes()))
    {
        granted = vec![named];
    }
    Arc::make_mut(starts).needs_groups.extend(granted.into_iter().cloned());
}
