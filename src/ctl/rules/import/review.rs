//! Says what the imported rules amount to: which give root, where `confine` would help, and where
//! one takes what sudo would leave to another.

use super::{
    remarks::{RemarkKind, Remarks},
    rule::{FieldValue, ImportedRule, Key},
    sudoers::Place,
};
use crate::{
    findings::Level,
    rules::{sensitive_paths, warnings},
};
use host::{accounts, programs::FileAccess};
use policy::{Action, Rules, program_facts};
use std::{
    collections::{BTreeSet, HashMap},
    path::Path,
};

/// `loaded` begins with `rules`. `whole_file` is the place for remarks that are about no one line.
pub fn add_remarks(
    rules: &[ImportedRule],
    loaded: &Rules,
    whole_file: &Place,
    remarks: &mut Remarks,
) {
    let by_line =
        HashMap::<_, _>::from_iter(loaded.policy.rules.iter().map(|rule| rule.line).zip(rules));
    let first_line = loaded.policy.rules.first().map(|rule| rule.line);
    for (level, finding) in warnings::findings(loaded, Path::new("")) {
        // A finding above the rules is about the file-wide `env`.
        if finding.what.line < first_line {
            remarks.about(whole_file).add(RemarkKind::Risk, &finding.what.message);
        }
        let rule = finding.what.line.and_then(|line| by_line.get(&line));
        let Some(rule) = rule.filter(|rule| !(rule.is_for_defaults && rule.noexec.is_on)) else {
            continue;
        };
        let message = &finding.what.message;
        let kind = match rule.action {
            _ if level == Level::Note || message.ends_with("does not exist") => RemarkKind::Note,
            Action::Allow if message.ends_with("amounts to root") => RemarkKind::Root,
            Action::Allow => RemarkKind::Risk,
            _ => RemarkKind::Stricter,
        };
        remarks.about(rule.place).add(kind, message);
    }
    for rule in rules.iter().filter(|rule| rule.action == Action::Allow && !rule.is_for_defaults) {
        if let Some(confine) = confinement(rule) {
            let lead = format!(
                "with `confine: {{ {confine} }}`, these rules reach no other files, and could take any arguments"
            );
            remarks.about(rule.place).add_to_list(RemarkKind::Confine, &lead, &rule.name);
        }
    }
    if let Some((rule, later)) = first_overlap(rules) {
        let remark = format!(
            "where two lines match a command, sudo takes the tags of the last. A command whose variables or \
             arguments that line's rule does not accept may be permitted here by the other line's SETENV \
             or EXEC, as between the rules `{}` and `{}`",
            rule.name, later.name
        );
        remarks.about(whole_file).add(RemarkKind::Wider, remark);
    }
}

/// Finds an allow rule that may leave a command to a later rule with more lenient tags.
fn first_overlap<'r>(
    rules: &'r [ImportedRule<'r>],
) -> Option<(&'r ImportedRule<'r>, &'r ImportedRule<'r>)> {
    let allowing = || rules.iter().enumerate().filter(|(_, rule)| rule.action == Action::Allow);
    let with_setenv = Vec::from_iter(allowing().filter(|(_, rule)| rule.setenv.is_on));
    allowing().find_map(|(position, rule)| {
        let by_setenv = with_setenv.iter().copied().take_while(|_| !rule.setenv.is_on);
        let by_exec = allowing()
            .take_while(|_| rule.noexec.is_on && !rule.conditions.get(Key::Args).is_empty())
            .filter(|(_, later)| !later.noexec.is_on);
        let (_, later) = by_setenv
            .chain(by_exec)
            .find(|(at, later)| *at > position && may_overlap(rule, later))?;
        Some((rule, later))
    })
}

/// Whether two rules are for some of the same people and programs, as far as this host shows.
fn may_overlap(one: &ImportedRule, other: &ImportedRule) -> bool {
    let is_open = |values: &[FieldValue]| {
        values.is_empty() || values.iter().any(|value| value.pattern.contains(['*', '~']))
    };
    let share = |key| {
        let (own, theirs) = (one.conditions.get(key), other.conditions.get(key));
        is_open(own)
            || is_open(theirs)
            || own.iter().any(|value| theirs.iter().any(|it| it.pattern == value.pattern))
    };
    let is_outside = |by_user: &ImportedRule, by_group: &ImportedRule| {
        let (users, groups) =
            (by_user.conditions.get(Key::User), by_group.conditions.get(Key::Group));
        let mut theirs =
            users.iter().flat_map(|user| accounts::groups_of(&user.pattern).unwrap_or_default());
        !users.is_empty()
            && !groups.is_empty()
            && !theirs.any(|name| groups.iter().any(|group| group.pattern == name))
    };
    [Key::Command, Key::User, Key::RunAs].into_iter().all(share)
        && !is_outside(one, other)
        && !is_outside(other, one)
}

/// The `confine` for a rule whose programs only work on the files that its arguments name.
fn confinement(rule: &ImportedRule) -> Option<String> {
    let commands = rule.conditions.get(Key::Command).iter();
    let accesses: Vec<_> = commands
        .map(|value| program_facts::file_access(value.pattern.as_bytes()))
        .collect::<Option<_>>()?;
    let writes = accesses.iter().any(|access| !matches!(access, FileAccess::Reads));
    let words = rule.conditions.get(Key::Args).iter().flat_map(|value| value.pattern.split(' '));
    let paths = Vec::from_iter(words.clone().filter(|word| word.starts_with('/')));
    let dir_of = |word: &&'_ str| {
        let fixed = word.split(['*', '[']).next().unwrap_or_default();
        let dir = if Path::new(fixed).is_dir() {
            fixed
        } else {
            fixed.rsplit_once('/').map_or("", |(dir, _)| dir)
        };
        dir.trim_end_matches('/').to_owned()
    };
    let dirs = BTreeSet::from_iter(paths.iter().map(dir_of));
    let is_sensitive = |dir: &String| {
        dir.is_empty()
            || sensitive_paths::holds_secrets(Path::new(dir))
            || (writes && sensitive_paths::holds_code(Path::new(dir)))
    };
    let is_open =
        rule.conditions.get(Key::Args).is_empty() || words.clone().any(|word| word.contains('*'));
    let is_interactive = rule
        .conditions
        .get(Key::Command)
        .iter()
        .any(|value| program_facts::can_start_a_shell(value.pattern.as_bytes()));
    let shown = if dirs.is_empty() {
        "DIRECTORY".into()
    } else {
        Vec::from_iter(dirs.iter().cloned()).join(", ")
    };
    (!accesses.is_empty() && (is_open || is_interactive) && !dirs.iter().any(is_sensitive))
        .then(|| format!("{}: [{shown}]", if writes { "write" } else { "read" }))
}
