//! Reads sshd's configuration files as text, for what `sshd -T` does not show.

use crate::setup::wildcards::expand_wildcards;
use std::{
    fs,
    path::{Path, PathBuf},
};

pub const MAIN_FILE: &str = "/etc/ssh/sshd_config";
/// The first `Match` block that sets a key wins, so this sorts before the site's files.
pub const OUR_FILE: &str = "/etc/ssh/sshd_config.d/00-session-wrapper.conf";
const MAX_DEPTH: usize = 16;

pub struct Directive {
    /// In lower case.
    pub key: String,
    /// Without its comment.
    pub value: String,
}

impl Directive {
    fn parse(line: &str) -> Option<Self> {
        let is_separator = |c: char| c.is_whitespace() || c == '=';
        let (key, value) =
            line.trim().split_once(is_separator).filter(|(key, _)| !key.starts_with('#'))?;
        let words = value.trim_start_matches(is_separator).split_whitespace();
        let value = Vec::from_iter(words.take_while(|word| !word.starts_with('#'))).join(" ");
        Some(Self { key: key.to_lowercase(), value })
    }

    pub fn words(&self) -> impl Iterator<Item = &str> {
        let parts = self.value.split('"').zip([false, true].into_iter().cycle());
        let words = parts.flat_map(|(part, is_quoted)| part.split(move |c| c == ' ' && !is_quoted));
        words.filter(|word| !word.is_empty())
    }

    /// The files that the directive includes.
    fn included(&self) -> Vec<PathBuf> {
        let patterns = self.words().filter(|_| self.key == "include");
        patterns
            .flat_map(|pattern| expand_wildcards(&Path::new("/etc/ssh").join(pattern)))
            .collect()
    }
}

/// Each directive of the site's files, with the words of the `Match` lines that it stands under.
pub fn site_directives() -> Vec<(Vec<String>, Directive)> {
    let mut found = Vec::new();
    add_directives(MAIN_FILE.as_ref(), &[], MAX_DEPTH, &mut found);
    found
}

fn add_directives(
    file: &Path,
    outer: &[String],
    depth_left: usize,
    found: &mut Vec<(Vec<String>, Directive)>,
) {
    let text =
        fs::read(file).ok().filter(|_| depth_left > 0 && file != OUR_FILE).unwrap_or_default();
    let mut conditions = outer.to_vec();
    for directive in String::from_utf8_lossy(&text).lines().filter_map(Directive::parse) {
        if directive.key == "match" {
            let words = directive.words().flat_map(|word| word.split('='));
            let words = words.filter(|word| !word.is_empty()).map(String::from);
            let is_all = directive.value.eq_ignore_ascii_case("all");
            conditions = outer.iter().cloned().chain(words.filter(|_| !is_all)).collect();
            continue;
        }
        for included in directive.included() {
            add_directives(&included, &conditions, depth_left - 1, found);
        }
        found.push((conditions.clone(), directive));
    }
}

/// Whether the main file includes ours, which exists, before any `Match` block of the site.
pub fn includes_our_file(main: &str) -> bool {
    let has_a_block = |file: &Path| {
        let mut found = Vec::new();
        add_directives(file, &[], MAX_DEPTH, &mut found);
        found.iter().any(|(conditions, _)| !conditions.is_empty())
    };
    let directives = main.lines().filter_map(Directive::parse).take_while(|one| one.key != "match");
    let mut files = directives.flat_map(|one| one.included());
    files.find(|file| file == OUR_FILE || has_a_block(file)) == Some(OUR_FILE.into())
}

/// The main file, changed to include all that it does but our file.
pub fn without_our_file(main: &str) -> String {
    let rewritten = |line: &str| {
        let included = Directive::parse(line).map(|one| one.included()).unwrap_or_default();
        if !included.iter().any(|file| file == OUR_FILE) {
            return format!("{line}\n");
        }
        let others = included.iter().filter(|file| *file != OUR_FILE);
        others.map(|file| format!("Include \"{}\"\n", file.display())).collect()
    };
    main.lines().map(rewritten).collect()
}

/// Whether a ForceCommand starts the wrapper.
pub fn has_force_command() -> bool {
    let is_shim = |program: &str| {
        fs::read_to_string(program).is_ok_and(|script| script.contains("session-wrapper"))
    };
    site_directives().iter().any(|(_, one)| {
        one.key == "forcecommand"
            && (one.value.contains("session-wrapper") || one.words().next().is_some_and(is_shim))
    })
}
