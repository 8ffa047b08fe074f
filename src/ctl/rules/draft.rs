//! Drafts rules for the commands that users typed: broad for the login user, narrow for others.

use super::{
    base_role::BaseRole,
    draft_audience::Audience,
    draft_confinement::{self, DraftConfinement},
    generalize::{self, before_temporary_part, literal},
};
use base::text::{quoted_words, sanitized};
use command::{
    sudo::{self, Invocation, SudoAction},
    variables::always_loads_code,
};
use host::{
    paths::{self, PathWalk, naming},
    programs::{self, Fact},
};
use policy::{Glob, request, rule_tests, yaml::scalar};
use rpc::proto::inherited_delegation::Starts;
use std::collections::{BTreeMap, BTreeSet};

const WIDTH: usize = 100;

/// One command that ran, or was tried.
#[derive(Clone, PartialEq, Eq, Hash)]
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
    pub cwd: Vec<u8>,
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
    /// Rules are written in this order. A confined rule permits any arguments, so it has to follow
    /// the rules that permit the same program with a file outside the confinement.
    confine: Option<DraftConfinement>,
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
            cwd: self.cwd.clone(),
            loading: names.clone().filter(|name| always_loads_code(name)).map(sanitized).collect(),
            variables: names.map(sanitized).collect(),
            helpers: Vec::new(),
        })
    }

    fn confinement(&self) -> Option<DraftConfinement> {
        // A confined command cannot change user.
        let keeps_its_user = self.helpers.iter().all(|helper| helper.run_as == self.run_as);
        self.run_as.as_ref().filter(|_| self.edits_as.is_none() && keeps_its_user)?;
        draft_confinement::propose(&self.user, &self.identity, &self.args, &self.cwd)
    }

    /// Whether the base role permits this command and all that it started.
    fn is_permitted_by(&self, base: &BaseRole) -> bool {
        let rule_for = |one: &Self| base.rule_for(&one.identity, &one.args);
        let is_own = |one: &Self| one.run_as.is_none() && one.edits_as.is_none();
        let Some(rule) = rule_for(self).filter(|_| is_own(self)) else { return false };
        let is_started = |helper: &Self| {
            rule.starts.as_ref().is_some_and(|starts| {
                let mut globs = starts.commands.iter().flat_map(|pattern| Glob::parse(pattern));
                starts.what == Starts::Anything || globs.any(|glob| glob.matches(&helper.identity))
            })
        };
        self.helpers.iter().all(|one| is_own(one) && (rule_for(one).is_some() || is_started(one)))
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

/// The rules for one audience, each with a command line that it was drafted from.
fn draft_rules(uses: &[&ObservedCommand], base: Option<&BaseRole>) -> Vec<(DraftRule, String)> {
    let becomes_another = uses.iter().any(|one| one.run_as.is_some() || one.edits_as.is_some());
    let needs_a_rule = |one: &&&ObservedCommand| {
        let is_implied = becomes_another && one.plain_sudo().is_some();
        !is_implied && base.is_none_or(|base| !one.is_permitted_by(base))
    };
    let is_wide = |one: &ObservedCommand| {
        one.run_as.is_none() && !programs::has(&one.identity, Fact::ArgumentsAlwaysMatter)
    };
    let wide: BTreeSet<String> =
        uses.iter().filter(needs_a_rule).filter(|one| is_wide(one)).map(|one| one.name()).collect();
    let base_rule = |one: &ObservedCommand| {
        base.filter(|_| one.run_as.is_none())?.rule_for(&one.identity, &one.args)
    };
    let mut by_command = BTreeMap::new();
    for one in uses.iter().filter(needs_a_rule) {
        let (run_as, confinement) =
            (one.run_as.clone().or(one.edits_as.clone()), one.confinement());
        let key = (run_as.clone(), one.name(), confinement.is_some());
        let (body, _) = by_command.entry(key).or_insert_with(|| {
            (
                DraftRule { run_as, commands: [one.name()].into(), ..DraftRule::default() },
                one.command_line(),
            )
        });
        if let Some(confinement) = confinement {
            body.confine.get_or_insert_default().add(confinement);
        } else if !is_wide(one) && !generalize::needs_no_args(&one.identity) {
            let form = generalize::draft_args(programs::tool_name(&one.identity), &one.args);
            body.args.insert(form.args);
            if let Some(options) = form.options {
                body.options.get_or_insert_default().extend(options);
            }
        }
        if !is_wide(one) {
            body.variables.extend(one.variables.iter().map(|name| literal(name.as_bytes())));
        }
        // This rule will decide in place of the base role's, so it has to start the same programs.
        if let Some(starts) = base_rule(one).and_then(|rule| rule.starts.as_ref()) {
            body.starts_anything |= starts.what == Starts::Anything;
            body.starts.extend(starts.written.split_terminator(", ").map(String::from));
        }
        body.starts_anything |= one.run_as.is_some()
            && programs::has(&one.identity, Fact::Installer)
            && !one.helpers.is_empty();
        for helper in &one.helpers {
            if helper.run_as != one.run_as {
                body.starts_as.extend(helper.run_as.iter().map(|name| literal(name.as_bytes())));
            }
            // A helper that the user may run anyway need not be listed in `starts`.
            let is_permitted = wide.contains(&helper.name()) || base_rule(helper).is_some();
            if helper.run_as.is_some() || !is_permitted {
                body.starts.insert(helper.name());
            }
        }
    }
    let mut rules = merge(by_command.into_values());
    let_readers_see_what_is_written(&mut rules);
    rules
}

/// People look at the files that they change, and their writers could read those anyway.
fn let_readers_see_what_is_written(rules: &mut [(DraftRule, String)]) {
    let written = |(rule, _): &(DraftRule, String)| {
        Some((rule.run_as.clone(), rule.confine.as_ref()?.write.clone()))
    };
    for (run_as, read) in Vec::from_iter(rules.iter().filter_map(written)) {
        let alike = rules.iter_mut().filter(|(rule, _)| rule.run_as == run_as);
        for confine in alike.filter_map(|(rule, _)| rule.confine.as_mut()) {
            confine.add(DraftConfinement { read: read.clone(), ..DraftConfinement::default() });
        }
    }
}

/// Joins the rules that differ only in their commands. The confined readers of one target user share
/// their directories, and so do the confined writers.
fn merge(rules: impl Iterator<Item = (DraftRule, String)>) -> Vec<(DraftRule, String)> {
    let mut merged: Vec<(DraftRule, String)> = Vec::new();
    for (mut body, case) in rules {
        body.starts =
            if body.starts_anything { BTreeSet::new() } else { by_directory(body.starts) };
        let is_alike = |other: &DraftRule| match (&body.confine, &other.confine) {
            (Some(own), Some(theirs)) => {
                own.write.is_empty() == theirs.write.is_empty()
                    && (&body.run_as, &body.variables) == (&other.run_as, &other.variables)
            }
            _ => DraftRule { commands: body.commands.clone(), ..other.clone() } == body,
        };
        let Some((other, _)) = merged.iter_mut().find(|(other, _)| is_alike(other)) else {
            merged.push((body, case));
            continue;
        };
        other.commands.extend(body.commands);
        other.starts.extend(body.starts);
        if let Some((theirs, own)) = other.confine.as_mut().zip(body.confine) {
            theirs.add(own);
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
pub fn flow<'a>(values: impl IntoIterator<Item = &'a String>, as_list: bool) -> String {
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
    fn name(&self, audiences: &[&Audience]) -> String {
        let only_reads = self.confine.as_ref().map(|confine| confine.write.is_empty());
        let what = match &Vec::from_iter(&self.commands)[..] {
            _ if only_reads == Some(true) => "read-files".into(),
            _ if only_reads == Some(false) => "change-files".into(),
            [one] => one.rsplit('/').next().unwrap_or(one).to_string(),
            [first, ..] if !self.args.is_empty() || !self.starts.is_empty() => {
                format!("{first}-and-others")
            }
            _ => "everyday".into(),
        };
        let who = if let [one] = audiences { format!("{}-", one.name()) } else { String::new() };
        let whom = self.run_as.as_ref().map(|name| format!("-as-{name}")).unwrap_or_default();
        format!("{who}{what}{whom}")
            .replace(|c: char| !c.is_alphanumeric() && !"-_.".contains(c), "")
    }

    /// `audiences` are all groups, or all users.
    fn write(&self, name: &str, audiences: &[&Audience]) -> String {
        let names = Vec::from_iter(audiences.iter().map(|one| literal(one.name().as_bytes())));
        let key = if let [Audience::Group(_), ..] = audiences { "group" } else { "user" };
        let mut fields = vec![format!("{key}: {}", flow(&names, false))];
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
        if let Some(DraftConfinement { read, write }) = &self.confine {
            let lists = [("read", read), ("write", write)].into_iter();
            let lists = lists.filter(|(_, dirs)| !dirs.is_empty());
            let lists = lists.map(|(key, dirs)| format!("{key}: {}", flow(dirs, true)));
            text += &format!("    confine: {{ {} }}\n", Vec::from_iter(lists).join(", "));
        }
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

/// `audiences` says for whom each user's commands are drafted.
pub fn write(
    uses: &[ObservedCommand],
    audiences: &BTreeMap<String, Audience>,
    base: Option<&BaseRole>,
    purpose: DraftPurpose,
) -> String {
    let mut head = String::from(match purpose {
        DraftPurpose::Whole => {
            "# Drafted from the audit log. Read each rule: it permits what was done, wanted or not.\nversion: 2\ndefault_action: deny\n"
        }
        DraftPurpose::Additions => {
            "# Drafted from denials. Read each rule: it permits what was tried, wanted or not.\n# Include this file before your other rules.\nversion: 2\nself_contained: true\n"
        }
    });
    let mut by_audience: BTreeMap<&Audience, Vec<&ObservedCommand>> = BTreeMap::new();
    let mut left_out = BTreeSet::new();
    for one in uses {
        let Some(audience) = audiences.get(&one.user) else { continue };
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
            by_audience.entry(audience).or_default().push(one);
        }
    }
    head.extend(left_out.into_iter().take(20));
    // Groups that ran the same commands share a rule, and so do such users.
    let mut shared: BTreeMap<(DraftRule, bool), (Vec<&Audience>, String)> = BTreeMap::new();
    for (audience, uses) in &by_audience {
        let is_group = matches!(audience, Audience::Group(_));
        if is_group {
            let users = Vec::from_iter(BTreeSet::from_iter(uses.iter().map(|one| &*one.user)));
            let (group, users) = (sanitized(audience.name()), sanitized(users.join(", ")));
            head += &format!("# Every member of {group} gets what was drafted from {users}.\n");
        }
        for (body, case) in draft_rules(uses, base) {
            shared.entry((body, is_group)).or_insert((Vec::new(), case)).0.push(audience);
        }
    }
    let (mut names, mut rules, mut tests) = (BTreeSet::new(), String::new(), Vec::new());
    let test = |audience: &Audience, line: &str, expect: &str| {
        let who = match audience {
            Audience::Group(group) => format!("groups: [{}]", scalar(group)),
            Audience::User(user) => format!("user: {}", scalar(user)),
        };
        format!("  - {{ {who}, run: {}, expect: {expect} }}\n", scalar(line))
    };
    for ((body, _), (audiences, case)) in &shared {
        let plain = body.name(audiences);
        let name = (1..)
            .map(|count| if count == 1 { plain.clone() } else { format!("{plain}-{count}") })
            .find(|name| !names.contains(name))
            .unwrap_or_default();
        rules += &body.write(&name, audiences);
        names.insert(name);
        tests.extend((case.len() < 200).then(|| test(audiences[0], case, "allow")));
    }
    if purpose == DraftPurpose::Whole {
        tests.extend(by_audience.keys().map(|audience| test(audience, "sudo sh", "deny")));
    }
    let text = format!("{head}rules:{}\n{rules}", if rules.is_empty() { " []" } else { "" });
    let path = BaseRole::path().display().to_string();
    let include = match (purpose, base) {
        (DraftPurpose::Additions, _) => String::new(),
        // The role comes last, so that a drafted rule for one of its programs decides.
        (DraftPurpose::Whole, Some(_)) => format!("include: {}\n", scalar(&path)),
        (DraftPurpose::Whole, None) => {
            format!("# The base role is not included, since {path} is missing or invalid.\n")
        }
    };
    let tests = tests_that_pass(&text, tests);
    format!("{text}{include}{}{}", if tests.is_empty() { "" } else { "tests:\n" }, tests.concat())
}

/// Drops the tests that fail. They depended on their directory, or on a file that is gone.
pub fn tests_that_pass(rules: &str, mut tests: Vec<String>) -> Vec<String> {
    tests.retain(|test| request::parse(&format!("version: 2\ntests:\n{test}")).is_ok());
    let Ok(loaded) = request::parse(&format!("{rules}tests:\n{}", tests.concat())) else {
        return Vec::new();
    };
    let first_line = rules.lines().count() + 2;
    let failing: BTreeSet<usize> = rule_tests::failures(&loaded, &Default::default())
        .filter_map(|failure| failure.line)
        .collect();
    let passing = tests.into_iter().zip(first_line..).filter(|(_, line)| !failing.contains(line));
    passing.map(|(test, _)| test).collect()
}
