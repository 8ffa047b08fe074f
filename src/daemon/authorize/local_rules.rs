//! The `local` method: loads the rules, keeps a copy of the last good ones, and applies them.

use super::{
    approval_store::ApprovalStore,
    approvals,
    group_grants::{self, GroupGrants},
};
use crate::{name_cache::NameCache, records::sink::RecordSink};
use base::{
    error::{Context, Result},
    sync::lock,
};
use command::inheritance::{ExecDetails, Inheritance};
use host::{root_files::RootPath, system::host_name};
use people::People;
use policy::{
    CommandField, RuleTexts, Rules, WatchedRules, judge,
    request::{CommandRequest, HostAndTime},
};
use rpc::proto::{Exec, Login, Verdict};
use serde::{Deserialize, Serialize};
use std::{
    fs,
    path::{Path, PathBuf},
    sync::{Arc, Mutex},
};

const STORE: &str = "last-good-rules.json";
const VERSION: u32 = 1;

/// The rules that were last in force. A stored format.
#[derive(Serialize, Deserialize)]
struct LastGoodRules {
    v: u32,
    path: PathBuf,
    #[serde(flatten)]
    texts: RuleTexts,
}

/// Loads the rules. If the files are broken, it falls back to the last good rules.
pub fn load(path: PathBuf, state_dir: &Path, people: &People) -> Result<WatchedRules> {
    let path = std::path::absolute(&path).context(path.display())?;
    let stored = fs::read(state_dir.join(STORE))
        .ok()
        .and_then(|json| serde_json::from_slice::<LastGoodRules>(&json).ok());
    let last_good = stored
        .filter(|stored| stored.v == VERSION && stored.path == path)
        .map(|stored| stored.texts);
    let rules = WatchedRules::start(path, last_good, people.groups.clone())?;
    if let Some(fault) = &rules.fault {
        tracing::error!("{fault}; the last good rules serve instead");
    }
    for warning in rules.warnings() {
        tracing::warn!("{warning}");
    }
    Ok(rules)
}

/// The rules in force, and what they need to know about one login.
pub struct LoginFacts<'a> {
    pub rules: Option<Arc<Rules>>,
    pub login: &'a Login,
    people: Arc<People>,
    /// The groups that `people.yaml` gives the user.
    pub person_groups: Vec<String>,
    own_groups: Option<Arc<[String]>>,
    /// These include the groups that the user has only for a time.
    groups: Option<Arc<[String]>>,
    host: Option<String>,
    time: i64,
}

impl LoginFacts<'_> {
    pub fn request<'r>(&'r self, exec: &'r Exec, run_as: Option<&'r str>) -> CommandRequest<'r> {
        let host_and_time = HostAndTime { host: self.host.as_deref(), time: Some(self.time) };
        CommandRequest {
            login: self.login,
            groups: self.groups.as_deref(),
            exec,
            run_as,
            host_and_time,
        }
    }

    /// See [`CommandRequest::if_written`]. A newer login of the user may have more groups.
    pub async fn if_written(&self, names: &NameCache, exec: &Exec) -> Option<Exec> {
        let (rules, request) = (self.rules.as_deref()?, self.request(exec, None));
        // Most code lies where no group can write, and then needs no lookup.
        CommandRequest { groups: None, ..request }.if_written(rules)?;
        let of_account = names.groups_of_account(self.login).await;
        let groups = request.groups.zip(of_account.as_deref()).map(|(a, b)| [a, b].concat());
        CommandRequest { groups: groups.as_deref(), ..request }.if_written(rules)
    }
}

pub struct LocalMethod {
    store: PathBuf,
    /// Absent if they neither decide for anybody nor limit what servers permit.
    rules: Mutex<Option<Arc<Rules>>>,
    fault: Mutex<String>,
    /// The texts that were last written to `store`.
    stored: Mutex<RuleTexts>,
    pub approvals: Arc<ApprovalStore>,
    pub grants: GroupGrants,
    pub(super) records: Arc<RecordSink>,
}

impl LocalMethod {
    pub fn new(state_dir: &Path, records: Arc<RecordSink>) -> Self {
        let ((rules, fault, stored), clock) = (Default::default(), &records.clock);
        let (approvals, grants) = (
            ApprovalStore::open(state_dir, clock.clone()).into(),
            GroupGrants::open(state_dir, clock.clone()),
        );
        Self { store: state_dir.join(STORE), rules, fault, stored, approvals, grants, records }
    }

    pub fn rules(&self) -> Option<Arc<Rules>> {
        lock(&self.rules).clone()
    }

    /// Removes the grants and the requests whose time is over. This may block on the disk.
    pub fn remove_ended(&self, now: i64) {
        // An exec that was only recorded is judged a moment after it ran.
        self.grants.remove_ended(now - 2);
        drop(self.approvals.lock(now));
    }

    /// Why the files on disk are not the ones in force; empty when they are.
    pub fn fault(&self) -> String {
        lock(&self.fault).clone()
    }

    /// Puts `rules` in force and saves them as the last good rules. This may block on the disk.
    pub fn adopt(&self, rules: &WatchedRules) {
        let previous = lock(&self.rules).replace(rules.current.clone());
        *lock(&self.fault) = rules.fault.as_ref().map(ToString::to_string).unwrap_or_default();
        let mut stored = lock(&self.stored);
        if previous.is_some_and(|previous| Arc::ptr_eq(&previous, &rules.current))
            || *stored == rules.texts
        {
            return;
        }
        stored.clone_from(&rules.texts);
        let content = serde_json::to_vec(&LastGoodRules {
            v: VERSION,
            path: rules.path.clone(),
            texts: rules.texts.clone(),
        });
        let saved = content.map_err(std::io::Error::from).and_then(|content| {
            RootPath::from_operator(&self.store).write_atomically(&content, 0o600)?;
            fs::File::open(&self.store)?.sync_all()
        });
        if let Err(error) = saved {
            tracing::error!("cannot keep the rules in {}: {error}", self.store.display());
        }
    }

    /// Looks up what the rules need to know about a login. `time` is in seconds since the Unix epoch.
    pub async fn facts<'a>(
        &self,
        names: &NameCache,
        login: &'a Login,
        (people, person_groups): (Arc<People>, Vec<String>),
        time: i64,
    ) -> LoginFacts<'a> {
        let rules = self.rules();
        let needs =
            |field| rules.as_ref().is_some_and(|rules| rules.policy.fields().contains(&field));
        let own_groups =
            if needs(CommandField::Group) { names.groups_of(login).await } else { None };
        let own_groups = own_groups.map(|own| match person_groups.is_empty() {
            true => own,
            false => [&own, &person_groups[..]].concat().into(),
        });
        let groups = self.grants.added_to(own_groups.clone(), login, time);
        let host = needs(CommandField::Host).then(host_name).flatten();
        LoginFacts { rules, login, people, person_groups, own_groups, groups, host, time }
    }

    /// `None` if there are no local rules.
    pub async fn judge(
        &self,
        names: &NameCache,
        facts: &LoginFacts<'_>,
        exec: &Exec,
        parent: &Inheritance,
    ) -> Option<Verdict> {
        let (rules, own_groups) = (facts.rules.as_deref()?, facts.own_groups.as_deref());
        let run_as = names.run_as_of(exec).await;
        let request = facts.request(exec, run_as.as_deref());
        let decide = |is_approved| {
            let details = &ExecDetails::default();
            let mut decided = judge::by_rules(&request, rules, parent, details, is_approved);
            group_grants::limit_starts(&mut decided, &request, own_groups, |rule| {
                let unaided = CommandRequest { groups: own_groups, ..request };
                let other = judge::by_rules(&unaided, rules, parent, details, is_approved);
                other.rule.is_some_and(|other| std::ptr::eq(other, rule))
            });
            (decided.rule, decided.into_reply())
        };
        Some(match decide(false) {
            (Some(rule), denial) if rule.needs_approval() => {
                let permission = decide(true).1;
                Box::pin(approvals::verdict(
                    self,
                    &facts.people,
                    &request,
                    rule,
                    denial,
                    permission,
                ))
                .await
            }
            (_, verdict) => verdict,
        })
    }
}
