//! A rule's `starts`, and the cover that it hands down to what its command starts.

use super::glob::Glob;
use crate::rpc::{
    Source,
    proto::{Cover, Exec, cover, variable::Effect},
};

/// A cover travels with every exec under it.
pub const MAX_LISTED: usize = 1024;

#[derive(Debug, Clone)]
pub struct Starts {
    pub what: cover::Starts,
    /// For a list: globs over identities.
    pub commands: Vec<String>,
    /// The list as it stands in the file.
    pub written: String,
    /// `starts_as`: globs over the other users that it also holds for.
    pub also_as: Vec<String>,
}

fn any_matches(patterns: &[String], text: &[u8]) -> bool {
    patterns.iter().flat_map(|pattern| Glob::parse(pattern)).any(|glob| glob.matches(text))
}

impl Cover {
    /// What is left of it for `exec`, which runs as `run_as`. Only a restriction carries across a
    /// change of user, unless the rule names that user.
    pub fn for_exec(&self, exec: &Exec, run_as: Option<&str>) -> Self {
        let is_same_user = exec.run_as == Some(self.uid) && exec.run_as_group.is_empty();
        let is_named = || {
            exec.as_other && run_as.is_some_and(|name| any_matches(&self.also_as, name.as_bytes()))
        };
        if self.starts() == cover::Starts::Nothing || is_same_user || is_named() {
            return self.clone();
        }
        Self { strict: self.strict, ..Self::default() }
    }

    pub fn permits(&self, exec: &Exec) -> bool {
        // What sudo does as root by itself is a change of user too.
        if !exec.as_other && exec.sudo.as_ref().is_some_and(|sudo| !sudo.plain) {
            return false;
        }
        match self.starts() {
            cover::Starts::Anything => true,
            cover::Starts::Listed => {
                any_matches(&self.commands, exec.identity())
                    && !exec
                        .user_s_variables()
                        .any(|variable| variable.effect() == Effect::LoadsCode)
            }
            cover::Starts::Nothing | cover::Starts::Unspecified => false,
        }
    }

    /// The cover under `exec`, which the rule `name` has permitted under this one.
    pub fn extended(self, starts: &Starts, name: &str, exec: &Exec, run_as: Option<&str>) -> Self {
        let mut cover = Self {
            starts: starts.what.into(),
            commands: starts.commands.clone(),
            rule: name.into(),
            source: Source::Local.word().into(),
            uid: exec.run_as.unwrap_or(u32::MAX),
            also_as: starts.also_as.clone(),
            strict: self.strict,
            behind_sudo: Vec::new(),
        };
        if !exec.run_as_group.is_empty() {
            cover.also_as.extend(run_as.map(|name| Glob::literal(name.as_bytes()).to_pattern()));
        }
        match (self.starts(), starts.what) {
            (cover::Starts::Anything, cover::Starts::Listed) => return self,
            (cover::Starts::Listed, cover::Starts::Listed) => {
                cover.commands.extend(self.commands);
                cover.commands.sort();
                cover.commands.dedup();
            }
            _ => {}
        }
        cover
    }
}

impl std::fmt::Display for Starts {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.what {
            cover::Starts::Nothing => f.write_str("nothing"),
            cover::Starts::Anything => f.write_str("anything"),
            cover::Starts::Listed | cover::Starts::Unspecified => f.write_str(&self.written),
        }
    }
}
