//! Judging a command by the rules.

use super::{
    args::Arguments,
    engine::{Action, Facts, Rule, RuleMatch, Value},
    matcher::Matcher,
    rules::{Rules, Version},
};
use crate::{
    base::text::sanitized,
    host::paths::naming::{UNNAMED, tool_name},
    rpc::{
        Source,
        proto::{Exec, Login, Verdict},
    },
};
use std::borrow::Cow;

/// For rules that include no file.
pub fn parse(text: &str) -> crate::base::error::Result<Rules> {
    let path = std::path::Path::new("rules");
    let texts =
        super::RuleTexts { files: [(path.into(), text.into())].into(), ..Default::default() };
    Rules::load(path, &mut super::RuleSources::again(texts))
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
}

/// A verdict, and the rule that gave it if one matched.
pub struct RuleVerdict<'r> {
    pub verdict: Verdict,
    pub rule: Option<&'r Rule>,
}

impl<'a> CommandRequest<'a> {
    /// The request as rules that allow see it.
    pub fn facts(&self, version: Version) -> Facts<'a> {
        let Self { login, groups, exec, run_as } = *self;
        let names = |names: &'a [String]| {
            Value::AnyOf(names.iter().map(|name| name.as_bytes().into()).collect())
        };
        let command = if version == Version::Two { exec.identity() } else { &exec.command };
        let former_name = Some(&exec.former_name[..]).filter(|name| !name.is_empty());
        let mut facts = Facts::default();
        facts.set("user", Value::one(login.user.as_bytes()));
        facts.set("group", groups.map_or(Value::Unknown, names));
        facts.set(
            "command",
            Value::AnyOf([command].into_iter().chain(former_name).map(Cow::from).collect()),
        );
        facts.set("args", self.arguments(&exec.command, &exec.args));
        facts.set(
            "cwd",
            if exec.cwd.starts_with(b"/") { Value::one(&exec.cwd[..]) } else { Value::Unknown },
        );
        facts.set("remote_address", Value::one(login.remote_address.as_bytes()));
        facts.set("privilege_level", Value::one(login.privilege_level.to_string().into_bytes()));
        facts.set("env", Value::Variables(&exec.env));
        facts.set("as_other", Value::flag(exec.as_other));
        let edits_as = exec.sudo.as_ref().filter(|sudo| sudo.edits).map(|sudo| &*sudo.target);
        match (version, edits_as, self.name_with_group()) {
            // sudoedit writes as its target, whoever runs it. That it is root goes without saying.
            (Version::Two, Some(target), _) => {
                facts.set("run_as", target_names(target));
                facts
                    .set("as_other", Value::flag(exec.as_other || !matches!(target, "root" | "0")));
            }
            (Version::Two, None, Some(name)) => facts.set("run_as", Value::one(name.into_bytes())),
            _ => facts.set("run_as", user_names(run_as, exec.run_as)),
        }
        facts
    }

    /// `USER:GROUP`, for the login's user with a group that is not theirs.
    pub fn name_with_group(&self) -> Option<String> {
        let group = Some(&self.exec.run_as_group).filter(|group| !group.is_empty())?;
        Some(format!("{}:{group}", self.run_as.unwrap_or(&self.login.user)))
    }

    /// Its own description first, and then the others, which only a denial sees.
    fn descriptions(&self, version: Version) -> Vec<Facts<'a>> {
        let exec = self.exec;
        let mut descriptions = vec![self.facts(version)];
        if version == Version::Two
            && (!exec.identity.is_empty() || !exec.run_as_group.is_empty() || exec.sudo.is_some())
        {
            descriptions.push(self.facts(Version::One));
        }
        if !self.login.account.is_empty() && self.login.account != self.login.user {
            let names = [&self.login.user, &self.login.account].map(|name| name.as_bytes().into());
            let mut facts = self.facts(version);
            facts.set("user", Value::AnyOf(names.into()));
            descriptions.push(facts);
        }
        for alias in &exec.aliases {
            let mut facts = self.facts(Version::One);
            facts.set("command", Value::one(&alias.command[..]));
            facts.set("args", self.arguments(&alias.command, &alias.args));
            descriptions.push(facts);
        }
        descriptions
    }

    fn arguments(&self, command: &'a [u8], args: &'a [Vec<u8>]) -> Value<'a> {
        let cwd = &self.exec.cwd;
        let args = Arguments::new(args, cwd.strip_prefix(UNNAMED.as_bytes()).unwrap_or(cwd));
        Value::Args(Arguments { tool: tool_name(command), ..args })
    }

    /// The first rule that matches, whatever the commands above it grant.
    pub fn decide<'r>(&self, rules: &'r Rules) -> RuleMatch<'r> {
        if self.exec.command.is_empty() {
            return self.decide_login(rules);
        }
        let ruling = rules.policy.decide(&self.descriptions(rules.version));
        let Some(sudo) = self.exec.sudo.as_ref().filter(|sudo| sudo.plain && !self.exec.as_other)
        else {
            return ruling;
        };
        // A rule with `run_as` also permits the sudo that leads there, if that is the host's own.
        let mut facts = self.facts(rules.version);
        facts.set("run_as", target_names(&sudo.target));
        let way = rules.sudo_targets.decide(&[facts]);
        let position = |ruling: &RuleMatch| ruling.rule.map_or(usize::MAX, |rule| rule.position);
        if sudo.is_system_sudo && position(&way) < position(&ruling) { way } else { ruling }
    }

    /// `granted_by` is the rule further up whose `starts` permits this exec, if there is one. That
    /// counts only where no rule matches.
    pub fn judge<'r>(&self, rules: &'r Rules, granted_by: Option<&str>) -> RuleVerdict<'r> {
        let ruling = self.decide(rules);
        let permit = |rule: &str| Verdict { rule: rule.into(), ..Verdict::allow(Source::Local) };
        let deny =
            |why| Verdict { rule: ruling.rule_name().into(), ..Verdict::deny(Source::Local, why) };
        let verdict = match (ruling.action, ruling.rule, granted_by) {
            (_, None, _) if self.exec.command.is_empty() => permit(""),
            (_, None, Some(rule)) => permit(rule),
            (Action::Allow, ..) => permit(ruling.rule_name()),
            (_, Some(_), _) => deny(String::new()),
            (_, None, None) => deny(self.why_no_rule_permits(rules)),
        };
        let for_any_args = verdict.allows() && self.ignores_args(rules, ruling.rule);
        let message =
            if ruling.message().is_empty() { verdict.message } else { ruling.message().into() };
        RuleVerdict { verdict: Verdict { message, for_any_args, ..verdict }, rule: ruling.rule }
    }

    /// Whether neither `deciding` nor any restriction before it depends on arguments or directory.
    fn ignores_args(&self, rules: &Rules, deciding: Option<&Rule>) -> bool {
        if deciding.is_some_and(Rule::depends_on_args_or_cwd) {
            return false;
        }
        if rules.argument_denials.rules.is_empty() {
            return true;
        }
        match rules.argument_denials.decide(&self.descriptions(rules.version)).rule {
            Some(restriction) => deciding.is_some_and(|rule| rule.position < restriction.position),
            None => true,
        }
    }

    /// What the user could not tell from the command's name.
    fn why_no_rule_permits(&self, rules: &Rules) -> String {
        let exec = self.exec;
        if !exec.doubt.is_empty() {
            return exec.doubt.clone();
        }
        if exec.env.iter().any(|variable| variable.by_user) {
            let plain = Exec { env: Vec::new(), ..exec.clone() };
            let nearest = CommandRequest { exec: &plain, ..*self }.decide(rules).rule;
            let nearest = nearest.filter(|rule| rule.action == Action::Allow);
            if let Some(why) = nearest.and_then(|rule| rule.why_not(&self.facts(rules.version))) {
                return why;
            }
        }
        match (&exec.sudo, self.name_with_group().as_deref().or(self.run_as)) {
            (Some(sudo), _) if sudo.edits => "no rule permits editing that".into(),
            (_, Some(name)) if exec.as_other && self.lacks_only_args(rules) => {
                format!("no rule permits it as {name} with these arguments")
            }
            (_, Some(name)) if exec.as_other => format!("no rule permits it as {name}"),
            (Some(sudo), _) if !sudo.plain => {
                "no rule permits these options, or this spelling of the command".into()
            }
            (Some(sudo), _) if sudo.is_system_sudo => {
                format!("no rule lets you run commands as {}", sanitized(&sudo.target))
            }
            _ if rules.version == Version::Two && !exec.identity.is_empty() => {
                format!("no rule permits it by the name {}", sanitized(tool_name(&exec.identity)))
            }
            _ => String::new(),
        }
    }

    /// Whether some rule would permit it with other arguments.
    fn lacks_only_args(&self, rules: &Rules) -> bool {
        let facts = self.facts(rules.version);
        let mut permitting = rules.policy.rules.iter().filter(|rule| rule.action == Action::Allow);
        permitting.any(|rule| rule.unmet(&facts).all(|condition| condition.field == "args"))
    }

    /// Only a rule with `command: ""` is about logging in, so that a list of permitted commands
    /// with a denial at its end locks nobody out.
    fn decide_login<'r>(&self, rules: &'r Rules) -> RuleMatch<'r> {
        let facts = self.descriptions(rules.version);
        let rule =
            rules.policy.rules.iter().find(|rule| rule.is_about_login() && rule.matches(&facts));
        RuleMatch { action: rule.map_or(Action::Allow, |rule| rule.action), rule }
    }
}

fn user_names<'a>(name: Option<&'a str>, uid: Option<u32>) -> Value<'a> {
    name.zip(uid).map_or(Value::Unknown, |(name, uid)| {
        Value::AnyOf(vec![name.as_bytes().into(), uid.to_string().into_bytes().into()])
    })
}

/// sudo's target is known only as it was written.
fn target_names(target: &str) -> Value<'_> {
    match target {
        "root" | "0" => user_names(Some("root"), Some(0)),
        _ => Value::one(target.as_bytes()),
    }
}

impl Rule {
    /// The patterns of one field. None, if the rule leaves that open.
    pub fn matchers(&self, field: &str) -> &[Matcher] {
        self.condition(field).map_or(&[], |condition| &condition.matchers)
    }

    pub fn is_about_login(&self) -> bool {
        self.matchers("command")
            .iter()
            .filter_map(Matcher::literal)
            .any(|command| command.is_empty())
    }

    pub(super) fn depends_on_args_or_cwd(&self) -> bool {
        self.condition("args").is_some() || self.condition("cwd").is_some()
    }

    pub fn permits_any_command(&self) -> bool {
        let is_anything =
            |matcher: &Matcher| matches!(matcher, Matcher::Glob(glob) if glob.is_anything());
        let commands = self.matchers("command");
        self.condition("args").is_none()
            && (commands.is_empty() || commands.iter().any(is_anything))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{base::testing::words, rpc::proto::Alias};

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
        let subject = CommandRequest {
            login: &login,
            groups: Some(&["a".into(), "ops".into()]),
            exec,
            run_as: Some("root"),
        };
        let policy = parse(rules).unwrap();
        let ruling = subject.decide(&policy);
        (ruling.action, ruling.rule_name().into())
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
    fn a_verdict_holds_for_any_arguments_only_if_no_rule_in_its_way_looks_at_them() {
        let rules = parse(
            "default_action: allow\nrules:
- {match: {command: /opt/early}, action: allow}
- {match: {command: [/opt/early, /opt/rm, /opt/late], args: '-rf **'}, action: deny}
- {match: {command: /opt/ip, args: 'show'}, action: allow}
- {match: {command: /opt/make, cwd: /etc}, action: deny}
- {match: {command: /opt/late}, action: allow}",
        )
        .unwrap();
        let login = Login::default();
        for (name, expected) in [
            ("early", true),
            ("other", true),
            ("rm", false),
            ("late", false),
            ("ip", false),
            ("make", false),
        ] {
            let exec = &exec(&format!("/opt/{name} show"));
            let subject = CommandRequest { login: &login, groups: None, exec, run_as: None };
            let verdict = subject.judge(&rules, None).verdict;
            assert_eq!((verdict.allows(), verdict.for_any_args), (true, expected), "{name}");
        }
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
