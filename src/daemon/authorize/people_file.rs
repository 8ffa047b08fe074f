//! Keeps `people.yaml` in force: reloads it, and falls back to the last good copy.

use crate::stored;
use base::{
    error::{Error, Result},
    file,
    sync::lock,
    text::sha256_hex,
};
use host::file_stamp::{FileStamp, await_quiet, may_be_a_part, stamp};
use people::People;
use record::Record;
use serde::{Deserialize, Serialize};
use std::{
    path::{Path, PathBuf},
    sync::{Arc, Mutex},
};

/// A stored format.
#[derive(Serialize, Deserialize)]
struct LastGoodPeople {
    path: PathBuf,
    text: String,
}

#[derive(Default)]
pub struct PeopleInForce {
    current: Mutex<Arc<People>>,
    /// Why the file on disk is not the one in force; empty when it is.
    pub fault: Mutex<String>,
}

impl PeopleInForce {
    pub fn get(&self) -> Arc<People> {
        lock(&self.current).clone()
    }
}

pub struct PeopleFile {
    path: PathBuf,
    store: PathBuf,
    /// The file's stamp at the last load, even if that failed, and at the last good one.
    seen: FileStamp,
    in_force: FileStamp,
    text: String,
    pub people: Arc<People>,
    fault: Option<Error>,
    /// The text and the fault that `publish` has last reported.
    published: (String, Option<Error>),
}

impl PeopleFile {
    /// Fails if the file is broken and there is no last good copy.
    pub fn start(path: PathBuf, state_dir: &Path) -> Result<Self> {
        let store = state_dir.join(people::LAST_GOOD_FILE);
        // If the directory cannot be entered, the daemon says so when it opens the log.
        let last_good = store.exists().then(|| stored::read::<LastGoodPeople>(&store)).flatten();
        let last_good = last_good.filter(|copy| copy.path == path);
        let last_good =
            last_good.and_then(|copy| Some((People::parse(&copy.text).ok()?, copy.text)));
        let has_last_good = last_good.is_some();
        let (people, text) = last_good.unwrap_or_default();
        let (seen, in_force, fault, published) = Default::default();
        let people = people.into();
        let mut this = Self { path, store, seen, in_force, text, people, fault, published };
        this.load(false);
        match this.fault.take_if(|_| !has_last_good) {
            Some(fault) => Err(fault),
            None => Ok(this),
        }
    }

    /// Loads the file if it has changed, or `anyway`. It may wait briefly for a writer to finish.
    pub fn refresh(&mut self, anyway: bool) {
        let now = stamp(&self.path);
        if anyway {
            self.load(false);
        } else if now != self.seen {
            await_quiet([now]);
            self.load(true);
        }
    }

    fn read(&self) -> Result<(People, String)> {
        if file::is_present(&self.path) {
            return file::load(&self.path, |text| Ok((People::parse(text)?, text.into())));
        }
        // Losing the file must not open these accounts to every key.
        match self.people.shared_accounts.is_empty() {
            true => Ok(Default::default()),
            false => Err(error!(
                "it is missing; to stop sharing accounts, write it with `shared_accounts: []`"
            )
            .in_file(&self.path)),
        }
    }

    fn load(&mut self, waits_for_the_rest: bool) {
        let (before, read) = (stamp(&self.path), self.read());
        let is_finished =
            file::check_finished(&self.path).and_then(|()| match stamp(&self.path) == before {
                true => Ok(()),
                false => Err(error!("it changed while it was read").in_file(&self.path)),
            });
        let is_looser = read.as_ref().is_ok_and(|(new, _)| new.lacks_restrictions_of(&self.people));
        if waits_for_the_rest
            && (is_finished.is_err() || (is_looser && may_be_a_part(self.in_force, before)))
        {
            return;
        }
        self.seen = before.filter(|_| is_finished.is_ok());
        match is_finished.and(read) {
            Ok((people, text)) => {
                (self.people, self.text, self.in_force, self.fault) =
                    (people.into(), text, before, None)
            }
            Err(fault) => self.fault = Some(fault),
        }
    }

    /// Puts a change in force and saves it. Returns its record. This may block on the disk.
    pub fn publish(&mut self, in_force: &PeopleInForce) -> Option<Record> {
        let (text, fault) = &self.published;
        if *text == self.text && *fault == self.fault {
            return None;
        }
        let message = self.fault.as_ref().map(ToString::to_string);
        *lock(&in_force.current) = self.people.clone();
        *lock(&in_force.fault) = message.clone().unwrap_or_default();
        let copy = LastGoodPeople { path: self.path.clone(), text: self.text.clone() };
        let saved = match &self.fault {
            Some(fault) => Err(error!("{fault}; the previous people stay in force")),
            None if self.text.is_empty() => stored::remove(&self.store),
            None => stored::write(&self.store, &copy),
        };
        if let Err(error) = saved {
            tracing::error!("{error}");
        }
        let digest = Some(format!("sha256:{}", sha256_hex(&self.text)));
        self.published = (copy.text, self.fault.clone());
        Some(Record { digest, message, ..Record::now("people", "", "") })
    }
}
