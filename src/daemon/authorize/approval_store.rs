//! The open requests for approval. Each has a file of its own, which is changed before anybody is
//! told of the change. One lock covers both, so racing execs cannot share an approval. All of the
//! functions here may wait for the disk.

use super::party::Party;
use crate::{
    clock::{Clock, Stamp},
    stored,
};
use base::{error::Result, sync::lock};
use host::{disk::Reserve, root_files::RootPath};
use rpc::{
    approvals::is_request_id,
    proto::{ApprovalRequest, Person},
};
use serde::{Deserialize, Serialize};
use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
    sync::{Arc, Mutex, MutexGuard},
};
use tokio::sync::Notify;

/// How long a request waits for its answer, and a refusal for the user to see it.
pub const WAITING_SECONDS: i64 = 3600;
pub const APPROVAL_SECONDS: i64 = 600;
pub const MAX_REQUESTS_OF_A_USER: usize = 10;

/// A stored format.
#[derive(Clone, Serialize, Deserialize)]
pub struct StoredRequest {
    pub request: ApprovalRequest,
    /// A digest of all that has to be the same in the retry, except for the files.
    pub command_digest: String,
    pub files_digest: String,
    pub requesters: Vec<Person>,
    #[serde(default)]
    pub party: Party,
    /// What an approver signs, and the name of the host on which such a signature counts.
    #[serde(default)]
    pub text: String,
    pub signable_on: Option<String>,
    pub answer: Option<Answer>,
    /// When `expires` was set.
    #[serde(default)]
    pub written: Stamp,
    /// How many attempts to answer it were refused since the daemon started.
    #[serde(skip)]
    pub refused_attempts: u32,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Answer {
    pub approved: bool,
    pub approver: String,
    pub message: String,
    /// The fingerprint of the key that has signed, if one has.
    #[serde(default)]
    pub key: String,
}

/// What became of an exec that needs approval.
pub enum RequestOutcome {
    /// `voided` is the id of an earlier request for the command, whose files have changed since.
    Waiting {
        id: String,
        voided: Option<String>,
    },
    /// An approval has been used up. A refusal stays until it lapses.
    Answered {
        id: String,
        answer: Answer,
    },
    TooMany,
}

pub struct ApprovalStore {
    dir: PathBuf,
    reserve: Reserve,
    clock: Arc<Clock>,
    requests: Mutex<BTreeMap<String, StoredRequest>>,
    /// Wakes the callers who wait for an answer.
    pub changed: Notify,
}

/// The store while it is locked.
pub struct OpenRequests<'a> {
    store: &'a ApprovalStore,
    pub by_id: MutexGuard<'a, BTreeMap<String, StoredRequest>>,
}

impl ApprovalStore {
    pub fn open(state_dir: &Path, clock: Arc<Clock>) -> Self {
        let dir = state_dir.join("approvals");
        // Later the disk may be full.
        let _ = RootPath::from_operator(&dir).make_directory(0o700);
        let read = |file: fs::DirEntry| {
            let id = file.file_name().to_str()?.strip_suffix(".json")?.to_owned();
            let found: StoredRequest = stored::read(&file.path())?;
            (is_request_id(&id) && found.request.id == id).then_some((id, found))
        };
        let requests = fs::read_dir(&dir).into_iter().flatten().flatten().filter_map(read);
        let reserve = Reserve::of(&RootPath::from_operator(state_dir));
        Self {
            requests: Mutex::new(requests.collect()),
            dir,
            reserve,
            clock,
            changed: Notify::new(),
        }
    }

    /// Locks the store, and removes the requests that have lapsed.
    pub fn lock(&self, now: i64) -> OpenRequests<'_> {
        let mut open = OpenRequests { store: self, by_id: lock(&self.requests) };
        let lapsed = open.by_id.iter().filter(|(_, one)| {
            one.request.expires <= now.saturating_add(self.clock.setback_since(one.written))
        });
        for id in Vec::from_iter(lapsed.map(|(id, _)| id.clone())) {
            if let Err(error) = open.remove(&id) {
                tracing::error!("{error}");
            }
        }
        open
    }
}

impl OpenRequests<'_> {
    fn file(&self, id: &str) -> PathBuf {
        self.store.dir.join(format!("{id}.json"))
    }

    pub fn save(&mut self, one: StoredRequest) -> Result<()> {
        let one = StoredRequest { written: self.store.clock.stamp(), ..one };
        RootPath::from_operator(&self.store.dir).make_directory(0o700)?;
        stored::write_one(&self.file(&one.request.id), &one, &self.store.reserve)?;
        self.by_id.insert(one.request.id.clone(), one);
        self.store.changed.notify_waiters();
        Ok(())
    }

    pub fn remove(&mut self, id: &str) -> Result<()> {
        self.by_id.remove(id);
        self.store.changed.notify_waiters();
        stored::remove(&self.file(id))
    }

    /// Uses up the approval of an earlier request for the same exec, or else keeps `new` waiting.
    /// That is announced before it is saved, so that no crash leaves a request of which nobody hears.
    pub fn use_or_add(
        &mut self,
        new: StoredRequest,
        announce: impl FnOnce(),
    ) -> Result<RequestOutcome> {
        let earlier = self.by_id.values().find(|one| one.command_digest == new.command_digest);
        let mut voided = None;
        if let Some(StoredRequest { request, files_digest, answer, .. }) = earlier.cloned() {
            let id = request.id;
            // An approver may have read the request, so a new reason makes a new one.
            let has_new_reason = ![&request.reason[..], ""].contains(&&*new.request.reason);
            match answer {
                Some(answer) if !answer.approved && !has_new_reason => {
                    return Ok(RequestOutcome::Answered { id, answer });
                }
                _ if files_digest != new.files_digest => voided = Some(id.clone()),
                Some(answer) if answer.approved => {
                    return self.remove(&id).map(|()| RequestOutcome::Answered { id, answer });
                }
                _ if has_new_reason => {}
                _ => return Ok(RequestOutcome::Waiting { id, voided }),
            }
            self.remove(&id)?;
        }
        let theirs = self.by_id.values().filter(|one| one.request.user == new.request.user);
        if theirs.count() >= MAX_REQUESTS_OF_A_USER {
            return Ok(RequestOutcome::TooMany);
        }
        announce();
        let id = new.request.id.clone();
        self.save(new).map(|()| RequestOutcome::Waiting { id, voided })
    }
}
