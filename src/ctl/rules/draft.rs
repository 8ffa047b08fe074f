//! Drafts rules for the commands that users typed: broad for the login user, narrow for others.

use super::{
    draft::sudo::SudoAction,
    generalize::{self, before_temporary_part, literal},
};
use crate::{
    base::text::{quoted_words, sanitized},
    command::{
        rule_tests,
        sudo::{self, Invocation},
        variables::always_loads_code,
    },
    host::paths::{self, PathWalk, naming},
    policy::{command, yaml::scalar},
    programs::{self, Fact},
};
use std::collections::{BTreeMap, BTreeSet};

const WIDTH: usize = 100;

/// One command that ran, or was tried.
pub struct ObservedCommand {
    pub user: String,
    /// `None` for the login user.
    pub run_as: Option<String>,
    /// The target user, if the command is sudoedit.
    pub edits_as: Option<String>,
    pub identity: Vec<u8>,
    /// The name by which it was called. Empty if that is the command's own file name.
    pub called: Vec<u8>,
    pub args: Vec<Vec<u8>>,
    pub variables: Vec<String>,
    /// The variables that the user set and that load code.
    pub loading: Vec<String>,
    pub helpers: Vec<ObservedCommand>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum DraftPurpose {
    Whole,
    Additions,
}

/// A drafted rule, without the users to whom it applies.
#[derive(Default, Clone, PartialEq, Eq, PartialOrd, Ord)]
struct DraftRule {
    run_as: Option<String>,
    commands: BTreeSet<String>,
    options: Option<BTreeSet<String>>,
    /// The argument patterns. An empty set permits any arguments.
    args: BTreeSet<String>,
    variables: BTreeSet<String>,
    starts: BTreeSet<String>,
    starts_anything: bool,
    starts_as: BTreeSet<String>,
}

impl ObservedCommand {
    /// The name for a rule: the bare name if that resolves to this program, and else its path.
    fn name(&self) -> String {
        let stands_for_it = |name: &&[u8]| {
            let paths = naming::system_paths(name);
            !name.is_empty()
                && paths
                    .iter()
                    .any(|path| naming::identity_at(path, &PathWalk::new(path)) == self.identity)
        };
        match [&self.called[..], paths::basename(&self.identity)].into_iter().find(stands_for_it) {
            Some(name) => literal(name),
            None => before_temporary_part(&self.identity)
                .map_or_else(|| literal(&self.identity), |start| literal(start) + "*"),
        }
    }

    fn plain_sudo(&self) -> Option<Invocation> {
        if self.run_as.is_some() || self.edits_as.is_some() || !sudo::is_sudo(&self.identity) {
            return None;
        }
        Some(Invocation::of_arguments(&self.args)).filter(Invocation::is_plain)
    }

    /// The command that this sudo would have run, if sudo had not been denied.
    pub fn behind_sudo(&self) -> Option<Self> {
        let sudo = self.plain_sudo().filter(|sudo| sudo.action == SudoAction::Run)?;
        let (name, args) = sudo.operands.split_first()?;
        let candidates = naming::system_paths(name);
        let path = candidates.iter().find(|path| path.exists())?;
        let names =
            sudo.variables.iter().filter_map(|entry| entry.split(|byte| *byte == b'=').next());
        Some(Self {
            user: self.user.clone(),
            run_as: Some(sanitized(sudo.target())),
            edits_as: None,
            identity: naming::identity_at(path, &PathWalk::new(path)),
            called: paths::basename(name).into(),
            args: args.into(),
            loading: names.clone().filter(|name| always_loads_code(name)).map(sanitized).collect(),
            variables: names.map(sanitized).collect(),
            helpers: Vec::new(),
        })
    }

    fn command_line(&self) -> String {
        let name = self.name();
        let sudo = match self.run_as.as_deref() {
            None => String::new(),
            Some("root") => "sudo ".into(),
            Some(other) => format!("sudo -u {other} "),
        };
        let needs_quotes = |arg: &Vec<u8>| {
            arg.iter().any(|byte| b"|;&<>\\\"".contains(byte))
                && !arg.contains(&b' ')
                && !arg.contains(&b'\'')
        };
        let args = self.args.iter().map(|arg| {
            if needs_quotes(arg) {
                format!(" '{}'", sanitized(arg))
            } else {
                format!(" {}", quoted_words([arg]))
            }
        });
        format!("{sudo}{name}{}", args.collect::<String>())
    }
}

/// One user's rules, each with a command line that it was drafted from.
fn draft_rules(uses: &[&ObservedCommand]) -> Vec<(DraftRule, String)> {
    let becomes_another = uses.iter().any(|one| one.run_as.is_some() || one.edits_as.is_some());
    let mut by_command: BTreeMap<(Option<String>, String), (DraftRule, String)> = BTreeMap::new();
    let is_wide = |one: &ObservedCommand| {
        one.run_as.is_none() && !programs::has(&one.identity, Fact::ArgumentsAlwaysMatter)
    };
    let wide: BTreeSet<String> =
        uses.iter().filter(|one| is_wide(one)).map(|one| one.name()).collect();
    for one in uses.iter().filter(|one| !(becomes_another && one.plain_sudo().is_some())) {
        let run_as = one.run_as.clone().or(one.edits_as.clone());
        let (body, _) = by_command.entry((run_as.clone(), one.name())).or_insert_with(|| {
            (
                DraftRule { run_as, commands: [one.name()].into(), ..DraftRule::default() },
                one.command_line(),
            )
        });
        if !is_wide(one) {
            let form = generalize::draft_args(programs::tool_name(&one.identity), &one.args);
            body.args.insert(form.args);
            if let Some(options) = form.options {
                body.options.get_or_insert_default().extend(options);
            }
            body.variables.extend(one.variables.iter().map(|name| literal(name.as_bytes())));
        }
        body.starts_anything |= one.run_as.is_some()
            && programs::has(&one.identity, Fact::Installer)
            && !one.helpers.is_empty();
        for helper in &one.helpers {
            if helper.run_as != one.run_as {
                body.starts_as.extend(helper.run_as.iter().map(|name| literal(name.as_bytes())));
            }
            // A helper that the user may run anyway need not be listed in `starts`.
            if helper.run_as.is_some() || !wide.contains(&helper.name()) {
                body.starts.insert(helper.name());
            }
        }
    }
    let mut merged: Vec<(DraftRule, String)> = Vec::new();
    for (mut body, case) in by_command.into_values() {
        body.starts =
            if body.starts_anything { BTreeSet::new() } else { by_directory(body.starts) };
        let is_alike = |other: &DraftRule| {
            DraftRule { commands: body.commands.clone(), ..other.clone() } == body
        };
        match merged.iter_mut().find(|(other, _)| is_alike(other)) {
            Some((other, _)) => other.commands.extend(body.commands),
            None => merged.push((body, case)),
        }
    }
    merged
}

/// Replaces the helpers in a program's private directory by a glob for that directory.
fn by_directory(helpers: BTreeSet<String>) -> BTreeSet<String> {
    let own_dir = |helper: &String| {
        let (dir, _) = helper.rsplit_once('/')?;
        let is_private =
            ["/usr/lib/", "/usr/libexec/"].iter().any(|shared| dir.starts_with(shared))
                && !dir.contains("-linux-");
        is_private.then(|| format!("{dir}/*"))
    };
    helpers.into_iter().map(|helper| own_dir(&helper).unwrap_or(helper)).collect()
}

/// Formats one value, or a YAML list that is wrapped into lines.
fn flow<'a>(values: impl IntoIterator<Item = &'a String>, as_list: bool) -> String {
    let values: Vec<String> = values.into_iter().map(|value| scalar(value)).collect();
    if values.len() == 1 && !as_list {
        return values.concat();
    }
    let (mut text, mut column) = (String::new(), 40);
    for value in values {
        let gap = match (text.is_empty(), column + value.len() > WIDTH) {
            (true, _) => "",
            (false, true) => ",\n        ",
            (false, false) => ", ",
        };
        column = if gap.contains('\n') { 8 } else { column } + value.len() + 2;
        text += &format!("{gap}{value}");
    }
    format!("[{text}]")
}

impl DraftRule {
    fn name(&self, users: &[String]) -> String {
        let what = match &Vec::from_iter(&self.commands)[..] {
            [one] => one.rsplit('/').next().unwrap_or(one).to_string(),
            [first, ..] if !self.args.is_empty() || !self.starts.is_empty() => {
                format!("{first}-and-others")
            }
            _ => "everyday".into(),
        };
        let who = if let [one] = users { format!("{one}-") } else { String::new() };
        let whom = self.run_as.as_ref().map(|name| format!("-as-{name}")).unwrap_or_default();
        format!("{who}{what}{whom}")
            .replace(|c: char| !c.is_alphanumeric() && !"-_.".contains(c), "")
    }

    fn write(&self, name: &str, users: &[String]) -> String {
        let users: Vec<String> = users.iter().map(|user| literal(user.as_bytes())).collect();
        let mut fields = vec![format!("user: {}", flow(&users, false))];
        fields.extend(
            self.run_as
                .as_ref()
                .map(|name| format!("run_as: {}", scalar(&literal(name.as_bytes())))),
        );
        fields.push(format!("command: {}", flow(&self.commands, false)));
        fields.extend(
            self.options.as_ref().map(|options| format!("options: {}", flow(options, true))),
        );
        if !self.args.is_empty() {
            fields.push(format!("args: {}", flow(&self.args, false)));
        }
        if !self.variables.is_empty() {
            let named: Vec<String> =
                self.variables.iter().map(|name| format!("{}: \"*\"", scalar(name))).collect();
            fields.push(format!("env: {{ {} }}", named.join(", ")));
        }
        let mut text = format!(
            "  - name: {}\n    match: {{ {} }}\n    action: allow\n",
            scalar(name),
            fields.join(", ")
        );
        if self.starts_anything {
            text += "    starts: anything\n";
        } else if !self.starts.is_empty() {
            text += &format!("    starts: {}\n", flow(&self.starts, true));
        }
        if !self.starts_as.is_empty() {
            text += &format!("    starts_as: {}\n", flow(&self.starts_as, true));
        }
        text
    }
}

pub fn write(uses: &[ObservedCommand], purpose: DraftPurpose) -> String {
    let mut head = String::from(match purpose {
        DraftPurpose::Whole => {
            "# Drafted from the audit log. Read each rule: it permits what was done, wanted or not.\nversion: 2\ndefault_action: deny\n"
        }
        DraftPurpose::Additions => {
            "# Drafted from denials. Read each rule: it permits what was tried, wanted or not.\n# Include this file before your other rules.\nversion: 2\nself_contained: true\n"
        }
    });
    let mut by_user: BTreeMap<&str, Vec<&ObservedCommand>> = BTreeMap::new();
    let mut left_out = BTreeSet::new();
    for one in uses {
        if !one.loading.is_empty() || (one.run_as.is_some() && !one.identity.starts_with(b"/")) {
            let mut line = one.command_line();
            if !one.loading.is_empty() {
                line += &format!(", with {}", one.loading.join(" and "));
            }
            left_out.insert(format!(
                "# Left out, as it runs the user's own code: {}\n",
                sanitized(line)
            ));
        } else {
            by_user.entry(&one.user).or_default().push(one);
        }
    }
    head.extend(left_out.into_iter().take(20));
    // Users who ran the same commands share a rule.
    let mut shared: BTreeMap<DraftRule, (Vec<String>, String)> = BTreeMap::new();
    for (user, uses) in &by_user {
        for (body, case) in draft_rules(uses) {
            shared.entry(body).or_insert((Vec::new(), case)).0.push(user.to_string());
        }
    }
    let (mut names, mut rules, mut tests) = (BTreeSet::new(), String::new(), Vec::new());
    let test = |user: &str, line: &str, expect: &str| {
        format!("  - {{ user: {}, run: {}, expect: {expect} }}\n", scalar(user), scalar(line))
    };
    for (body, (users, case)) in &shared {
        let plain = body.name(users);
        let name = (1..)
            .map(|count| if count == 1 { plain.clone() } else { format!("{plain}-{count}") })
            .find(|name| !names.contains(name))
            .unwrap_or_default();
        rules += &body.write(&name, users);
        names.insert(name);
        tests.extend((case.len() < 200).then(|| test(&users[0], case, "allow")));
    }
    if purpose == DraftPurpose::Whole {
        tests.extend(by_user.keys().map(|user| test(user, "sudo sh", "deny")));
    }
    let text = format!("{head}rules:{}\n{rules}", if rules.is_empty() { " []" } else { "" });
    with_tests_that_pass(text, tests)
}

/// Appends the tests that pass. Others depended on their directory, or on a file that is gone.
fn with_tests_that_pass(rules: String, mut tests: Vec<String>) -> String {
    tests.retain(|test| command::parse(&format!("version: 2\ntests:\n{test}")).is_ok());
    let with = |tests: &[String]| {
        if tests.is_empty() { rules.clone() } else { format!("{rules}tests:\n{}", tests.concat()) }
    };
    let Ok(loaded) = command::parse(&with(&tests)) else { return rules };
    let first_line = rules.lines().count() + 2;
    let failing: BTreeSet<usize> =
        rule_tests::failures(&loaded).filter_map(|failure| failure.line).collect();
    let passing = tests.into_iter().zip(first_line..).filter(|(_, line)| !failing.contains(line));
    with(&passing.map(|(test, _)| test).collect::<Vec<_>>())
}
