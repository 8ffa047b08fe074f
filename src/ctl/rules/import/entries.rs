//! Converts the entries of sudoers into rules. In sudoers the last match decides, so their order is
//! reversed.

use super::{
    commands,
    names::{self, Expanded},
    remarks::{LineRemarks, RemarkKind},
    rule::{FieldValue, ImportedRule, Key, Match, Tag, add_values},
    sudoers::{Command, CommandOptions, Entry, Member, RunAs, Sudoers},
};
use base::error::Result;
use host::{
    paths::{self, naming},
    programs::{self, Fact},
};
use policy::Action;

/// The system's programs of these names start no other, and so need no `starts`.
const WITHOUT_HELPERS: &str = "cat tail head grep ls du wc stat rm mkdir rmdir touch tee chmod chown \
    chgrp cp mv ln kill pkill ss netstat md5sum sha256sum";

/// Consecutive commands of an entry that differ only in their programs and arguments.
struct CommandGroup<'a> {
    action: Action,
    options: &'a CommandOptions,
    setenv: Tag,
    /// Each command's fields, and the alias that it comes from.
    commands: Vec<(Match, Option<&'a str>)>,
}

/// The rules for one entry, in the order in which they have to be tried.
pub fn convert<'a>(
    entry: &'a Entry,
    sudoers: &'a Sudoers,
    default_target: &str,
    remarks: &mut LineRemarks,
) -> Result<Vec<ImportedRule<'a>>> {
    let mut rules = Vec::new();
    for group in groups(entry, sudoers, remarks)?.into_iter().rev() {
        let CommandGroup { action, options, setenv, .. } = group;
        let users =
            names::convert(&entry.users, &sudoers.user_aliases, Key::User, action, remarks)?;
        let hosts =
            names::convert(&entry.hosts, &sudoers.host_aliases, Key::Host, action, remarks)?;
        let mut targets = match &options.run_as {
            Some(run_as) => targets(run_as, sudoers, action, remarks)?,
            None => vec![Match::of(Key::RunAs, vec![FieldValue::literal(default_target)])],
        };
        for (key, time) in
            [(Key::NotBefore, &options.not_before), (Key::NotAfter, &options.not_after)]
        {
            for (target, time) in targets.iter_mut().zip(time.iter().cycle()) {
                target.fields.insert(key, vec![FieldValue::new(time, Some(time))]);
            }
        }
        let combined = |left: &[Match], right: &[Match]| {
            Vec::from_iter(
                left.iter().flat_map(|one| right.iter().map(|other| one.clone().and(other))),
            )
        };
        let commands = merged(group.commands);
        let count = [users.len(), hosts.len(), targets.len(), commands.len()]
            .into_iter()
            .fold(1, usize::saturating_mul);
        if count.saturating_add(rules.len()) > MAX_RULES {
            bail!("this line would need more than {MAX_RULES} rules");
        }
        for subject in combined(&combined(&users, &hosts), &targets) {
            rules.extend(commands.iter().map(|(command, alias)| ImportedRule {
                place: &entry.place,
                name: name(
                    &subject,
                    command,
                    *alias,
                    action,
                    commands.iter().filter(|(_, other)| other == alias).count(),
                ),
                action,
                conditions: subject.clone().and(command),
                noexec: options.noexec.into(),
                setenv,
                env: Vec::new(),
                has_no_helpers: has_no_helpers(command),
                is_for_defaults: false,
            }));
        }
    }
    if rules.is_empty() {
        remarks.add(RemarkKind::LeftOut, "no rule results from this line");
    }
    Ok(rules)
}

pub const MAX_RULES: usize = 50_000;

fn groups<'a>(
    entry: &'a Entry,
    sudoers: &'a Sudoers,
    remarks: &mut LineRemarks,
) -> Result<Vec<CommandGroup<'a>>> {
    let mut groups: Vec<CommandGroup> = Vec::new();
    for (options, item) in &entry.commands {
        remark_on_options(options, remarks);
        let is_all = matches!(&item.member, Member::One(command) if command.program == "ALL");
        let setenv = options.setenv.or((is_all && !item.is_negated).then_some(true)).into();
        for Expanded { is_negated, member, alias } in
            names::expand(std::slice::from_ref(item), &sudoers.command_aliases)?
        {
            let action = if is_negated { Action::Deny } else { Action::Allow };
            let converted = match member {
                Ok(command) => command_or_fallback(command, action, remarks),
                Err(name) => {
                    remarks.add(
                        RemarkKind::LeftOut,
                        format!("there is no alias {name}, so it matches nothing"),
                    );
                    None
                }
            };
            let Some(fields) = converted else { continue };
            match groups.last_mut() {
                Some(last)
                    if (last.action, last.options, last.setenv) == (action, options, setenv) =>
                {
                    last.commands.push((fields, alias))
                }
                _ => groups.push(CommandGroup {
                    action,
                    options,
                    setenv,
                    commands: vec![(fields, alias)],
                }),
            }
        }
    }
    Ok(groups)
}

/// Where rules cannot express a command, a permission is left out, and a denial is made wider.
fn command_or_fallback(
    command: &Command,
    action: Action,
    remarks: &mut LineRemarks,
) -> Option<Match> {
    let what = match commands::convert(command, action, remarks) {
        Ok(fields) => return Some(fields),
        Err(what) => what,
    };
    if action == Action::Allow || command.program == "list" {
        let remedy = if command.has_digest {
            "; if only root can change that file, permit it by its path"
        } else {
            ""
        };
        remarks.add(
            RemarkKind::LeftOut,
            format!("rules cannot express {what}, so that command is left out{remedy}"),
        );
        return None;
    }
    let undigested = Command { has_digest: false, ..command.clone() };
    let any_args = Command { args: None, ..undigested.clone() };
    let wider =
        [(undigested, "any content of that file"), (any_args, "that program with any arguments")];
    let converted = wider
        .iter()
        .find_map(|(one, reach)| Some((commands::convert(one, action, remarks).ok()?, *reach)));
    let (fields, reach) = converted.unwrap_or((Match::default(), "every command"));
    remarks.add(
        RemarkKind::Stricter,
        format!("rules cannot express {what}, so the denial applies to {reach}"),
    );
    Some(fields)
}

fn remark_on_options(options: &CommandOptions, remarks: &mut LineRemarks) {
    for (name, value) in
        options.others.iter().filter_map(|(name, value)| Some((&**name, value.as_ref()?)))
    {
        match name {
            "runchroot" => remarks.add(
                RemarkKind::Stricter,
                "rules permit neither `sudo -R`, nor a listed program under another root directory",
            ),
            "intercept" => remarks.add(
                RemarkKind::Wider,
                "INTERCEPT is left to sudo; the rules let the command start anything",
            ),
            _ if value.is_empty() => {
                remarks.add(RemarkKind::Note, format!("`{name}` is left to sudo"))
            }
            _ => remarks.add(RemarkKind::Note, format!("`{name}={value}` is left to sudo")),
        }
    }
}

/// The fields `run_as` and `run_as_group`.
fn targets(
    run_as: &RunAs,
    sudoers: &Sudoers,
    action: Action,
    remarks: &mut LineRemarks,
) -> Result<Vec<Match>> {
    if run_as.users.is_empty() && run_as.groups.is_empty() {
        remarks.add(
            RemarkKind::LeftOut,
            "`()` runs a command as the caller, who can run it without sudo",
        );
    }
    if !run_as.groups.is_empty()
        && run_as.users.iter().any(|user| matches!(user.member, Member::Alias(_)))
    {
        let remark = "sudo 1.9.13 overlooks an alias for run-as users if -g is given, and the rules follow the alias, with its exceptions";
        remarks.add(RemarkKind::Wider, remark);
    }
    let mut convert =
        |items, key| names::convert(items, &sudoers.run_as_aliases, key, action, remarks);
    let (users, groups) =
        (convert(&run_as.users, Key::RunAs)?, convert(&run_as.groups, Key::RunAsGroup)?);
    let is_anything = |values: &[FieldValue]| values.iter().any(|value| value.pattern == "*");
    let mut found = Vec::new();
    for group in &groups {
        // With `-g` alone, the command runs as the caller, whatever the list of users says.
        let values = group.get(Key::RunAsGroup);
        let as_caller = Vec::from_iter(
            values.iter().map(|value| FieldValue::new(format!("*:{}", value.pattern), None)),
        );
        if users.is_empty() || action == Action::Deny {
            found.push(Match::of(Key::RunAs, as_caller.clone()).and(group));
        }
        for user in users.iter().filter(|_| action == Action::Allow) {
            let mut both = user.clone().and(group);
            if !is_anything(values) {
                both.fields
                    .entry(Key::RunAsGroup)
                    .or_default()
                    .insert(0, FieldValue::new("", None));
            }
            if !is_anything(user.get(Key::RunAs)) {
                add_values(both.fields.entry(Key::RunAs).or_default(), &as_caller);
            }
            found.push(both);
        }
    }
    if action == Action::Deny {
        // A denial for a user applies with every group, since sudo always accepts the user's own.
        found.retain(|_| {
            !users.iter().any(|user| is_anything(user.get(Key::RunAs)) && user.except.is_empty())
        });
    }
    if action == Action::Deny || groups.is_empty() {
        found.extend(users);
    }
    Ok(found)
}

fn has_no_helpers(command: &Match) -> bool {
    let is_known = |value: &FieldValue| {
        let program = value.pattern.as_bytes();
        naming::is_in_a_system_dir(paths::from_bytes(program))
            && (programs::is_listed(WITHOUT_HELPERS, paths::basename(program))
                || programs::facts_of_name(paths::basename(program)).contains(&Fact::Harmless))
    };
    command.fields.get(&Key::Command).is_some_and(|values| values.iter().all(is_known))
}

/// Joins the argument patterns of each program, and then the programs that have the same patterns.
fn merged(mut commands: Vec<(Match, Option<&str>)>) -> Vec<(Match, Option<&str>)> {
    for (joined, same) in [(Key::Args, Key::Command), (Key::Command, Key::Args)] {
        let mut positions = std::collections::HashMap::new();
        let mut result: Vec<(Match, Option<&str>)> = Vec::new();
        for (command, alias) in commands {
            let patterns =
                Vec::from_iter(command.get(same).iter().map(|value| value.pattern.clone()));
            let key = (
                patterns,
                format!("{:?}", command.except),
                alias,
                has_no_helpers(&command),
                command.example(Key::Command) == Some("sudoedit"),
            );
            let position = *positions.entry(key).or_insert(result.len());
            let Some((first, _)) = result.get_mut(position) else {
                result.push((command, alias));
                continue;
            };
            match (first.fields.get_mut(&joined), command.fields.get(&joined)) {
                (Some(known), Some(values)) => add_values(known, values),
                // Without the field, a rule matches every value.
                _ => _ = first.fields.remove(&joined),
            }
        }
        commands = result;
    }
    for position in 0..commands.len() {
        // An alias becomes a list if one rule has all of its programs.
        let alias = commands[position].1;
        let is_whole =
            alias.is_some() && commands.iter().filter(|(_, other)| *other == alias).count() == 1;
        let values = commands[position]
            .0
            .fields
            .get_mut(&Key::Command)
            .filter(|values| is_whole && values.len() > 1);
        values.into_iter().flatten().for_each(|value| value.alias = alias.map(String::from));
    }
    commands
}

/// A name such as `web-no-shells`. `siblings` is the number of rules for the same alias.
fn name(
    subject: &Match,
    command: &Match,
    alias: Option<&str>,
    action: Action,
    siblings: usize,
) -> String {
    let who = subject.get(Key::User).iter().chain(subject.get(Key::Group)).next();
    let who = who.map_or("everybody", |value| value.alias.as_deref().unwrap_or(&value.pattern));
    let program = command.get(Key::Command).first().map_or("anything", |value| {
        let path = value.example.as_deref().filter(|_| !value.pattern.contains('*'));
        let fixed = || value.pattern.split(['*', '[', '(']).next().unwrap_or_default();
        path.unwrap_or_else(fixed).rsplit('/').find(|part| !part.is_empty()).unwrap_or("programs")
    });
    let program = Some(program).filter(|_| alias.is_none() || siblings > 1);
    let parts = [Some(who), (action == Action::Deny).then_some("no"), alias, program];
    let words = parts
        .into_iter()
        .flatten()
        .flat_map(|part| part.split(|c: char| !c.is_ascii_alphanumeric()));
    let mut words = Vec::from_iter(words.filter(|word| !word.is_empty()).map(str::to_lowercase));
    words.dedup();
    if words.is_empty() { "rule".into() } else { words.join("-") }
}
