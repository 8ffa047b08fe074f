//! A command as the rules see it, and the first rule that matches it.

use super::{
    args::{Arguments, MatchMode},
    command_fields::{CommandFacts, CommandField, CommandRule},
    matcher::Value,
    rule::Action,
    rules::Rules,
};
use host::{
    paths::naming::UNNAMED,
    programs::{is_loader, tool_name},
};
use rpc::proto::{Alias, Exec, Login, Sudo};

/// Parses rules that include no other file.
pub fn parse(text: &str) -> base::error::Result<Rules> {
    let path = std::path::Path::new("rules");
    let texts =
        super::RuleTexts { files: [(path.into(), text.into())].into(), ..Default::default() };
    Rules::load(path, &mut super::RuleSources::from_texts(texts))
}

#[derive(Clone, Copy)]
pub struct CommandRequest<'a> {
    pub login: &'a Login,
    /// `None` if the name service failed.
    pub groups: Option<&'a [String]>,
    /// An empty command stands for the start of the login.
    pub exec: &'a Exec,
    /// The name of the exec's `run_as`.
    pub run_as: Option<&'a str>,
    pub host_and_time: HostAndTime<'a>,
}

/// Where and when a command runs. Each is `None` if it is not known.
#[derive(Clone, Copy, Default)]
pub struct HostAndTime<'a> {
    /// The host's name in lower case.
    pub host: Option<&'a str>,
    /// Seconds since the Unix epoch.
    pub time: Option<i64>,
}

impl<'a> CommandRequest<'a> {
    /// A request about which nothing else is known.
    pub fn of(login: &'a Login, exec: &'a Exec) -> Self {
        Self { login, groups: None, exec, run_as: None, host_and_time: HostAndTime::default() }
    }

    /// The facts as the request gives them. An allow rule matches on these only.
    pub fn facts(&self) -> CommandFacts<'a> {
        let Self { login, groups, exec, run_as, host_and_time: HostAndTime { host, time } } = *self;
        let edits = exec.sudo.as_ref().filter(|sudo| sudo.edits);
        let or_former_name = |name: &'a [u8]| {
            Value::any_of(
                [name]
                    .into_iter()
                    .chain(Some(&exec.former_name[..]).filter(|name| !name.is_empty())),
            )
        };
        let effective_user = user_names(run_as, exec.run_as);
        let (run_as, as_other) = match (edits, self.name_with_group()) {
            // sudoedit writes as its target, whoever runs it. For root, no `run_as` is needed.
            (Some(sudo), _) => {
                let is_root = matches!(&*sudo.target, "root" | "0");
                (target_names(&sudo.target), exec.as_other || !is_root)
            }
            (None, Some(name)) => (Value::one(name.into_bytes()), exec.as_other),
            (None, None) => (effective_user.clone(), exec.as_other),
        };
        CommandFacts {
            user: Value::one(login.user.as_bytes()),
            group: groups.map_or(Value::Unknown, Value::any_of),
            command: or_former_name(exec.identity()),
            resolved_command: or_former_name(&exec.command),
            args: self.arguments(&exec.command, &exec.args),
            env: Value::Variables(&exec.env),
            cwd: if exec.cwd.starts_with(b"/") {
                Value::one(&exec.cwd[..])
            } else {
                Value::Unknown
            },
            remote_address: match &*login.remote_address {
                "" => Value::Unknown,
                address => Value::one(address.as_bytes()),
            },
            privilege_level: Value::one(login.privilege_level.to_string().into_bytes()),
            run_as,
            effective_user,
            as_other: Value::flag(as_other),
            by_sudo: Value::flag(exec.by_sudo() || (edits.is_some() && exec.is_by_login_user())),
            run_as_group: group_name(edits.map_or(&exec.sudo_group, |sudo| &sudo.group)),
            host: host.map_or(Value::Unknown, |full| {
                Value::any_of(
                    [full].into_iter().chain(full.split_once('.').map(|(short, _)| short)),
                )
            }),
            time: time.map_or(Value::Unknown, Value::Time),
            reason: Value::any_of(Some(&exec.reason).filter(|reason| !reason.is_empty())),
        }
    }

    /// `USER:GROUP`, for the login's user with a group that is not theirs.
    pub fn name_with_group(&self) -> Option<String> {
        let group = Some(&self.exec.run_as_group).filter(|group| !group.is_empty())?;
        Some(format!("{}:{group}", self.run_as.unwrap_or(self.login.account_name())))
    }

    /// The request's own facts, followed by equivalent ones that only deny rules match on.
    pub(super) fn descriptions(&self) -> Vec<CommandFacts<'a>> {
        let Self { login, exec, .. } = *self;
        let resolved = || {
            let own = self.facts();
            CommandFacts {
                command: own.resolved_command.clone(),
                run_as: own.effective_user.clone(),
                ..own
            }
        };
        let mut descriptions = vec![self.facts()];
        if !exec.identity.is_empty() || !exec.run_as_group.is_empty() || exec.sudo.is_some() {
            descriptions.push(resolved());
        }
        if !login.account.is_empty() && login.account != login.user {
            descriptions.push(CommandFacts {
                user: Value::any_of([&login.user, &login.account]),
                ..self.facts()
            });
        }
        descriptions.extend(exec.aliases.iter().map(|alias| CommandFacts {
            command: Value::one(&alias.command[..]),
            resolved_command: Value::one(&alias.command[..]),
            args: self.arguments(&alias.command, &alias.args),
            // sudo starts a script and not its interpreter. But an unnamed file is the one at its
            // path, and the loader is the program that it loads.
            by_sudo: if exec.command.starts_with(UNNAMED.as_bytes()) || is_loader(&exec.command) {
                self.facts().by_sudo
            } else {
                Value::flag(false)
            },
            ..resolved()
        }));
        descriptions
    }

    fn arguments(&self, command: &'a [u8], args: &'a [Vec<u8>]) -> Value<'a> {
        let cwd = &self.exec.cwd;
        let args = Arguments::new(args, cwd.strip_prefix(UNNAMED.as_bytes()).unwrap_or(cwd));
        let name_untrusted_code = !self.exec.script_untrusted_because.is_empty();
        Value::Args(Arguments { tool: tool_name(command), name_untrusted_code, ..args })
    }

    /// The first rule that matches, regardless of any inherited delegation.
    pub fn first_match<'r>(&self, rules: &'r Rules) -> Option<&'r CommandRule> {
        let mut descriptions = self.descriptions();
        let edits_as_a_uid =
            |sudo: &Sudo| sudo.edits && sudo.target.parse::<i64>().is_ok() && sudo.target != "0";
        if rules.has_exceptions && self.exec.sudo.as_ref().is_some_and(edits_as_a_uid) {
            // An exception for a user's name must not be avoided by giving their uid.
            descriptions.push(CommandFacts { run_as: Value::Unknown, ..self.facts() });
        }
        if self.exec.command.is_empty() {
            // Only a rule with `command: ""` applies to logging in, so that a final catch-all deny
            // rule locks nobody out.
            let mut rules = rules.policy.rules.iter();
            return rules.find(|rule| rule.is_about_login() && rule.matches(&descriptions));
        }
        // A rule with `run_as` also permits the plain sudo that leads to its command.
        let implied = self
            .facts_of_sudo_target(rules)
            .and_then(|facts| rules.sudo_targets.decide(&[facts]).rule);
        let written = rules.policy.decide(&descriptions).rule;
        // A rule that names doas or pkexec decides on them wherever it stands.
        let names_it = |rule: &CommandRule| rule.depends_on(|field| field == CommandField::Command);
        let implied =
            implied.filter(|_| self.exec.sudo.is_some() || !written.is_some_and(names_it));
        let first = written.into_iter().chain(implied).min_by_key(|rule| rule.position);
        unless_guarded(first, rules, &descriptions)
    }

    /// A script's interpreter that is outside the system's directories, and that no rule permits.
    pub(super) fn interpreter_without_a_rule(&self, rules: &Rules) -> Option<&'a [u8]> {
        let is_denied = |alias: &&Alias| {
            let (command, args) = (alias.command.clone(), alias.args.clone());
            let exec = Exec {
                command,
                args,
                identity: Vec::new(),
                aliases: Vec::new(),
                ..self.exec.clone()
            };
            let rule = CommandRequest { exec: &exec, ..*self }.first_match(rules);
            rule.map_or(rules.policy.default_action, |rule| rule.action) != Action::Allow
        };
        let mut interpreters = self.exec.aliases.iter().filter(|alias| alias.needs_rule);
        interpreters.find(is_denied).map(|alias| &alias.command[..])
    }

    /// The rule that would permit the command if the user had set no variable.
    pub(super) fn rule_but_for_variables<'r>(&self, rules: &'r Rules) -> Option<&'r CommandRule> {
        self.exec.env.iter().find(|variable| variable.by_user)?;
        let without_env = Exec { env: Vec::new(), ..self.exec.clone() };
        let nearest = CommandRequest { exec: &without_env, ..*self }.first_match(rules);
        nearest.filter(|rule| rule.action == Action::Allow)
    }

    /// Whether the `starts` of this rule depends on the time or the reason, and these now rule it
    /// out. `None` if there is no such rule.
    pub fn why_starts_has_lapsed(&self, rules: &Rules, name: &str) -> Option<Option<String>> {
        let (rule, facts) = (&rules.policy.rules[*rules.limited_starts.get(name)?], self.facts());
        let unmet = rule.unmet(&facts).find(|one| one.field.is_time_or_reason());
        Some(unmet.map(|unmet| rule.describe_unmet(unmet, &facts)))
    }

    /// Whether some rule has one of these fields, and matches the request in all its other fields.
    pub fn depends_on(&self, rules: &Rules, is_one: fn(CommandField) -> bool) -> bool {
        let any_of = |rules: &[CommandRule], facts: CommandFacts| {
            let mut having = rules.iter().filter(|rule| rule.depends_on(is_one));
            having.any(|rule| rule.unmet(&facts).all(|unmet| is_one(unmet.field)))
        };
        rules.policy.fields().iter().copied().any(is_one)
            && (any_of(&rules.policy.rules, self.facts())
                || self
                    .facts_of_sudo_target(rules)
                    .is_some_and(|facts| any_of(&rules.sudo_targets.rules, facts)))
    }

    /// Whether the main file's `env` accepts every variable that the user set.
    pub fn sets_only_accepted_variables(&self, rules: &Rules) -> bool {
        !self.exec.sets_variables() || rules.main_env.accepts(&self.exec.env, MatchMode::Narrow)
    }

    /// The facts by which a rule with `run_as` permits this exec, if it is a sudo that a rule can imply.
    pub(super) fn facts_of_sudo_target(&self, rules: &Rules) -> Option<CommandFacts<'a>> {
        if !self.exec.switches_to.is_empty() && !self.exec.as_other {
            let run_as = target_names(&self.exec.switches_to);
            return Some(CommandFacts { run_as, ..self.facts() });
        }
        let sudo =
            self.exec.sudo.as_ref().filter(|sudo| sudo.is_system_sudo && !self.exec.as_other)?;
        let account = self.login.account_name();
        let rules_see_groups = || rules.policy.fields().contains(&CommandField::RunAsGroup);
        (sudo.plain || (sudo.plain_but_for_group && rules_see_groups())).then(|| CommandFacts {
            run_as: match sudo.keeps_user || (!sudo.plain && sudo.target == account) {
                true => Value::one(format!("{account}:{}", sudo.group).into_bytes()),
                false if sudo.target_name.is_empty() => target_names(&sudo.target),
                false => Value::any_of([&sudo.target, &sudo.target_name]),
            },
            run_as_group: group_name(&sudo.group),
            ..self.facts()
        })
    }
}

/// Returns `first`, the first rule that matches, unless an earlier guard takes its place.
pub(super) fn unless_guarded<'r>(
    first: Option<&'r CommandRule>,
    rules: &'r Rules,
    descriptions: &[CommandFacts],
) -> Option<&'r CommandRule> {
    if rules.approval_guards.rules.is_empty()
        || first.is_some_and(|rule| rule.action != Action::Allow || rule.needs_approval())
    {
        return first;
    }
    let guard = rules.approval_guards.decide(descriptions).rule;
    first.into_iter().chain(guard).min_by_key(|rule| rule.position)
}

/// The value of sudo's `-g`. The name of a group that is given by its number is not known.
fn group_name(group: &str) -> Value<'_> {
    if group.starts_with('#') { Value::Unknown } else { Value::one(group.as_bytes()) }
}

fn user_names<'a>(name: Option<&'a str>, uid: Option<u32>) -> Value<'a> {
    name.zip(uid).map_or(Value::Unknown, |(name, uid)| {
        Value::AnyOf(vec![name.as_bytes().into(), uid.to_string().into_bytes().into()])
    })
}

/// The names of sudo's target. Except for root, only the spelling on the command line is known.
fn target_names(target: &str) -> Value<'_> {
    match target {
        "root" | "0" => user_names(Some("root"), Some(0)),
        _ => Value::one(target.as_bytes()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use rpc::proto::Alias;
    use testing::words;

    fn exec(line: &str) -> Exec {
        let mut args = words(line);
        let command = if args.is_empty() { Vec::new() } else { args.remove(0) };
        Exec { command, args, cwd: "/srv/x".into(), run_as: Some(0), ..Exec::default() }
    }

    fn rule_for(rules: &str, exec: &Exec) -> (Action, String) {
        let login = Login {
            user: "u".into(),
            remote_address: "192.0.2.7".into(),
            privilege_level: 7,
            ..Login::default()
        };
        let request = CommandRequest {
            groups: Some(&["a".into(), "ops".into()]),
            run_as: Some("root"),
            ..CommandRequest::of(&login, exec)
        };
        let policy = parse(rules).unwrap();
        let verdict = request.judge(&policy, &Default::default(), false).verdict;
        (if verdict.allows() { Action::Allow } else { Action::Deny }, verdict.rule)
    }

    #[test]
    fn every_field_can_pass_and_fail() {
        for (field, passes, fails) in [
            ("user", "[v, u]", "v"),
            ("group", "ops", "op"),
            ("command", "/opt/t/*", "/opt/t/other"),
            ("args", "'~^-l [a-z]+$'", "-l"),
            ("cwd", "/srv/*", "/srv"),
            ("remote_address", "192.0.2.0/29", "192.0.2.8/29"),
            ("privilege_level", "'[5-9]'", "15"),
            ("run_as", "root", "u"),
            ("RUN_AS", "0", "1"),
        ] {
            let action = |value| {
                rule_for(
                    &format!("rules: [{{match: {{{field}: {value}}}, action: Allow}}]"),
                    &exec("/opt/t/ls -l x"),
                )
                .0
            };
            assert_eq!((action(passes), action(fails)), (Action::Allow, Action::Deny), "{field}");
        }
    }

    #[test]
    fn a_denial_sees_through_other_spellings() {
        let rules = "default_action: allow\nrules: [{match: {command: /opt/cat, args: '** /srv/key **'}, action: deny}]";
        for line in ["/srv/key", "-n /srv//./key", "/srv/x/../key a", "../key"] {
            assert_eq!(
                rule_for(rules, &exec(&format!("/opt/cat {line}"))).0,
                Action::Deny,
                "{line}"
            );
        }
        assert_eq!(rule_for(rules, &exec("/opt/cat key")).0, Action::Allow);
        for (pattern, line) in [
            ("-n 5 /srv/key", "-n 5 ../key"),
            ("if=/srv/key", "if=/srv/./key"),
            ("--in=/srv/*", "--in=k"),
            ("~^/srv/key$", "../key"),
        ] {
            let rules = format!(
                "default_action: allow\nrules: [{{match: {{args: '{pattern}'}}, action: deny}}]"
            );
            assert_eq!(
                rule_for(&rules, &exec(&format!("/opt/cat {line}"))).0,
                Action::Deny,
                "{pattern}"
            );
        }
        let padded = Exec {
            cwd: "/d".repeat(2000).into(),
            args: vec!["a".into(); 20_000],
            ..exec("/opt/cat")
        };
        assert_eq!(rule_for(rules, &padded).0, Action::Deny);
    }

    #[test]
    fn an_alias_can_deny_but_never_permit() {
        let aliased = Exec {
            aliases: vec![Alias { command: "/opt/b".into(), ..Alias::default() }],
            ..exec("/opt/a")
        };
        assert_eq!(
            rule_for("rules: [{match: {command: /opt/b}, action: allow}]", &aliased).1,
            "default_action"
        );
        assert_eq!(
            rule_for("rules: [{name: r, match: {command: /opt/b}, action: deny}]", &aliased).1,
            "r"
        );
    }

    #[test]
    fn only_an_empty_command_refuses_a_login() {
        assert_eq!(
            rule_for("rules: [{match: {command: '*'}, action: deny}]", &exec("")).0,
            Action::Allow
        );
        assert_eq!(
            rule_for("rules: [{match: {command: '', user: u}, action: deny}]", &exec("")).0,
            Action::Deny
        );
    }

    #[test]
    fn what_would_be_misread_is_refused_with_its_line() {
        for (fields, cause) in [
            ("comand: /x", "unknown key `comand`; did you mean `command`?"),
            ("command: reboot", "would never match"),
            ("command: /bin/rm -rf", "arguments go in `args`"),
            ("command: /usr", "is a directory"),
            ("command: */nc", "put quotes around"),
            ("command: ", "a value is missing"),
            ("user: []", "empty list"),
            ("user: 'a, b'", "write a list"),
            ("user: !root x", "no negation"),
            ("user: a, user: b", "given twice"),
            ("args: “-rf *”", "word processor"),
            ("args: '~('", "unclosed group"),
            ("privilege_level: 16", "from 0 to 15"),
            ("remote_address: 192.0.2.0/33", "between 0 and 32"),
        ] {
            let error =
                parse(&format!("rules:\n- action: deny\n  match: {{{fields}}}\n")).unwrap_err();
            assert!(error.line == Some(3) && error.message.contains(cause), "{fields}: {error}");
        }
        assert!(parse("# nothing\n").is_err());
        assert_eq!(parse("rules: []\n---\nrules: []\n").unwrap_err().line, Some(2));
    }
}
