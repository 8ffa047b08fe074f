//! The vocabulary of command rules.

use super::{
    args::Arguments,
    engine::{Action, Facts, Policy, Ruling, Value},
    matcher::Kind,
    parse::{self, Vocabulary},
};
use crate::{
    base::error::Result,
    host::paths::naming::UNNAMED,
    rpc::proto::{Exec, Login},
};

const VOCABULARY: Vocabulary = Vocabulary {
    fields: &[
        ("user", Kind::Text),
        ("group", Kind::Text),
        ("command", Kind::Command),
        ("args", Kind::Args),
        ("cwd", Kind::Directory),
        ("remote_address", Kind::Address),
        ("privilege_level", Kind::Text),
        ("run_as", Kind::Text),
    ],
    actions: &[Action::Allow, Action::Deny],
    default_action: Action::Deny,
    further_keys: &[],
};

pub fn parse(text: &str) -> Result<Policy> {
    parse::policy(text, &VOCABULARY, |_, _| Ok(()))
}

pub struct Subject<'a> {
    pub login: &'a Login,
    /// `None` if the name service failed.
    pub groups: Option<&'a [String]>,
    /// An empty command stands for the start of the login.
    pub exec: &'a Exec,
    /// The name of the exec's `run_as`.
    pub run_as: Option<&'a str>,
}

impl<'a> Subject<'a> {
    pub fn facts(&self) -> Facts<'a> {
        let Self { login, groups, exec, run_as } = *self;
        let names = |names: &'a [String]| {
            Value::AnyOf(names.iter().map(|name| name.as_bytes().into()).collect())
        };
        let mut facts = Facts::default();
        facts.set("user", Value::one(login.user.as_bytes()));
        facts.set("group", groups.map_or(Value::Unknown, names));
        facts.set("command", Value::one(&exec.command[..]));
        facts.set("args", self.arguments(&exec.args));
        facts.set(
            "cwd",
            if exec.cwd.starts_with(b"/") { Value::one(&exec.cwd[..]) } else { Value::Unknown },
        );
        facts.set("remote_address", Value::one(login.remote_address.as_bytes()));
        facts.set("privilege_level", Value::one(login.privilege_level.to_string().into_bytes()));
        facts.set(
            "run_as",
            run_as.zip(exec.run_as).map_or(Value::Unknown, |(name, uid)| {
                Value::AnyOf(vec![name.as_bytes().into(), uid.to_string().into_bytes().into()])
            }),
        );
        facts
    }

    pub fn decide<'p>(&self, policy: &'p Policy) -> Ruling<'p> {
        if self.exec.command.is_empty() {
            return self.decide_login(policy);
        }
        let mut descriptions = vec![self.facts()];
        for alias in &self.exec.aliases {
            let mut facts = self.facts();
            facts.set("command", Value::one(&alias.command[..]));
            facts.set("args", self.arguments(&alias.args));
            descriptions.push(facts);
        }
        policy.decide(&descriptions)
    }

    fn arguments(&self, args: &'a [Vec<u8>]) -> Value<'a> {
        let cwd = &self.exec.cwd;
        Value::Args(Arguments::new(args, cwd.strip_prefix(UNNAMED.as_bytes()).unwrap_or(cwd)))
    }

    /// Only a rule with `command: ""` is about logging in, so that a list of permitted commands
    /// with a denial at its end locks nobody out.
    fn decide_login<'p>(&self, policy: &'p Policy) -> Ruling<'p> {
        let facts = [self.facts()];
        let rule = policy.rules.iter().find(|rule| rule.is_about_login() && rule.matches(&facts));
        Ruling { action: rule.map_or(Action::Allow, |rule| rule.action), rule }
    }
}

impl super::Rule {
    pub fn is_about_login(&self) -> bool {
        let matchers = self.condition("command").into_iter().flat_map(|command| &command.matchers);
        matchers.filter_map(|matcher| matcher.literal()).any(|command| command.is_empty())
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
        let subject = Subject {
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
