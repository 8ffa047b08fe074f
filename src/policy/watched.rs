//! Rules that are reloaded when one of their files changes. On an error, the old rules stay.

use super::{
    rules::Rules,
    sources::{RuleSources, RuleTexts},
};
use crate::rule_tests::{GroupsOfPeople, load};
use base::{
    error::{Error, Result},
    file,
};
use host::file_stamp::{FileStamp, await_quiet, may_be_a_part, stamp};
use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

pub struct WatchedRules {
    pub path: PathBuf,
    /// The files' stamps at the last load, even if that load failed.
    files: Vec<(PathBuf, FileStamp)>,
    /// The stamps of the files from which `current` was parsed.
    in_force: Vec<(PathBuf, FileStamp)>,
    /// The directories that the rules' paths go through. An upgrade can move a link in them.
    directories: Vec<FileStamp>,
    /// The texts from which `current` was parsed.
    pub texts: RuleTexts,
    pub current: Arc<Rules>,
    /// The error that keeps the files on disk from being in force.
    pub fault: Option<Error>,
    people: Arc<GroupsOfPeople>,
}

/// Parses the files, and fails if one was not complete. Their stamps are then dropped, so that they
/// count as changed.
fn parse_finished(path: &Path, sources: &mut RuleSources) -> Result<Rules> {
    let parsed = load(path, sources);
    let finished = sources.stamps.iter().try_for_each(|(path, before)| {
        file::check_finished(path)?;
        match stamp(path) == *before {
            true => Ok(()),
            false => Err(error!("it changed while it was read").in_file(path)),
        }
    });
    if finished.is_err() {
        sources.stamps.iter_mut().for_each(|(_, stamp)| *stamp = None);
    }
    finished.and(parsed)
}

impl WatchedRules {
    /// Loads the rules. If the files are invalid, it uses `last_good` and keeps the error.
    pub fn start(
        path: PathBuf,
        last_good: Option<RuleTexts>,
        people: Arc<GroupsOfPeople>,
    ) -> Result<Self> {
        let mut sources = RuleSources::on_disk();
        sources.people = people.clone();
        let (current, texts, fault) = match (parse_finished(&path, &mut sources), last_good) {
            (Ok(rules), _) => (rules, sources.texts, None),
            (Err(fault), None) => return Err(fault.in_file(&path)),
            (Err(fault), Some(texts)) => {
                let fault = fault.in_file(&path);
                let Ok(rules) = load(&path, &mut RuleSources::from_texts(texts.clone())) else {
                    return Err(fault);
                };
                (rules, texts, Some(fault))
            }
        };
        let (files, current) = (sources.stamps, Arc::new(current));
        let mut watched = Self {
            path,
            in_force: files.clone(),
            files,
            directories: Vec::new(),
            texts,
            current,
            fault,
            people,
        };
        watched.directories = watched.directory_stamps();
        Ok(watched)
    }

    pub fn warnings(&self) -> impl Iterator<Item = Error> {
        let warnings = self.current.policy.load_context.warnings.iter();
        warnings.map(|warning| warning.clone().in_file(&self.path))
    }

    fn directory_stamps(&self) -> Vec<FileStamp> {
        self.current.policy.load_context.consulted.iter().map(|dir| stamp(dir)).collect()
    }

    fn file_stamps(&self) -> Vec<(PathBuf, FileStamp)> {
        self.files.iter().map(|(path, _)| (path.clone(), stamp(path))).collect()
    }

    /// Whether `new` could be the start of a file that is written anew, with more to come.
    fn may_be_a_part(&self, new: &Rules) -> bool {
        let is_recent = |(path, before): &(PathBuf, FileStamp)| may_be_a_part(*before, stamp(path));
        new.policy.lacks_restrictions_of(&self.current.policy)
            && self.in_force.iter().any(is_recent)
    }

    /// Reloads the rules if they have changed. It may wait briefly for a writer to finish.
    pub fn refresh(&mut self) {
        let seen = self.file_stamps();
        if seen != self.files {
            await_quiet(seen.iter().map(|(_, stamp)| *stamp));
            if self.file_stamps() == seen {
                self.load(true);
            }
        } else if let directories = self.directory_stamps()
            && directories != self.directories
        {
            self.directories = directories;
            if let Ok(rules) = load(&self.path, &mut RuleSources::from_texts(self.texts.clone())) {
                self.current = Arc::new(rules);
            }
        }
    }

    /// A test may have failed only because the people had not been changed yet.
    pub fn set_people(&mut self, people: Arc<GroupsOfPeople>) {
        self.people = people;
        if self.fault.is_some() {
            self.load(true);
        }
    }

    pub fn reload(&mut self) {
        self.load(false);
    }

    fn load(&mut self, waits_for_the_rest: bool) {
        let mut sources = RuleSources::on_disk();
        sources.people = self.people.clone();
        let loaded = parse_finished(&self.path, &mut sources);
        if waits_for_the_rest && loaded.as_ref().is_ok_and(|new| self.may_be_a_part(new)) {
            return;
        }

        self.files = sources.stamps;
        match loaded {
            Ok(rules) => {
                (self.current, self.texts, self.fault) = (Arc::new(rules), sources.texts, None);
                self.in_force.clone_from(&self.files);
                self.directories = self.directory_stamps();
                tracing::info!("reloaded {}", self.path.display());
                for warning in self.warnings() {
                    tracing::warn!("{warning}");
                }
            }
            Err(fault) => {
                let fault = fault.in_file(&self.path);
                if self.fault.as_ref() != Some(&fault) {
                    tracing::error!("{fault}; the previous rules stay in force");
                }
                self.fault = Some(fault);
            }
        }
    }
}
