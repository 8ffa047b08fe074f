//! Rules that are reloaded when one of their files changes. On an error, the old rules stay.

use super::{
    program_paths::LoadContext,
    sources::{FileStamp, ReadFile, RuleSources, RuleTexts, stamp},
};
use crate::base::{
    error::{Error, Result},
    file,
};
use std::{
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, SystemTime},
};

/// A file counts as completely written once no program has it open for writing, and it is unchanged
/// for this long. The first half of a rule file is often valid, but lacks the deny rules.
const QUIET_PERIOD: Duration = Duration::from_millis(100);
/// The same for a file that has lost restrictions in place: a script may write it in several steps.
const QUIET_PERIOD_IF_LOOSER: Duration = Duration::from_secs(5);
/// The same for a new file. It was probably renamed into place, which takes effect within a second.
const QUIET_PERIOD_IF_LOOSER_AND_NEW: Duration = Duration::from_millis(600);

pub trait RuleSet: 'static {
    fn load_context(&self) -> &LoadContext;
    fn lacks_restrictions_of(&self, old: &Self) -> bool;
}

type Parse<T> = Box<dyn Fn(&Path, &mut RuleSources) -> Result<T> + Send + Sync>;

pub struct WatchedRules<T> {
    pub path: PathBuf,
    read: ReadFile,
    parse: Parse<T>,
    /// The files' stamps at the last load, even if that load failed.
    files: Vec<(PathBuf, FileStamp)>,
    /// The stamps of the files from which `current` was parsed.
    in_force: Vec<(PathBuf, FileStamp)>,
    /// The directories that the rules' paths go through. An upgrade can move a link in them.
    directories: Vec<FileStamp>,
    /// The texts from which `current` was parsed.
    pub texts: RuleTexts,
    pub current: Arc<T>,
    /// The error that keeps the files on disk from being in force.
    pub fault: Option<Error>,
}

/// Parses the files, and fails if one was not complete. Their stamps are then dropped, so that they
/// count as changed.
fn parse_finished<T>(parse: &Parse<T>, path: &Path, sources: &mut RuleSources) -> Result<T> {
    let parsed = parse(path, sources);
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

impl<T: RuleSet> WatchedRules<T> {
    /// Loads rules that consist of one file.
    pub fn load(
        path: PathBuf,
        read: impl Fn(&Path) -> Result<String> + Send + Sync + 'static,
        parse: fn(&str) -> Result<T>,
    ) -> Result<Self> {
        let parse = move |path: &Path, sources: &mut RuleSources| parse(&sources.text(path)?);
        Self::start(path, Arc::new(read), Box::new(parse), None)
    }

    /// Loads the rules. If the files are invalid, it uses `last_good` and keeps the error.
    pub fn start(
        path: PathBuf,
        read: ReadFile,
        parse: Parse<T>,
        last_good: Option<RuleTexts>,
    ) -> Result<Self> {
        let mut sources = RuleSources::with_reader(read.clone());
        let (current, texts, fault) = match (parse_finished(&parse, &path, &mut sources), last_good)
        {
            (Ok(rules), _) => (rules, sources.texts, None),
            (Err(fault), None) => return Err(fault.in_file(&path)),
            (Err(fault), Some(texts)) => {
                let fault = fault.in_file(&path);
                let Ok(rules) = parse(&path, &mut RuleSources::from_texts(texts.clone())) else {
                    return Err(fault);
                };
                (rules, texts, Some(fault))
            }
        };
        let (files, current) = (sources.stamps, Arc::new(current));
        let mut watched = Self {
            path,
            read,
            parse,
            in_force: files.clone(),
            files,
            directories: Vec::new(),
            texts,
            current,
            fault,
        };
        watched.directories = watched.directory_stamps();
        Ok(watched)
    }

    pub fn warnings(&self) -> impl Iterator<Item = Error> {
        self.current
            .load_context()
            .warnings
            .iter()
            .map(|warning| warning.clone().in_file(&self.path))
    }

    fn directory_stamps(&self) -> Vec<FileStamp> {
        self.current.load_context().consulted.iter().map(|dir| stamp(dir)).collect()
    }

    fn file_stamps(&self) -> Vec<(PathBuf, FileStamp)> {
        self.files.iter().map(|(path, _)| (path.clone(), stamp(path))).collect()
    }

    /// Whether `new` could be the start of a file that is written anew, with more to come.
    fn may_be_a_part(&self, new: &T) -> bool {
        let is_recent = |(path, before): &(PathBuf, FileStamp)| {
            before.zip(stamp(path)).is_some_and(|(before, now)| {
                let period = match now.id == before.id {
                    true => QUIET_PERIOD_IF_LOOSER,
                    false => QUIET_PERIOD_IF_LOOSER_AND_NEW,
                };
                now != before && now.changed.elapsed().is_ok_and(|age| age < period)
            })
        };
        new.lacks_restrictions_of(&self.current) && self.in_force.iter().any(is_recent)
    }

    /// Reloads the rules if they have changed. It may wait briefly for a writer to finish.
    pub fn refresh(&mut self) {
        let seen = self.file_stamps();
        if seen != self.files {
            let changed = seen.iter().filter_map(|(_, stamp)| Some(stamp.as_ref()?.changed)).max();
            let age = changed.and_then(|time| SystemTime::now().duration_since(time).ok());
            std::thread::sleep(QUIET_PERIOD.saturating_sub(age.unwrap_or_default()));
            if self.file_stamps() == seen {
                self.load_unless(Self::may_be_a_part);
            }
        } else if let directories = self.directory_stamps()
            && directories != self.directories
        {
            self.directories = directories;
            if let Ok(rules) =
                (self.parse)(&self.path, &mut RuleSources::from_texts(self.texts.clone()))
            {
                self.current = Arc::new(rules);
            }
        }
    }

    pub fn reload(&mut self) {
        self.load_unless(|_, _| false);
    }

    fn load_unless(&mut self, has_to_wait: fn(&Self, &T) -> bool) {
        let mut sources = RuleSources::with_reader(self.read.clone());
        let loaded = parse_finished(&self.parse, &self.path, &mut sources);
        if loaded.as_ref().is_ok_and(|new| has_to_wait(self, new)) {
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
