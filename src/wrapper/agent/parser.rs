//! The agent's parser process, which also holds the rules. It cannot look at files, so the supervisor
//! watches the rule file, passes its text on unread, and looks up the paths that it names.

use crate::{parser_process::ParserProcess, privilege::Privilege, trusted_files};
use base::{error::Error, file, sync::lock};
use config::wrapper::{DEFAULT_AGENT_POLICY, NO_AGENT_POLICY};
use host::{
    file_stamp::{FileStamp, await_quiet, may_be_a_part, stamp},
    paths::{self, PathWalk},
};
use prost::Message;
use rpc::parser::{
    AgentQuestion, AgentRules, LoadAnswer, Remark, RulePath, RuleText, agent_question::What,
    load_answer,
};
use std::{
    collections::BTreeMap,
    io,
    path::PathBuf,
    sync::{Arc, Mutex},
};

pub struct AgentParser {
    pub process: ParserProcess,
    path: PathBuf,
    privilege: Privilege,
    state: Mutex<Loaded>,
}

pub enum LoadError {
    Invalid(Error),
    ParserGone,
}

#[derive(Default)]
struct Loaded {
    rules: Arc<AgentRules>,
    text: String,
    /// The file when `text` was read from it, and when it was last tried.
    in_force: FileStamp,
    tried: FileStamp,
    /// The directories that the rules' paths go through. An upgrade can move a link in them.
    directories: BTreeMap<PathBuf, FileStamp>,
}

impl AgentParser {
    /// Has `process` load the rules at `path`, or else the default file, which need not exist. Call
    /// this while the real uid is still the user's, since that decides what an error may show.
    pub fn start(
        process: ParserProcess,
        path: Option<PathBuf>,
        privilege: Privilege,
    ) -> Result<Self, LoadError> {
        let is_absent = path.is_none() && file::if_present(DEFAULT_AGENT_POLICY).is_none();
        let path = path.unwrap_or(DEFAULT_AGENT_POLICY.into());
        let parser = Self { process, path, privilege, state: Mutex::default() };
        let mut state = Loaded::default();
        match is_absent {
            true => drop(parser.load(&mut state, NO_AGENT_POLICY.into(), false)?),
            false => parser.load_file(&mut state, stamp(&parser.path))?,
        }
        Ok(Self { state: state.into(), ..parser })
    }

    pub fn ask<Answer: Message + Default>(&self, what: What) -> io::Result<Answer> {
        self.process.ask(&AgentQuestion { what: Some(what) })
    }

    /// Reloads the rules if they have changed, and may wait briefly for a writer to finish. If the
    /// file is invalid or deleted, the previous rules stay.
    pub fn current_rules(&self) -> Arc<AgentRules> {
        let (state, now) = (&mut *lock(&self.state), stamp(&self.path));
        if now != state.tried {
            await_quiet([now]);
            if let Err(LoadError::Invalid(fault)) = self.load_file(state, now) {
                tracing::error!("{fault}; the previous rules stay in force");
            }
        } else if state.directories.iter().any(|(dir, before)| stamp(dir) != *before) {
            let _ = self.load(state, state.text.clone(), false);
        }
        state.rules.clone()
    }

    /// `seen` is the file's stamp from before it is read.
    fn load_file(&self, state: &mut Loaded, seen: FileStamp) -> Result<(), LoadError> {
        let text = trusted_files::read(&self.path, self.privilege);
        // An unfinished file does not count as tried, so that it is read again.
        file::check_finished(&self.path).map_err(LoadError::Invalid)?;
        if stamp(&self.path) != seen {
            return Err(LoadError::Invalid(self.fault(error!("it changed while it was read"))));
        }
        let loaded = text
            .map_err(|fault| LoadError::Invalid(self.fault(fault)))
            .and_then(|text| self.load(state, text, may_be_a_part(state.in_force, seen)));
        match loaded {
            Ok(false) => return Ok(()),
            Ok(true) => state.in_force = seen,
            Err(_) => {}
        }
        state.tried = seen;
        loaded?;
        for warning in &state.rules.warnings {
            tracing::warn!("{}", self.remark(warning));
        }
        Ok(())
    }

    /// Returns false if the parser has put the text off, since it may be a part.
    fn load(
        &self,
        state: &mut Loaded,
        text: String,
        may_be_a_part: bool,
    ) -> Result<bool, LoadError> {
        let mut directories = BTreeMap::new();
        let answer = self.process.converse(|channel| {
            let what = Some(What::Load(RuleText { text: text.clone(), may_be_a_part }));
            channel.send(&AgentQuestion { what })?;
            loop {
                let LoadAnswer { what } = channel.receive()?;
                let Some(load_answer::What::LookUp(path)) = what else { return Ok(what) };
                let path = paths::from_bytes(&path);
                let walk = PathWalk::new(path);
                for dir in walk.directories() {
                    directories.entry(dir.into()).or_insert_with(|| stamp(dir));
                }
                channel.send(&RulePath::of(path, &walk))?;
            }
        });
        match answer.map_err(|_| LoadError::ParserGone)? {
            Some(load_answer::What::Loaded(rules)) => {
                (state.rules, state.text, state.directories) = (rules.into(), text, directories);
                Ok(true)
            }
            Some(load_answer::What::Fault(fault)) => Err(LoadError::Invalid(self.remark(&fault))),
            Some(load_answer::What::LookUp(_)) | None => Ok(false),
        }
    }

    fn remark(&self, remark: &Remark) -> Error {
        let line = remark.line.map(|line| line as usize);
        self.fault(Error { line, ..Error::new(&remark.message) })
    }

    fn fault(&self, error: Error) -> Error {
        trusted_files::hide_if_unreadable(error.in_file(&self.path), &self.path)
    }
}
