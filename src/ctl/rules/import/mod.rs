//! `sessionctl import`: prints the rules for a sudoers file, and says where they differ from it.

mod commands;
mod defaults;
mod entries;
mod files;
mod json;
mod names;
mod parse;
mod remarks;
mod review;
mod rule;
mod scanner;
mod sudoers;
#[cfg(test)]
mod tests;
mod wildcards;
mod write;

use crate::output;
use base::error::{Error, Result};
use policy::{Action, request};
use remarks::{RemarkKind, Remarks};
use rule::{FieldValue, ImportedRule, Key, Match};
use std::{collections::HashSet, io::Write, path::Path};
use write::{ImportedFile, Purpose};

/// The differences that every import has.
const ALWAYS: [(RemarkKind, &str); 3] = [
    (
        RemarkKind::Note,
        "keep sudoers in place. sudo still asks for passwords and enforces its own settings, and a command \
        runs only if both it and these rules permit that",
    ),
    (
        RemarkKind::Stricter,
        "chsh is denied, since it would end a user's supervision. What su, pkexec or another setuid program starts as another user needs a rule too. sudo's -C, -h, -P, -R, -r, -t and -U are \
        denied, and so is -g unless the line names that group. An argument with a space in it does not \
        stand for two words of a pattern",
    ),
    (
        RemarkKind::Wider,
        "a program is permitted under each of its paths, alternatives and versioned names, and a file for \
        sudoedit under a relative path too. What sudo starts as the caller, with no new group, counts as \
        the caller's own command",
    ),
];
const WITH_DENIALS: &str = "a negated command is also denied under its other paths and alternatives, with \
    other spellings of the paths among its arguments, and with any -g";
const WITH_HOSTS: &str = "rules match the name that `hostname` prints, while sudo with `fqdn`, as on \
    Debian, takes the one that `hostname -f` prints";

pub fn run(path: &Path, json: bool) -> Result<()> {
    let (rules, remarks) = import(path)?;
    if json {
        output::print_json(
            &serde_json::json!({"rules": rules, "remarks": Vec::from_iter(remarks.all())}),
        );
        return Ok(());
    }
    output::print(rules.as_bytes());
    for remark in remarks.all() {
        let _ = writeln!(std::io::stderr(), "{:9}{}", remark.kind.word(), remark.what);
    }
    Ok(())
}

fn import(path: &Path) -> Result<(String, Remarks)> {
    let (sudoers, mut remarks) = files::read(path)?;
    if sudoers.entries.is_empty() {
        return Err(error!("it has no line that permits or denies a command").in_file(path));
    }
    let (source, mut rules) = (&Error::new("").in_file(path), Vec::new());
    let default_target = defaults::default_target(&sudoers);
    for entry in sudoers.entries.iter().rev() {
        let converted =
            entries::convert(entry, &sudoers, default_target, &mut remarks.about(&entry.place));
        rules.extend(
            converted.map_err(|error| Error { message: error.message, ..entry.place.clone() })?,
        );
        if rules.len() > entries::MAX_RULES {
            return Err(
                error!("it would need more than {} rules", entries::MAX_RULES).in_file(path)
            );
        }
    }
    ALWAYS.iter().for_each(|(kind, text)| remarks.about(source).add(*kind, text));
    if rules.iter().any(|rule| rule.action == Action::Deny) {
        remarks.about(source).add(RemarkKind::Stricter, WITH_DENIALS);
    }
    if rules.iter().any(|rule| rule.conditions.mentions(Key::Host)) {
        remarks.about(source).add(RemarkKind::Note, WITH_HOSTS);
    }
    let env = &defaults::apply(&sudoers, &mut rules, source, &mut remarks)?;
    let mut rules = Vec::from_iter(rules.into_iter().flat_map(with_editing_apart));
    make_names_unique(&mut rules);

    let file = ImportedFile { sudoers: &sudoers, source, env, rules: &rules };
    let load = |text: &str| {
        request::parse(text)
            .map_err(|error| error!("its rules would not load: {}", error.message).in_file(path))
    };
    let loaded = load(&file.rules_text(&Remarks::default(), Purpose::Review))?;
    review::add_remarks(&rules, &loaded, source, &mut remarks);
    let mut text = file.rules_text(&remarks, Purpose::Output);
    text += &file.tests_text(&text);
    load(&text).map(|_| (text, remarks))
}

/// `starts: nothing` would stop the editor, so a NOEXEC rule for every command leaves sudoedit to a
/// rule before it.
fn with_editing_apart(rule: ImportedRule) -> impl Iterator<Item = ImportedRule> {
    let is_affected = rule.action == Action::Allow
        && rule.noexec.is_on
        && rule.conditions.get(Key::Command).is_empty();
    let editing = is_affected.then(|| ImportedRule {
        name: format!("{}-sudoedit", rule.name),
        conditions: Match::of(Key::Command, vec![FieldValue::literal("sudoedit")])
            .and(&rule.conditions),
        ..rule.clone()
    });
    editing.into_iter().chain([rule])
}

fn make_names_unique(rules: &mut [ImportedRule]) {
    let mut taken = HashSet::new();
    let mut counts = std::collections::HashMap::new();
    for rule in rules {
        let (plain, count) = (rule.name.clone(), counts.entry(rule.name.clone()).or_insert(1));
        while !taken.insert(rule.name.clone()) {
            *count += 1;
            rule.name = format!("{plain}-{count}");
        }
    }
}
