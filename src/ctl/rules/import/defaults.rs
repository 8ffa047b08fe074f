//! Applies the `Defaults` that change what may run, and remarks on the others.

use super::{
    commands,
    entries::MAX_RULES,
    names,
    remarks::{LineRemarks, RemarkKind, Remarks},
    rule::{FieldValue, ImportedRule, KeptVariable, Key, Match, add_values, as_glob},
    sudoers::{DefaultsLine, Place, Scope, Setting, Sudoers},
};
use base::error::Result;
use command::variables::stock_sudo_keeps;
use host::{
    accounts,
    paths::{PathWalk, naming},
    programs::is_listed,
};
use policy::{Action, Glob, regex};

/// The value that `env_check` accepts.
const CHECKED_VALUE: &str = "~^[^/%]*$";
/// These settings can make sudo refuse a command that the rules permit.
const MAY_REFUSE: &str = "requiretty rootpw runaspw targetpw root_sudo runas_check_shell intercept ignore_local_sudoers \
    env_delete fast_glob case_insensitive_user case_insensitive_group";

/// The user as whom a command without a run-as list runs.
pub fn default_target(sudoers: &Sudoers) -> &str {
    let global = sudoers.defaults.iter().filter(|line| matches!(line.scope, Scope::Everything));
    let mut named =
        global.flat_map(|line| &line.settings).filter_map(|(name, setting)| match setting {
            Setting::Set(user) if name == "runas_default" => Some(user.trim_start_matches('#')),
            _ => None,
        });
    named.next_back().unwrap_or("root")
}

/// Applies the `Defaults` to `rules`, and returns the file-wide `env`. `whole_file` is the place for
/// remarks that are about no one line.
pub fn apply(
    sudoers: &Sudoers,
    rules: &mut Vec<ImportedRule>,
    whole_file: &Place,
    remarks: &mut Remarks,
) -> Result<Vec<KeptVariable>> {
    let (mut file_wide, mut has_secure_path) = (Vec::new(), false);
    let mut lines = Vec::from_iter(&sudoers.defaults);
    // sudo applies the settings for commands last.
    lines.sort_by_key(|line| matches!(line.scope, Scope::Commands(_)));
    for line in lines {
        let (remarks, mut left_to_sudo) = (&mut remarks.about(&line.place), Vec::new());
        let is_global = matches!(line.scope, Scope::Everything);
        for (name, setting) in &line.settings {
            let mut change = |change: &dyn Fn(&mut ImportedRule), remarks: &mut LineRemarks| {
                change_rules(rules, &scopes(line, sudoers, remarks)?, change, remarks)
            };
            let is_on = *setting != Setting::Flag(false);
            let changed = match &**name {
                "noexec" => change(
                    &|rule| {
                        rule.noexec.is_on =
                            if rule.noexec.is_written { rule.noexec.is_on } else { is_on }
                    },
                    remarks,
                ),
                "setenv" => change(
                    &|rule| {
                        rule.setenv.is_on =
                            if rule.setenv.is_written { rule.setenv.is_on } else { is_on }
                    },
                    remarks,
                ),
                "secure_path" if is_global => {
                    has_secure_path = is_on;
                    Ok(())
                }
                "env_keep" | "env_check" | "env_reset" | "secure_path" | "exempt_group" => {
                    let edit = VariableEdit::of(name, setting, is_global, remarks);
                    match is_global {
                        true => {
                            edit.apply(&mut file_wide);
                            Ok(())
                        }
                        false => change(
                            &|rule| {
                                if !rule.setenv.is_on {
                                    edit.apply(&mut rule.env)
                                }
                            },
                            remarks,
                        ),
                    }
                }
                _ => {
                    left_to_sudo.extend(remark_on(name, is_on, is_global, remarks));
                    Ok(())
                }
            };
            changed.map_err(|error| Place { message: error.message, ..line.place.clone() })?;
        }
        if !left_to_sudo.is_empty() {
            remarks.add(RemarkKind::Note, format!("left to sudo: {}", left_to_sudo.join(", ")));
        }
    }
    if !has_secure_path {
        let remark = "there is no `secure_path`, so sudo passes on each user's PATH, and the rules accept any. \
            If this file is a part of a sudoers that has one, remove PATH from `env`";
        remarks.about(whole_file).add(RemarkKind::Risk, remark);
        file_wide.push(("PATH".into(), "*".into()));
    }
    Ok(file_wide)
}

/// Returns the setting's name if there is nothing more to say about it.
fn remark_on<'a>(
    name: &'a str,
    is_on: bool,
    is_global: bool,
    remarks: &mut LineRemarks,
) -> Option<&'a str> {
    let restricts = is_on != (name == "root_sudo" || name.starts_with("case_"));
    match name {
        "runas_default" if is_global => remarks.add(RemarkKind::Stricter, "rules take a sudo line without -u to mean root, so people have to give -u"),
        "runas_default" => remarks.add(RemarkKind::Wider, "`runas_default` is followed only where it is set for everybody, so a command without a run-as list may be permitted as the wrong user"),
        "runchroot" if is_on => remarks.add(RemarkKind::Stricter, "rules permit neither `sudo -R`, nor a listed program under another root directory"),
        "closefrom_override" if is_on => remarks.add(RemarkKind::Stricter, "rules do not permit `sudo -C`"),
        _ if restricts && is_listed(MAY_REFUSE, name.as_bytes()) => remarks.add(RemarkKind::Wider, format!("`{name}` is left to sudo, so the rules by themselves permit what it refuses")),
        _ => return Some(name),
    }
    None
}

/// A change to a list of variables.
#[derive(Default)]
struct VariableEdit {
    /// All variables with this pattern for their value are removed.
    clears: Option<&'static str>,
    removes: Vec<KeptVariable>,
    adds: Vec<KeptVariable>,
}

impl VariableEdit {
    fn of(name: &str, setting: &Setting, is_global: bool, remarks: &mut LineRemarks) -> Self {
        let any_value = if name == "env_check" { CHECKED_VALUE } else { "*" };
        let glob = |text: &str| {
            as_glob(
                Vec::from_iter(
                    text.split('*').map(|part| Glob::literal(part.as_bytes()).to_pattern()),
                )
                .join("*"),
            )
        };
        let variables = |words: &str| {
            // `secure_path` replaces PATH, and no rule has to name what a stock sudo keeps.
            let words = words.split_whitespace().filter(|word| {
                *word != "PATH" && !(name == "env_check" && stock_sudo_keeps(word.as_bytes(), b"x"))
            });
            Vec::from_iter(words.map(|word| match word.split_once('=') {
                Some((name, value)) => (glob(name), glob(value)),
                None => (glob(word), any_value.into()),
            }))
        };
        let one = |name: &str| vec![(name.into(), "*".into())];
        let edit = match (name, setting) {
            ("env_reset", Setting::Flag(false)) => {
                remarks.add(RemarkKind::Wider, "without `env_reset` the rules accept every variable, and leave it to sudo to remove LD_PRELOAD and the like");
                Self { adds: one("*"), ..Self::default() }
            }
            ("env_reset", _) => return Self { removes: one("*"), ..Self::default() },
            ("secure_path", Setting::Flag(false)) => Self { adds: one("PATH"), ..Self::default() },
            ("secure_path", _) => return Self { removes: one("PATH"), ..Self::default() },
            ("exempt_group", _) => {
                remarks.add(RemarkKind::Stricter, "the members of `exempt_group` keep their PATH, which rules deny if it has a directory of theirs");
                Self::default()
            }
            (_, Setting::Add(words)) => Self { adds: variables(words), ..Self::default() },
            (_, Setting::Remove(words)) => Self { removes: variables(words), ..Self::default() },
            (_, Setting::Set(words)) => {
                Self { clears: Some(any_value), adds: variables(words), ..Self::default() }
            }
            (_, Setting::Flag(_)) => Self { clears: Some(any_value), ..Self::default() },
        };
        if edit.clears.is_some() || matches!(setting, Setting::Remove(_)) {
            let further = if is_global { "" } else { ", and those of the file-wide `env`" };
            remarks.add(RemarkKind::Wider, format!("whatever `{name}` loses, rules accept the variables that a stock sudo keeps{further}"));
        }
        edit
    }

    fn apply(&self, list: &mut Vec<KeptVariable>) {
        let is_cleared = |(name, value): &KeptVariable| {
            name != "*"
                && self
                    .clears
                    .is_some_and(|cleared| (cleared == CHECKED_VALUE) == (value == CHECKED_VALUE))
        };
        list.retain(|one| !is_cleared(one) && !self.removes.contains(one));
        for variable in &self.adds {
            if !list.contains(variable) {
                list.push(variable.clone());
            }
        }
    }
}

/// The commands to which a line applies.
fn scopes(line: &DefaultsLine, sudoers: &Sudoers, remarks: &mut LineRemarks) -> Result<Vec<Match>> {
    let mut convert =
        |items, aliases, key| names::convert(items, aliases, key, Action::Allow, remarks);
    match &line.scope {
        Scope::Everything => Ok(vec![Match::default()]),
        Scope::Users(users) => convert(users, &sudoers.user_aliases, Key::User),
        Scope::Hosts(hosts) => convert(hosts, &sudoers.host_aliases, Key::Host),
        Scope::RunAs(users) => convert(users, &sudoers.run_as_aliases, Key::RunAs),
        Scope::UsersOrRunAs(users) => {
            let found = convert(users, &sudoers.user_aliases, Key::User);
            remarks.add(RemarkKind::Note, "JSON does not tell `Defaults:NAME` from `Defaults>NAME`, and this is taken as the first");
            found
        }
        Scope::Commands(items) => {
            let mut found = Vec::new();
            for one in names::expand(items, &sudoers.command_aliases)?.into_iter().rev() {
                // What a command's conversion says is about permitting it, and so does not belong here.
                let converted = one.member.ok().filter(|_| !one.is_negated).and_then(|command| {
                    commands::convert(
                        command,
                        Action::Allow,
                        &mut Remarks::default().about(&line.place),
                    )
                    .ok()
                });
                let Some(fields) = converted else {
                    remarks.add(RemarkKind::LeftOut, "this line's commands cannot all be expressed, so it is left to sudo for some of them");
                    break;
                };
                // Plain programs share one rule.
                let is_plain =
                    |one: &Match| one.except.is_empty() && one.fields.keys().eq([&Key::Command]);
                match found.iter_mut().find(|other| is_plain(other) && is_plain(&fields)) {
                    Some(other) => add_values(
                        other.fields.entry(Key::Command).or_default(),
                        fields.get(Key::Command),
                    ),
                    None => found.push(fields),
                }
            }
            Ok(found)
        }
    }
}

/// Changes the allow rules within `scopes`. A rule that is only partly within one gets a changed copy
/// before it.
fn change_rules(
    rules: &mut Vec<ImportedRule>,
    scopes: &[Match],
    change: &dyn Fn(&mut ImportedRule),
    remarks: &mut LineRemarks,
) -> Result<()> {
    for mut rule in std::mem::take(rules) {
        let mut changed = rule.clone();
        change(&mut changed);
        if rule.action == Action::Allow && !rule.only_edits() && changed != rule {
            let parts = Vec::from_iter(
                scopes.iter().filter_map(|scope| within(&rule.conditions, scope, remarks)),
            );
            let name = format!(
                "{}-{}",
                rule.name,
                if changed.noexec == rule.noexec { "env" } else { "exec-tag" }
            );
            match parts.contains(&rule.conditions) {
                true => rule = changed,
                false => rules.extend(parts.into_iter().map(|conditions| ImportedRule {
                    conditions,
                    name: name.clone(),
                    is_for_defaults: true,
                    ..changed.clone()
                })),
            }
        }
        rules.push(rule);
        if rules.len() > MAX_RULES {
            bail!("this line would need more than {MAX_RULES} rules");
        }
    }
    Ok(())
}

fn matches_literal(pattern: &FieldValue, literal: &FieldValue) -> bool {
    let text = literal.pattern.as_bytes();
    literal.example.as_ref() == Some(&literal.pattern)
        && match pattern.pattern.strip_prefix('~') {
            Some(expression) => regex(expression).is_ok_and(|regex| regex.is_match(text)),
            None => Glob::parse(&pattern.pattern).is_ok_and(|glob| glob.matches(text)),
        }
}

/// The part of a rule that is within a scope, if that is not empty and can be expressed.
fn within(rule: &Match, scope: &Match, remarks: &mut LineRemarks) -> Option<Match> {
    let mut part = rule.clone().and(scope);
    for (key, wanted) in &scope.fields {
        let own = rule.get(*key);
        let names_people = [Key::User, Key::Group].iter().any(|key| rule.fields.contains_key(key));
        // If one names users and the other groups, the host's accounts show whether they overlap.
        if matches!(key, Key::User | Key::Group) && own.is_empty() && names_people {
            let groups_of =
                |user: &FieldValue| accounts::groups_of(&user.pattern).unwrap_or_default();
            let mut groups = part.get(Key::User).iter().flat_map(groups_of);
            if !groups.any(|group| part.get(Key::Group).iter().any(|value| value.pattern == group))
            {
                remarks.add(RemarkKind::Stricter, OVERLAP);
                return None;
            }
        } else if !own.is_empty() {
            let includes = |wide: &FieldValue, narrow: &FieldValue| {
                wide.pattern == narrow.pattern
                    || wide.pattern == "*"
                    || matches_literal(wide, narrow)
                    || is_same_file(wide, narrow)
            };
            let mut common = Vec::from_iter(
                own.iter().filter(|one| wanted.iter().any(|wide| includes(wide, one))).cloned(),
            );
            if common.len() < own.len() {
                let narrower = wanted.iter().filter(|one| {
                    own.iter().any(|wide| includes(wide, one) && !includes(one, wide))
                });
                common.extend(narrower.cloned());
                common.iter_mut().for_each(|value| value.alias = None);
                if *key == Key::Group {
                    remarks.add(RemarkKind::Stricter, OVERLAP);
                }
            }
            part.fields.insert(*key, Some(common).filter(|common| !common.is_empty())?);
        }
    }
    Some(part)
}

const OVERLAP: &str = "this is applied to the rules that name the same users or groups. Somebody whom \
    another group permits a command is denied it with these variables set, and only sudo applies `noexec` to it";

fn is_same_file(one: &FieldValue, other: &FieldValue) -> bool {
    let identity = |value: &FieldValue| {
        let path = Some(std::path::Path::new(&value.pattern)).filter(|path| path.is_absolute())?;
        Some(naming::identity_at(path, &PathWalk::new(path)))
    };
    identity(one).is_some_and(|one| Some(one) == identity(other))
}
