//! The temporary group memberships of `sessionctl grant`. Only the local rules count them.

use crate::{
    clock::{Clock, Stamp},
    stored,
};
use base::{error::Result, sync::lock};
use command::delegation::Delegation;
use evidence::spare;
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
    /// When their times were right by the clock.
    #[serde(default)]
    written: Stamp,
}

pub struct GroupGrants {
    file: PathBuf,
    clock: Arc<Clock>,
    stored: Mutex<StoredGrants>,
    /// This is held for a whole change, so that verdicts need not wait for the disk.
    changing: Mutex<()>,
}

impl GroupGrants {
    pub fn open(state_dir: &Path, clock: Arc<Clock>) -> Self {
        let file = state_dir.join("grants.json");
        let stored: StoredGrants = stored::read(&file).unwrap_or_default();
        if let Ok(found) = file.metadata() {
            let _ = spare::prepare(&file, found.len());
        }
        Self { file, clock, stored: stored.into(), changing: Mutex::default() }
    }

    /// The grants that `is_wanted`, with their times set back as far as the clock has been.
    fn by_the_clock(&self, is_wanted: impl Fn(&GroupGrant) -> bool) -> Vec<GroupGrant> {
        let StoredGrants { grants, written } = &*lock(&self.stored);
        let mut grants = Vec::from_iter(grants.iter().filter(|one| is_wanted(one)).cloned());
        let setback = if grants.is_empty() { 0 } else { self.clock.setback_since(*written) };
        for GroupGrant { since, until, .. } in &mut grants {
            (*since, *until) = (since.saturating_sub(setback), until.saturating_sub(setback));
        }
        grants
    }

    /// The grants that have not ended. `now` is in seconds since the Unix epoch.
    pub fn current(&self, now: i64) -> Vec<GroupGrant> {
        self.by_the_clock(|_| true).into_iter().filter(|grant| now < grant.until).collect()
    }

    /// Removes what has ended, so that no clock after a crash can bring it back.
    pub fn remove_ended(&self, now: i64) {
        if self.by_the_clock(|_| true).iter().any(|grant| grant.until <= now) {
            let _ = self.change(now, |_| Ok(()));
        }
    }

    /// Adds a login's granted groups to its own. Groups that are unknown stay so.
    pub fn added_to(
        &self,
        own: Option<Arc<[String]>>,
        login: &Login,
        time: i64,
    ) -> Option<Arc<[String]>> {
        let (own, mut grants) = (own?, self.by_the_clock(|one| one.user == login.user));
        grants.retain(|one| (one.since..one.until).contains(&time));
        Some(match grants.is_empty() {
            true => own,
            false => own.iter().cloned().chain(grants.into_iter().map(|one| one.group)).collect(),
        })
    }

    /// Lets `change` edit the current grants, and stores the result. If that fails, nothing is
    /// added, and what was removed does not come back with a restart.
    pub fn change<T>(
        &self,
        now: i64,
        change: impl FnOnce(&mut Vec<GroupGrant>) -> Result<T>,
    ) -> Result<T> {
        let _changing = lock(&self.changing);
        let (written, before) = (self.clock.stamp(), self.current(now));
        let mut changed = StoredGrants { grants: before.clone(), written };
        let outcome = change(&mut changed.grants)?;
        let mut saved = stored::write(&self.file, &changed);
        if let Err(error) = &saved {
            changed.grants.retain(|grant| before.contains(grant));
            if changed.grants.len() < before.len() {
                saved = Err(match stored::remove(&self.file) {
                    Ok(()) => error!("{error}; the other grants end when the daemon restarts"),
                    Err(_) => error!("{error}; the grant is back when the daemon restarts"),
                });
            }
        }
        *lock(&self.stored) = changed;
        saved.map(|()| outcome)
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
