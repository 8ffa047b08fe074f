//! The risks of the paths among the arguments that a rule permits.

use super::{
    argument_forms::Word,
    permission::{Permission, Risk, full_access, unknown},
    rule_queries::Target,
    user_writable,
};
use crate::rules::sensitive_paths;
use base::text::sanitized;
use host::{
    paths,
    programs::{self, Fact, FileAccess},
};
use policy::{CommandField, program_facts};
use std::path::{Path, PathBuf};

impl Permission<'_> {
    /// Whether `cwd` holds the command to directories that its users cannot write to.
    pub fn has_trusted_working_directory(&self) -> bool {
        let is_trusted = |dir: Vec<u8>| {
            user_writable::dir_reached_by(self.rule, &[&dir[..], b"/"].concat()).is_none()
        };
        let mut dirs = self.rule.patterns(CommandField::Cwd).peekable();
        dirs.peek().is_some() && dirs.all(|dir| dir.literal().is_some_and(is_trusted))
    }

    pub fn takes_files(&self) -> bool {
        self.has(Fact::FileTool) || program_facts::file_access(self.program).is_some()
    }

    /// The risk of a word that is a path, or has one after a `=` or an option's letter.
    pub fn path_risk(&self, word: &Word, is_operand: bool) -> Option<Risk> {
        let text = word.prefix();
        let name_length = text.iter().take_while(|byte| **byte != b'/').count();
        let start = match text[..name_length].iter().position(|byte| *byte == b'=') {
            Some(equals) if name_length < text.len() => equals + 1,
            _ if text.starts_with(b"-") => name_length,
            _ => 0,
        };
        let path = &text[start..];
        if path.starts_with(b"/") {
            return self.absolute_path_risk(path, word.literal().is_some());
        }
        let is_file = is_operand && (self.takes_files() || programs::is_interpreter(self.program));
        let is_number = !path.is_empty() && path.iter().all(u8::is_ascii_digit);
        let is_url = path.windows(3).any(|part| part == b"://");
        // A prefix such as 192.0.2.0/24, or a sentence with a slash in it, is no path.
        let looks_like_path = path == b"."
            || (path.contains(&b'/')
                && !path.iter().any(|byte| b" :".contains(byte))
                && !path[0].is_ascii_digit());
        match word {
            Word::Literal(_) if is_number || is_url || path == b"-" => None,
            Word::Literal(_) if self.has_trusted_working_directory() => None,
            Word::Literal(_) if is_file || looks_like_path => unknown(format!(
                "`{}` may be a file in a directory that the user chooses",
                sanitized(path)
            )),
            Word::Literal(_) => None,
            _ if is_file && self.has(Fact::FileTool) => full_access(" on any file"),
            _ if is_file => unknown("the user chooses the file"),
            _ => None,
        }
    }

    /// `text` is the whole path if `is_whole`, and otherwise the part before a wildcard.
    fn absolute_path_risk(&self, text: &[u8], is_whole: bool) -> Option<Risk> {
        let (path, is_file_tool) = (paths::from_bytes(text), self.has(Fact::FileTool));
        let only_reads = program_facts::file_access(self.program) == Some(FileAccess::Reads);
        if is_file_tool && self.target == Target::Root {
            let end = text.iter().rposition(|byte| *byte == b'/').unwrap_or(0);
            let mut reached = vec![path];
            if !is_whole && end + 1 < text.len() {
                reached.extend(sensitive_paths::beginning_with(text));
            }
            let shown = format!("{}{}", sanitized(text), if is_whole { "" } else { "*" });
            if reached.iter().any(|path| sensitive_paths::holds_secrets(path)) {
                return full_access(format!(" on {shown}, where root's secrets are"));
            }
            if !only_reads && reached.iter().any(|path| sensitive_paths::holds_code(path)) {
                let place =
                    format!("{shown}, from which root's services take code or configuration");
                let writes = self.has(Fact::Sudoedit)
                    || program_facts::file_access(self.program) == Some(FileAccess::Writes);
                return match writes {
                    true => full_access(format!(" on {place}")),
                    false => unknown(format!("it may change {place}")),
                };
            }
        }
        let open_dir = match is_whole {
            true if path.is_dir() => {
                user_writable::dir_reached_by(self.rule, &[text, b"/"].concat())
            }
            true => user_writable::dir_above(self.rule, path).or_else(|| {
                let parent = path.parent().filter(|dir| dir.starts_with("/home") && !dir.exists());
                parent.map(Path::to_owned)
            }),
            false => user_writable::dir_reached_by(self.rule, text),
        };
        let open_dir = open_dir.or_else(|| self.written_by_a_rule(text, is_whole));
        let is_writable = |file: std::fs::Metadata| {
            file.is_file() && user_writable::is_writable(self.rule, &file)
        };
        match open_dir.map(|dir| sanitized(paths::to_bytes(&dir))) {
            Some(dir) if is_file_tool => {
                full_access(format!(" in {dir}, where a user can put a link to any file"))
            }
            Some(dir) => unknown(format!("a user can put a link or a file of their own in {dir}")),
            None if is_whole && !only_reads && path.metadata().is_ok_and(is_writable) => {
                unknown(format!("a user can change {}", sanitized(text)))
            }
            None => None,
        }
    }

    /// A directory that the path reaches, and in which some confined command can make links.
    pub fn written_by_a_rule(&self, text: &[u8], is_whole: bool) -> Option<PathBuf> {
        let reaches = |dir: &&String| {
            paths::from_bytes(text).starts_with(dir)
                || (!is_whole && dir.as_bytes().starts_with(text))
        };
        self.rules.writable_by_rules.iter().find(reaches).map(PathBuf::from)
    }
}
