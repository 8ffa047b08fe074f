//! Writes the imported rules as YAML, with their lists and tests.

use super::{
    commands::shell_line,
    remarks::{Remark, Remarks},
    rule::{FieldValue, Fields, ImportedRule, KeptVariable, Key},
    sudoers::{Place, Sudoers},
};
use crate::rules::draft::{flow, tests_that_pass};
use base::text::truncated;
use command::variables::always_loads_code;
use host::system::host_name;
use policy::{Action, yaml::scalar};
use std::collections::{BTreeMap, HashSet};

const WIDTH: usize = 110;
const MAX_TESTS: usize = 2000;

const LAST_RULES: &str = r#"
  # What no line above permits, sudo may not start. Put your own rules for sudo before this one.
  - name: not-in-sudoers
    match: { by_sudo: true }
    action: deny

  # What people run under their own accounts is not restricted, except for chsh.
  - name: keep-the-login-shell
    match: { command: chsh, except: { run_as: root } }
    action: deny
    message: Changing your shell would end supervision.
  - name: ask-sudo
    match:
      command: sudo
      options: [-h|--help, -K|--remove-timestamp, -k|--reset-timestamp, -l|--list, -n|--non-interactive,
        -S|--stdin, -V|--version, -v|--validate]
      args: ""
    action: allow
  - name: own-commands
    match: { except: { command: sudo } }
    action: allow
"#;

pub struct ImportedFile<'a> {
    pub sudoers: &'a Sudoers,
    /// The file that was imported.
    pub source: &'a Place,
    pub env: &'a [KeptVariable],
    pub rules: &'a [ImportedRule<'a>],
}

#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    Output,
    /// The rules lack their `starts` and their harmless variables, which would each draw a warning.
    Review,
}

/// The named lists, which stand for aliases.
#[derive(Default)]
struct Lists(BTreeMap<String, Vec<String>>);

impl Lists {
    /// The values of a field, with a list in place of the values of each alias.
    fn field(&mut self, key: Key, values: &[FieldValue]) -> String {
        let mut items = Vec::new();
        for run in values.chunk_by(|one, other| one.alias == other.alias) {
            let patterns = Vec::from_iter(run.iter().map(|value| value.pattern.clone()));
            let is_a_name = |name: &String| {
                name.starts_with(|c: char| c.is_ascii_alphabetic())
                    && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
            };
            let Some(alias) = run[0].alias.as_deref().map(str::to_lowercase).filter(is_a_name)
            else {
                items.extend(patterns);
                continue;
            };
            let names = [alias.clone(), format!("{alias}_{}", key.word())].into_iter();
            let mut names = names.chain((2..).map(|number| format!("{alias}_{number}")));
            let name = names.find(|name| {
                *self.0.entry(name.clone()).or_insert_with(|| patterns.clone()) == patterns
            });
            items.extend(name.map(|name| format!("${name}")));
        }
        format!("{}: {}", key.word(), flow(&items, false))
    }

    fn exceptions(&mut self, except: &Fields) -> String {
        let fields = except.iter().map(|(key, values)| self.field(*key, values));
        format!("except: {{ {} }}", Vec::from_iter(fields).join(", "))
    }
}

/// Wraps text into comment lines. The lines after the first are indented further.
fn comment(indent: &str, text: &str) -> String {
    let mut lines = vec![format!("{indent}#")];
    for word in text.split_whitespace() {
        match lines.last_mut().filter(|line| line.len() + word.len() < WIDTH || line.ends_with('#'))
        {
            Some(line) => *line += &format!(" {word}"),
            None => lines.push(format!("{indent}#     {word}")),
        }
    }
    lines.join("\n") + "\n"
}

fn variables(env: &[KeptVariable]) -> String {
    if env.is_empty() {
        return "{}".into();
    }
    if env.iter().all(|(name, value)| value == "*" && !name.contains([',', '~'])) {
        return flow(env.iter().map(|(name, _)| name), true);
    }
    let mut by_name: BTreeMap<&String, Vec<&String>> = BTreeMap::new();
    env.iter().for_each(|(name, value)| by_name.entry(name).or_default().push(value));
    let entries = by_name
        .into_iter()
        .map(|(name, values)| format!("{}: {}", scalar(name), flow(values, false)));
    format!("{{ {} }}", Vec::from_iter(entries).join(", "))
}

fn rule_text(rule: &ImportedRule, lists: &mut Lists, purpose: Purpose) -> String {
    let (conditions, allows) = (&rule.conditions, rule.action == Action::Allow);
    let mut fields =
        Vec::from_iter(conditions.fields.iter().map(|(key, values)| lists.field(*key, values)));
    let is_for_any_command = conditions.get(Key::Command).is_empty();
    let edits = rule.only_edits();
    let mut env = rule.env.clone();
    env.retain(|(name, _)| purpose == Purpose::Output || always_loads_code(name.as_bytes()));
    // A rule for any command accepts every variable, unless it has `env`.
    match (allows && !edits, rule.setenv.is_on, is_for_any_command) {
        (true, true, false) => fields.push("env: [\"*\"]".into()),
        (true, false, _) if is_for_any_command || !env.is_empty() => {
            fields.push(format!("env: {}", variables(&env)))
        }
        _ => {}
    }
    // Such a rule would otherwise also match helpers, or what people run as themselves.
    let has_wildcard =
        conditions.get(Key::RunAs).iter().any(|value| value.pattern.starts_with('*'));
    if !allows || rule.noexec.is_on || has_wildcard || is_for_any_command {
        fields.push("by_sudo: true".into());
    }
    fields.extend((!conditions.except.is_empty()).then(|| lists.exceptions(&conditions.except)));
    let line = format!("    match: {{ {} }}\n", fields.join(", "));
    let conditions = if line.len() <= WIDTH && line.lines().count() == 1 {
        line
    } else {
        format!("    match:\n      {}\n", fields.join("\n      "))
    };
    let starts = match () {
        _ if !allows || edits || purpose == Purpose::Review => "",
        _ if rule.noexec.is_on => "    starts: nothing\n",
        _ if rule.has_no_helpers => "",
        _ => "    starts: anything\n    starts_as: \"*\"\n",
    };
    format!("  - name: {}\n{conditions}    action: {}\n{starts}", scalar(&rule.name), rule.action)
}

impl ImportedFile<'_> {
    /// The file without its tests.
    pub fn rules_text(&self, remarks: &Remarks, purpose: Purpose) -> String {
        let said = |indent: &str, remark: &Remark| {
            comment(indent, &format!("{}: {}", remark.kind, remark.what.message))
        };
        let quoted = |indent: &str, place: &Place| {
            comment(
                indent,
                &Place { message: truncated(&place.message, 300).into(), ..place.clone() }
                    .to_string(),
            )
        };
        let source = self.source.file.as_deref().unwrap_or_default();
        let mut text = comment(
            "",
            &format!(
                "Imported from {source}. The first rule that matches decides, so its last line comes first here."
            ),
        );
        text.extend(remarks.at(self.source).iter().map(|remark| said("", remark)));
        for line in self.sudoers.defaults.iter().filter(|line| !remarks.at(&line.place).is_empty())
        {
            text += &quoted("", &line.place);
            text.extend(remarks.at(&line.place).iter().map(|remark| said("", remark)));
        }
        text += "version: 2\ndefault_action: deny\n";
        if !self.env.is_empty() {
            text += &format!("env: {}\n", variables(self.env));
        }

        let (mut lists, mut body, mut rules) =
            (Lists::default(), String::new(), self.rules.iter().peekable());
        let mut previous = None;
        for place in self.sudoers.entries.iter().rev().map(|entry| &entry.place) {
            if previous.replace(place) != Some(place) {
                body +=
                    &format!("{}{}", if body.is_empty() { "" } else { "\n" }, quoted("  ", place));
                body.extend(remarks.at(place).iter().map(|remark| said("  ", remark)));
            }
            while let Some(rule) = rules.next_if(|rule| std::ptr::eq(rule.place, place)) {
                body += &rule_text(rule, &mut lists, purpose);
            }
        }
        if !lists.0.is_empty() {
            text += "\nlists:\n";
            text.extend(
                lists
                    .0
                    .iter()
                    .map(|(name, values)| format!("  {}: {}\n", scalar(name), flow(values, true))),
            );
        }
        format!("{text}\nrules:\n{body}{LAST_RULES}")
    }

    /// The key `tests`, with a test for each rule whose example no earlier rule takes.
    pub fn tests_text(&self, rules_text: &str) -> String {
        // Each test names a host and a time if any rule looks at them, so that it passes everywhere.
        let uses = |key| self.rules.iter().any(|rule| rule.conditions.mentions(key));
        let host = host_name().filter(|_| uses(Key::Host));
        let today = (uses(Key::NotBefore) || uses(Key::NotAfter))
            .then(|| jiff::Timestamp::now().strftime("%F").to_string());
        let (mut tests, mut refusals) = (Vec::new(), Vec::new());
        for rule in self.rules {
            let example = |key| rule.conditions.example(key);
            let fields = [
                example(Key::User).map(|user| format!("user: {}", scalar(user))),
                example(Key::Group).map(|group| format!("groups: [{}]", scalar(group))),
                example(Key::Host)
                    .or(host.as_deref())
                    .map(|host| format!("host: {}", scalar(host))),
                example(Key::NotBefore)
                    .or(example(Key::NotAfter))
                    .or(today.as_deref())
                    .map(|time| format!("time: {}", scalar(time))),
            ];
            let who = String::from_iter(fields.into_iter().flatten().map(|field| field + ", "));
            let test = |line: &str, expect: Action| {
                format!("  - {{ {who}run: {}, expect: {expect} }}\n", scalar(line))
            };
            tests.extend(command_line(rule).map(|line| test(&line, rule.action)));
            refusals.push(test("sudo sh", Action::Deny));
        }
        let mut seen = HashSet::new();
        let own = "  - { run: ls, expect: allow }\n".to_owned();
        let all =
            [own].into_iter().chain(tests).chain(refusals).filter(|test| seen.insert(test.clone()));
        format!("\ntests:\n{}", tests_that_pass(rules_text, all.take(MAX_TESTS).collect()).concat())
    }
}

/// A command line that the rule matches, if each of its patterns has an example.
fn command_line(rule: &ImportedRule) -> Option<String> {
    let conditions = &rule.conditions;
    let given = |key, default| {
        if conditions.get(key).is_empty() { Some(default) } else { conditions.example(key) }
    };
    let target = match conditions.example(Key::RunAs) {
        Some("root") => String::new(),
        Some(user) => format!(" -u {}", shell_line(user)),
        None => format!(" -g {}", shell_line(conditions.example(Key::RunAsGroup)?)),
    };
    let line = match given(Key::Command, "id")? {
        "sudoedit" => format!("sudoedit{target} {}", given(Key::Args, "/etc/motd")?),
        program => format!("sudo{target} {} {}", shell_line(program), given(Key::Args, "")?),
    };
    Some(line.trim_end().into())
}
